"""`hdmap-gym solve`."""

import math
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

from hdmap_gym.base.errors import InputError
from hdmap_gym.base.files import refuse_to_replace
from hdmap_gym.base.limits import TOLERANCE
from hdmap_gym.cli.console import JsonOption, OverwriteOption, note, print_json, say
from hdmap_gym.cli.loss_option import LossOption
from hdmap_gym.core.city import City
from hdmap_gym.core.city_scenarios import timed_problem_or_city
from hdmap_gym.core.labels import action_label, loss_text, rule_lines
from hdmap_gym.core.loss import SQUARE, loss_of
from hdmap_gym.core.problem import Problem
from hdmap_gym.core.units import age_text, money_text, per_month

if TYPE_CHECKING:
    from hdmap_gym.solvers.solve import Solution

_TABLE_ENDINGS = (".csv", ".tsv", ".xlsx", ".xls", ".xlsb", ".ods")
_FEW_TYPES, _FEW_RUNS = 6, 200  # of the fleet, and of its loss


def solve(
    source: Annotated[
        str | None, typer.Argument(metavar="[PROBLEM]", help="Short for --problem.")
    ] = None,
    problem: Annotated[
        str | None,
        typer.Option(
            help="A scenario's or a city's name; a TOML, YAML or JSON file; or a CSV or xlsx "
            "table with one site to a row.  [default: default]"
        ),
    ] = None,
    loss: LossOption = None,
    method: Annotated[str, typer.Option(help="renewal, brvi, srvi or rvi.")] = "renewal",
    discount: Annotated[float | None, typer.Option(help="Solve for this gamma instead.")] = None,
    max_age: Annotated[int | None, typer.Option(help="The RVI family's cut-off, m.")] = None,
    tolerance: Annotated[float, typer.Option(help="Where the RVI family stops.")] = TOLERANCE,
    out: Annotated[
        Path | None, typer.Option(help="Save the policy as JSON, or a table's policies as CSV.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(help="A table's sheet in a workbook.")] = None,
    decimal: Annotated[str | None, typer.Option(help="A table's decimal mark: . or ,")] = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Find the optimal policy of a problem, of a city, or of each row of a table of sites.

    A table has the column beta and, for each type, NAME_arrival, NAME_quality and NAME_cost.

    \b
    Example:
      hdmap-gym solve --problem fleet.toml --method brvi
      hdmap-gym solve --problem fleet.toml --loss deadline:8
      hdmap-gym solve --problem sites.csv --out policies.csv
    """
    if source and problem:
        raise InputError("--problem: is given twice, once without the flag")
    problem = source or problem or "default"
    refuse_to_replace([out] if out else [], overwrite)

    def solver(one: Problem) -> "Solution":
        from hdmap_gym.solvers import solve as solvers  # only now: see `_skip_numba_if_small`

        return solvers.solve(one, method, discount, max_age=max_age, tolerance=tolerance)

    if problem.lower().removesuffix(".txt").endswith(_TABLE_ENDINGS):
        from hdmap_gym.cli.sites import solve_sites  # pandas is slow to load

        solve_sites(Path(problem), loss, solver, sheet, decimal, out, as_json)
        return
    chosen, slot_seconds = timed_problem_or_city(problem, loss)
    if isinstance(chosen, City):
        from hdmap_gym.cli.solve_city import solve_city_command
        from hdmap_gym.solvers.solve import check_city_settings

        check_city_settings(method, discount, max_age, tolerance)
        solve_city_command(chosen, out, as_json)
        return
    if method == "renewal":
        _skip_numba_if_small(chosen)
    with np.errstate(all="ignore"):  # as in compiled code, should Python be running it
        best = solver(chosen)
        if out:
            best.policy.save(out, overwrite=True)
        if as_json:
            print_json(best.to_dict() | _in_real_time(best, slot_seconds))
            if left_out := _left_out(chosen):
                note(left_out)
        else:
            _print_solution(best, slot_seconds)


def _skip_numba_if_small(problem: Problem) -> None:
    """Loading Numba takes a second, in which Python itself solves a small problem many times."""
    small = len(problem.vehicles) <= _FEW_TYPES and len(loss_of(problem.loss).starts) <= _FEW_RUNS
    if small and not problem.traffic and "hdmap_gym.solvers.jit" not in sys.modules:
        os.environ["NUMBA_DISABLE_JIT"] = "1"


def _in_real_time(best: "Solution", slot_seconds: float | None) -> dict[str, float]:
    if slot_seconds is None:
        return {}
    return {
        "slot_seconds": slot_seconds,
        "mean_age_minutes": best.mean_age * slot_seconds / 60,
        "monthly_payment": per_month(best.mean_payment, slot_seconds),
    }


def _print_solution(best: "Solution", slot_seconds: float | None) -> None:
    problem = best.problem
    for line in rule_lines(best.policy.switches, problem.names, True, slot_seconds):
        say(line)
    say()
    if best.never_recruits:
        terms = "loss" if best.discount is None else "loss and discount"
        say(f"It is best never to recruit: no update is worth its price under this {terms}.")
        say("The map ages for ever, and the cost is beta times the highest loss.")
        say()
    if problem.loss != SQUARE:
        say(f"loss           {loss_text(problem.loss)}")
    say(f"average cost   {best.average_cost:.10g}")
    say(f"mean age       {age_text(best.mean_age, slot_seconds)}")
    say(f"mean payment   {money_text(best.mean_payment, slot_seconds)}")
    if best.cost_bounds:
        say(f"certified      {best.cost_bounds[0]!r} <= optimum <= {best.cost_bounds[1]!r}")
    else:
        say(f"discount       {best.discount:g}; the figures above are undiscounted")
    if best.structure:
        bounds = (
            f"{action_label(action, problem.names)} "
            + (f"by age {age}" if math.isfinite(age) else "perhaps never")
            for age, action in best.threshold_bounds
        )
        say(f"structure      {best.structure}; the paper's bounds: {', '.join(bounds)}")
    passes = f"{best.iterations:,} pass{'' if best.iterations == 1 else 'es'}"
    work = f", {best.action_evaluations:,} action evaluations" if best.action_evaluations else ""
    say(f"method         {best.method}, {passes}{work}")
    if left_out := _left_out(problem):
        say()
        say(left_out)


def _left_out(problem: Problem) -> str | None:
    if not (problem.state_names and problem.state_names[0].endswith(":00")):
        return None
    if problem.state_count == 24 and problem.state_names[0] == "00:00":
        return None
    from hdmap_gym.traffic.fitting import left_out_note  # pandas is slow to load

    return left_out_note(problem.state_names)
