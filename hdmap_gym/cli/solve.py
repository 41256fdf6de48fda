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
from hdmap_gym.cli.console import print_json, say
from hdmap_gym.cli.figures import hours_left_out, in_real_time, note_hours_left_out, say_loss
from hdmap_gym.cli.options import (
    DecimalOption,
    JsonOption,
    LossOption,
    OverwriteOption,
    SheetOption,
    option,
)
from hdmap_gym.core.city import City
from hdmap_gym.core.city_scenarios import timed_problem_or_city
from hdmap_gym.core.labels import action_label, policy_lines
from hdmap_gym.core.loss import loss_of
from hdmap_gym.core.problem import Problem
from hdmap_gym.core.units import age_text, money_text

if TYPE_CHECKING:
    from hdmap_gym.solvers.solution import Solution

_TABLE_ENDINGS = (".csv", ".tsv", ".xlsx", ".xls", ".xlsb", ".ods")
_FEW_TYPES, _FEW_RUNS = 6, 200  # of the fleet, and of its loss


def solve(
    source: Annotated[
        str | None, typer.Argument(metavar="PROBLEM", help="Short for --problem.")
    ] = None,
    problem: Annotated[
        str | None,
        option(
            "NAME",
            "A name from `hdmap-gym scenarios`; a TOML, YAML or JSON file; or a CSV or xlsx table "
            "with one site to a row.  [default: default]",
        ),
    ] = None,
    loss: LossOption = None,
    method: Annotated[
        str,
        option(
            "NAME",
            "renewal is ours, and the fastest. rvi, srvi and brvi are the paper's three forms of "
            "relative value iteration.",
        ),
    ] = "renewal",
    discount: Annotated[
        float | None,
        option("GAMMA", "Minimise the discounted cost, not the long-run average."),
    ] = None,
    max_age: Annotated[
        int | None,
        option("AGE", "Where the paper's methods cut the age off.  [default: a safe age]"),
    ] = None,
    tolerance: Annotated[
        float, option("NUMBER", "The relative precision at which the paper's methods stop.")
    ] = TOLERANCE,
    out: Annotated[
        Path | None, option("FILE", "Save the policy as JSON, or a table's policies as CSV.")
    ] = None,
    sheet: SheetOption = None,
    decimal: DecimalOption = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Find the optimal policy of a site, a city or a table of sites.

    A policy says whom to recruit at each age of the map. A table has the column beta and, for each
    vehicle type, NAME_arrival, NAME_quality and NAME_cost.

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
        from hdmap_gym.cli.solve_table import solve_table  # pandas is slow to load

        solve_table(Path(problem), solver, loss, sheet, decimal, out, as_json)
        return
    chosen, slot_seconds = timed_problem_or_city(problem, loss)
    if isinstance(chosen, City):
        from hdmap_gym.cli.solve_city import solve_city_command  # and so is SciPy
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
            print_json(
                best.to_dict() | in_real_time(best.mean_age, best.mean_payment, slot_seconds)
            )
            note_hours_left_out(chosen)
        else:
            _print_solution(best, slot_seconds)


def _skip_numba_if_small(problem: Problem) -> None:
    """Loading Numba takes a second, in which Python itself solves a small problem many times."""
    small = len(problem.vehicles) <= _FEW_TYPES and len(loss_of(problem.loss).starts) <= _FEW_RUNS
    if small and not problem.traffic and "hdmap_gym.solvers.jit" not in sys.modules:
        os.environ["NUMBA_DISABLE_JIT"] = "1"


def _print_solution(best: "Solution", slot_seconds: float | None) -> None:
    problem = best.problem
    for line in policy_lines(best.policy.switches, problem.names, True, slot_seconds):
        say(line)
    say()
    if best.never_recruits:
        terms = "loss" if best.discount is None else "loss and discount"
        say(f"It is best never to recruit: no update is worth its price under this {terms}.")
        say("The map ages for ever, and the cost is beta times the highest loss.")
        say()
    say_loss(problem)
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
        say(f"structure      {best.structure}, as the paper calls this order of actions")
        say(f"at the latest  {', '.join(bounds)}, by the paper's bounds")
    passes = f"{best.iterations:,} pass{'' if best.iterations == 1 else 'es'}"
    work = f", {best.action_evaluations:,} action evaluations" if best.action_evaluations else ""
    say(f"method         {best.method}, {passes}{work}")
    if left_out := hours_left_out(problem):
        say()
        say(left_out)
