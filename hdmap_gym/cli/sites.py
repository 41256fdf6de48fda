"""`hdmap-gym solve` on a table with one site to a row."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import typer

from hdmap_gym.base.errors import InputError, explain
from hdmap_gym.base.files import write_file
from hdmap_gym.cli.console import USER_MISTAKE, note, print_json, say
from hdmap_gym.core.labels import loss_text, rule_text
from hdmap_gym.core.loss import LossSpec, spelled_loss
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
    loss: str | None,
    solver: Callable[[Problem], Solution],
    sheet: str | None,
    decimal: str | None,
    out: Path | None,
    as_json: bool,
) -> None:
    """A bad row keeps its place in the output, with its fault where its policy would be."""
    if out and out.exists() and out.samefile(path):
        raise InputError("--out: is the table of sites itself; choose another file")
    # A bad flag is one mistake, not one for each row.
    solver(scenario("default"))
    spelled = None if loss is None else spelled_loss(loss)
    records = [_record(site, spelled, solver) for site in read_sites(path, sheet, decimal)]
    if not records:
        raise InputError(f"{path}: holds no site")
    faults = [record for record in records if record["error"]]
    text = csv_text(
        ["row", *_apart_from_ours(records[0]["labels"]), *_COLUMNS],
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


def _apart_from_ours(titles: Collection[str]) -> list[str]:
    """The user's headers, with "input_" before any that one of ours would repeat."""
    ours = {"row", *_COLUMNS}
    taken, renamed = {title.casefold() for title in titles} | ours, []
    for title in titles:
        if title.casefold() in ours:
            while title.casefold() in taken:
                title = f"input_{title}"
            taken.add(title.casefold())
        renamed.append(title)
    return renamed


def _record(
    site: Site, loss: LossSpec | None, solver: Callable[[Problem], Solution]
) -> dict[str, Any]:
    # A table's own column of losses would misname what was solved.
    labels = {
        title: loss_text(loss) if loss and title.casefold() == "loss" else cell
        for title, cell in site.labels.items()
    }
    record = {"row": site.row, "labels": labels, "error": site.error}
    if site.problem is None:
        return record
    try:
        best = solver(site.problem.with_loss(loss))
    except InputError as error:
        return record | {"error": explain(error)}
    switches = best.policy.to_dict()["switches"]
    rule = {"rule": rule_text(best.policy.switches, site.problem.names), "switches": switches}
    return record | rule | {name: getattr(best, name) for name in _FIGURES}
