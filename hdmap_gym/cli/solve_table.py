"""`hdmap-gym solve` on a table with one site to a row."""

from pathlib import Path

import typer

from hdmap_gym.base.errors import InputError
from hdmap_gym.base.files import write_file
from hdmap_gym.cli.console import USER_MISTAKE, note, print_json, say
from hdmap_gym.planning.site_policies import Solver, as_table, solve_rows
from hdmap_gym.reporting.tables import csv_text

_MOST_NOTES = 20


def solve_table(
    path: Path,
    solver: Solver,
    loss: str | None,
    sheet: str | None,
    decimal: str | None,
    out: Path | None,
    as_json: bool,
) -> None:
    if out and out.exists() and out.samefile(path):
        raise InputError("--out: is the table of sites itself; choose another file")
    records = solve_rows(path, solver, loss, sheet, decimal)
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
