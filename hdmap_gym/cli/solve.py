"""`hdmap-gym solve`."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

from hdmap_gym.base.errors import InputError
from hdmap_gym.base.files import refuse_to_replace
from hdmap_gym.base.limits import TOLERANCE
from hdmap_gym.cli.console import JsonOption, OverwriteOption, print_json, say, say_rule
from hdmap_gym.core.labels import action_label
from hdmap_gym.core.model import effects
from hdmap_gym.core.problem import Problem
from hdmap_gym.core.scenarios import as_problem

if TYPE_CHECKING:
    from hdmap_gym.solvers.solve import Solution

_TABLE_ENDINGS = (".csv", ".tsv", ".xlsx", ".xls")
_FEW_AGES = 5_000


def solve(
    source: Annotated[
        str | None, typer.Argument(metavar="[PROBLEM]", help="Short for --problem.")
    ] = None,
    problem: Annotated[
        str | None,
        typer.Option(
            help="A scenario's name; a TOML, YAML or JSON file; or a CSV or xlsx table with one "
            "site to a row.  [default: default]"
        ),
    ] = None,
    method: Annotated[str, typer.Option(help="renewal, brvi, srvi or rvi.")] = "renewal",
    discount: Annotated[float | None, typer.Option(help="Solve for this gamma instead.")] = None,
    max_age: Annotated[int | None, typer.Option(help="The RVI family's cut-off, m.")] = None,
    tolerance: Annotated[float, typer.Option(help="Where the RVI family stops.")] = TOLERANCE,
    out: Annotated[
        Path | None, typer.Option(help="Save the policy as JSON, or a table's rules as CSV.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(help="A table's sheet in a workbook.")] = None,
    decimal: Annotated[str | None, typer.Option(help="A table's decimal mark: . or ,")] = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Find the optimal rule, for one problem or for each row of a table of sites.

    A table has the column beta and, for each type, NAME_arrival, NAME_quality and NAME_cost.

    \b
    Example:
      hdmap-gym solve --problem fleet.toml --method brvi
      hdmap-gym solve --problem sites.csv --out rules.csv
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

        solve_sites(Path(problem), solver, sheet, decimal, out, as_json)
        return
    chosen = as_problem(problem)
    if method == "renewal":
        _skip_numba_if_small(chosen)
    best = solver(chosen)
    if out:
        best.policy.save(out, overwrite=True)
    if as_json:
        print_json(best.to_dict())
    else:
        _print_solution(best)


def _skip_numba_if_small(problem: Problem) -> None:
    """Loading Numba takes a second, in which Python itself solves a small problem many times."""
    if "hdmap_gym.solvers.jit" in sys.modules or problem.traffic or len(problem.vehicles) > 4:
        return
    money, success, _ = effects(problem)
    # No edge of the hull is steeper than all the money over the least gain in success.
    gain = np.diff(np.unique(success)).min()
    if gain > 1e-6 and money.max() < gain * problem.beta * _FEW_AGES**2:
        os.environ["NUMBA_DISABLE_JIT"] = "1"


def _print_solution(best: "Solution") -> None:
    say_rule(best.policy, whole=True)
    say()
    say(f"average cost   {best.average_cost:.10g}")
    say(f"mean age       {best.mean_age:.6g} slots")
    say(f"mean payment   {best.mean_payment:.6g} a slot")
    if best.cost_bounds:
        say(f"certified      {best.cost_bounds[0]!r} <= optimum <= {best.cost_bounds[1]!r}")
    else:
        say(f"discount       {best.discount:g}; the figures above are undiscounted")
    if best.structure:
        bounds = (
            f"{action_label(action, best.problem.names)} by age {age}"
            for age, action in best.threshold_bounds
        )
        say(f"structure      {best.structure}; the paper's bounds: {', '.join(bounds)}")
    work = f", {best.action_evaluations:,} action evaluations" if best.action_evaluations else ""
    say(f"method         {best.method}, {best.iterations:,} passes{work}")
