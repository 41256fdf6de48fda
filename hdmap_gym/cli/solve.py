"""`hdmap-gym solve`."""

from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from hdmap_gym.base.errors import InputError
from hdmap_gym.base.files import refuse_to_replace, write_file
from hdmap_gym.base.jit import as_python
from hdmap_gym.base.limits import TOLERANCE
from hdmap_gym.cli.console import USER_MISTAKE, note, print_json, say
from hdmap_gym.cli.figures import in_real_time, note_remarks
from hdmap_gym.cli.options import (
    DecimalOption,
    EncodingOption,
    JsonOption,
    LossOption,
    OverwriteOption,
    SheetOption,
    option,
)
from hdmap_gym.kinds import api, kind_of, load
from hdmap_gym.kinds.site.solvers.solve import is_little_work

_MOST_NOTES = 20
_TABLE_ENDINGS = (".csv", ".tsv", ".xlsx", ".xls", ".xlsb", ".ods", ".parquet", ".geojson")


def solve(
    source: Annotated[
        str | None, typer.Argument(metavar="PROBLEM", help="Short for --problem.")
    ] = None,
    problem: Annotated[
        str | None,
        option(
            "NAME",
            "A name from `hdmap-gym scenarios`; a TOML, YAML or JSON file; or a table "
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
    encoding: EncodingOption = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Find the optimal policy of a problem, or of a table of sites.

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

    def solver(one: Any) -> Any:
        return api.solve(one, method, discount, max_age=max_age, tolerance=tolerance)

    if problem.lower().removesuffix(".txt").endswith(_TABLE_ENDINGS):
        _solve_table(Path(problem), solver, loss, (sheet, decimal, encoding), out, as_json)
        return
    loaded = load(problem, loss=loss)
    with as_python() if is_little_work(loaded.problem, method) else nullcontext():
        _show(loaded.problem, solver(loaded.problem), loaded.slot_seconds, out, as_json)


def _show(problem: Any, best: Any, seconds: float | None, out: Path | None, as_json: bool) -> None:
    if out:
        if best.policy is None:
            raise InputError(f"--out: there is no optimal policy to save. {best.explanation}")
        best.policy.save(out, overwrite=True)
    if as_json:
        real_time = in_real_time(best.mean_age, best.mean_payment, seconds) if seconds else {}
        print_json(best.to_dict() | real_time)
        note_remarks(problem)
        return
    for line in kind_of(problem).solution_lines(best, seconds):
        say(line)


def _solve_table(
    path: Path,
    solver: Callable[[Any], Any],
    loss: str | None,
    flags: tuple[str | None, ...],
    out: Path | None,
    as_json: bool,
) -> None:
    # Imported here because pandas is slow to load.
    from hdmap_gym.base.pages import csv_text
    from hdmap_gym.planner.network.site_table import TableFlags, as_table, solve_rows

    if out and out.exists() and out.samefile(path):
        raise InputError("--out: is the table of sites itself; choose another file")
    records = solve_rows(path, solver, loss, TableFlags(*flags))
    faults = [record for record in records if record["error"]]
    text = csv_text(*as_table(records))
    if out:
        write_file(out, text, overwrite=True)
    if as_json:
        print_json({"sites": records})
    elif out:
        say(f"Solved {len(records) - len(faults):,} of {len(records):,} sites: {out}")
    else:
        for line in text.splitlines():
            say(line)
    for fault in faults[:_MOST_NOTES]:
        note(f"error: row {fault['row']}: {fault['error']}")
    if len(faults) > _MOST_NOTES:
        note(f"and {len(faults) - _MOST_NOTES:,} more rows, which the column `error` explains")
    if faults:
        raise typer.Exit(USER_MISTAKE)
