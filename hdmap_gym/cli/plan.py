"""`hdmap-gym plan`."""

import errno
import time
from collections import Counter
from pathlib import Path
from typing import Annotated, Any

import typer

from hdmap_gym.base.errors import InputError
from hdmap_gym.base.files import refuse_to_replace
from hdmap_gym.cli.console import JsonOption, OverwriteOption, note, print_json, print_table, say
from hdmap_gym.planning.network.outlook import Outlook, outlook
from hdmap_gym.planning.network.plan import Plan
from hdmap_gym.planning.network.plan_file import holds_plan
from hdmap_gym.planning.network.planner import adjusted, plan_on_terms
from hdmap_gym.planning.network.terms import Terms, read_money, read_terms
from hdmap_gym.reporting.plan import tables, words
from hdmap_gym.reporting.plan.page import FILES, write_plan
from hdmap_gym.traffic.network_file import load_network

_MOST_LISTED = 20
_SECONDS_BETWEEN_NOTES, _LEAST_WORK = 4, 500  # policies; with fewer, the time went on compiling


def _text(metavar: str, about: str) -> Any:
    return typer.Option(metavar=metavar, help=about)


def plan(
    sites: Annotated[
        Path, typer.Argument(help="A file from `fit --each`, a table of sites, or a plan.json.")
    ],
    budget: Annotated[str | None, _text("MONEY", "The most to spend, such as 50000/month.")] = None,
    promise: Annotated[
        str | None, _text("AGE:SHARE", "1d:2% is: older than a day at most 2% of the time.")
    ] = None,
    loss: Annotated[
        str | None, _text("LOSS", "square (the default), linear, deadline:1d, change:RATE, ...")
    ] = None,
    weight: Annotated[
        str | None, _text("COLUMN", "Of numbers, or classes as in road_type:Major=10,Minor=1.")
    ] = None,
    group_by: Annotated[
        list[str] | None, _text("COLUMN", "Add up spending by it. May be repeated.")
    ] = None,
    extra: Annotated[
        str | None, _text("MONEY", "Say what this much more would buy. By default, a fifth more.")
    ] = None,
    overdue_after: Annotated[
        str | None, _text("AGE", "When a map is overdue, if there is no promise. By default, 1d.")
    ] = None,
    slot: Annotated[str | None, _text("LENGTH", "A slot's length, for a table of sites.")] = None,
    sheet: Annotated[str | None, _text("NAME", "The sheet of a workbook.")] = None,
    decimal: Annotated[str | None, _text("MARK", "The decimal mark: . or ,")] = None,
    out: Annotated[Path | None, typer.Option(help="A folder for the page and the exports.")] = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Find what to pay at each site of a network, for a budget, a promise on freshness, or both.

    \b
    Example:
      hdmap-gym plan network.json --budget 50000/month --promise 1d:2% --out runs/plan
    """
    if out:
        _check_folder(out, sites, overwrite)
    stored = Plan.load(sites) if holds_plan(sites) else None
    network = stored.network if stored else load_network(sites, sheet, decimal)
    network, columns, progress = adjusted(network, weight, slot, decimal), group_by or [], _Notes()
    for column in columns:
        network.column(column, "--group-by")
    more = None if extra is None else read_money("--extra", extra, network.slot_seconds)
    if stored and {budget, promise, loss, overdue_after, weight, slot} == {None}:
        found = stored
    else:
        before = stored.terms if stored else Terms()
        terms = read_terms(budget, promise, loss, overdue_after, network.slot_seconds, before)
        found = plan_on_terms(network, terms, progress)
    seen = outlook(found, more, curve=bool(out), progress=progress)
    files = []
    if out:
        files = write_plan(found, seen, out, columns, overwrite, progress)
        if caution := network.coordinates_note():
            note(caution)
        if not network.slot_seconds:
            note("dispatch.csv gives ages in slots. For minutes, say how long one is with --slot.")
    if as_json:
        print_json(found.summary() | _beside(found, seen, columns) | {"files": files})
    else:
        _say_plan(found, seen, columns, files)


def _check_folder(out: Path, sites: Path, overwrite: bool) -> None:
    paths = [out / name for name in FILES]
    for path in paths[:-1]:  # a plan.json holds its own inputs, so it may be planned again in place
        if path.exists() and sites.exists() and path.samefile(sites):
            raise InputError(f"--out: would replace {sites} itself; choose another folder")
    refuse_to_replace(paths, overwrite)
    for folder in (out, *out.parents):
        if folder.exists() and not folder.is_dir():
            raise NotADirectoryError(errno.ENOTDIR, "is a file, not a folder", str(folder))


class _Notes:
    """Progress on standard error, once the work has gone on for a few seconds."""

    def __init__(self) -> None:
        self._solved: Counter[str] = Counter()
        self._began = self._last = time.monotonic()

    def __call__(self, stage: str, sites: int) -> None:
        self._solved[stage] += sites
        now = time.monotonic()
        if now - self._last >= _SECONDS_BETWEEN_NOTES and self._solved.total() >= _LEAST_WORK:
            self._last = now
            note(f"{now - self._began:4.0f} s  {stage}: {self._solved[stage]:,} policies")


def _beside(found: Plan, seen: Outlook, columns: list[str]) -> dict[str, Any]:
    return {
        "sites_over_promise": seen.this.breaking,
        "extra": seen.extra,
        "with_extra": seen.more._asdict(),
        "equal_shares": seen.equal_shares._asdict(),
        "promise_alone": seen.cheapest and seen.cheapest._asdict(),
        "curve": [one._asdict() for one in seen.curve],
        "estimated_from": seen.sample_size,
        "groups": {column: found.by_group(column).to_dict("index") for column in columns},
    }


def _say_plan(found: Plan, seen: Outlook, columns: list[str], files: list[Path]) -> None:
    for paragraph in (*words.answer(found, seen), words.guarantee(found)):
        say(paragraph)
    listings = [tables.by_type(found)]
    listings += [tables.by_group(found, column, found.by_group(column)) for column in columns]
    for listing in (*listings, tables.impossible_sites(found, _MOST_LISTED)):
        if listing.rows:
            say()
            print_table(listing.header, listing.rows)
        if listing.left_out:
            say(f"and {listing.left_out:,} more, which sites.csv and --json have")
    say()
    if files:
        say(f"Page: {files[0]}   Beside it: {', '.join(path.name for path in files[1:])}")
    else:
        say("For the page, each site's figures and the prices to pay, add --out.")
