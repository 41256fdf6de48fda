"""`hdmap-gym solve` on a table with one site to a row."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import typer

from hdmap_gym.base.errors import InputError, explain
from hdmap_gym.base.files import write_file
from hdmap_gym.cli.console import USER_MISTAKE, note, print_json, say
from hdmap_gym.core.labels import rule_text
from hdmap_gym.core.problem import Problem
from hdmap_gym.core.scenarios import scenario
from hdmap_gym.reporting.tables import csv_text
from hdmap_gym.solvers.solve import Solution
from hdmap_gym.traffic.site_table import Site, read_sites

_FIGURES = ("structure", "average_cost", "mean_age", "mean_payment")
_COLUMNS = ("rule", *_FIGURES, "error")
_MOST_NOTES = 20


def solve_sites(
    path: Path,
    solver: Callable[[Problem], Solution],
    sheet: str | None,
    decimal: str | None,
    out: Path | None,
    as_json: bool,
) -> None:
    """A bad row keeps its place in the output, with its fault where its rule would be."""
    if out and out.exists() and out.samefile(path):
        raise InputError("--out: is the table of sites itself; choose another file")
    solver(scenario("default"))  # a bad flag is one mistake, not one for each row
    records = [_record(site, solver) for site in read_sites(path, sheet, decimal)]
    if not records:
        raise InputError(f"{path}: holds no site")
    faults = [record for record in records if record["error"]]
    text = csv_text(
        ["row", *records[0]["labels"], *_COLUMNS],
        ([one["row"], *one["labels"].values(), *map(one.get, _COLUMNS)] for one in records),
    )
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


def _record(site: Site, solver: Callable[[Problem], Solution]) -> dict[str, Any]:
    record = {"row": site.row, "labels": site.labels, "error": site.error}
    if site.problem is None:
        return record
    try:
        best = solver(site.problem)
    except InputError as error:
        return record | {"error": explain(error)}
    switches = best.policy.to_dict()["switches"]
    rule = {"rule": rule_text(best.policy.switches, site.problem.names), "switches": switches}
    return record | rule | {name: getattr(best, name) for name in _FIGURES}
