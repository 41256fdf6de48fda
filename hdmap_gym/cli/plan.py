"""`hdmap-gym plan`."""

import errno
import math
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from hdmap_gym.base.errors import InputError
from hdmap_gym.base.files import refuse_to_replace
from hdmap_gym.base.units import age_in_slots
from hdmap_gym.cli.console import every, note, print_json, print_table, say
from hdmap_gym.cli.options import (
    DecimalOption,
    EncodingOption,
    JsonOption,
    LossOption,
    OverwriteOption,
    SheetOption,
    SlotOption,
    option,
)
from hdmap_gym.planner.network.check import Month
from hdmap_gym.planner.network.months import Forecast
from hdmap_gym.planner.network.network_file import load_network
from hdmap_gym.planner.network.outlook import Outlook, outlook
from hdmap_gym.planner.network.plan import Plan, holds_plan
from hdmap_gym.planner.network.planner import adjusted, plan_on_terms
from hdmap_gym.planner.network.site_table import TableFlags
from hdmap_gym.planner.network.terms import read_extra, read_terms
from hdmap_gym.planner.page import tables, words
from hdmap_gym.planner.page.page import FILES, write_plan

_MOST_LISTED = 20
_SECONDS_BETWEEN_NOTES, _LEAST_WORK = 4, 500  # policies; with fewer, the time went on compiling

PlanArgument = Annotated[Path, typer.Argument(help="A plan.json, or the folder that holds it.")]


def plan(
    sites: Annotated[
        Path, typer.Argument(help="A file from `fit --each`, a table of sites, or a plan.json.")
    ],
    budget: Annotated[str | None, option("MONEY", "The most to spend, as in 50000/month.")] = None,
    promise: Annotated[
        list[str] | None,
        option(
            "[COLUMN=CLASS:]AGE:SHARE",
            "1d:2% promises that no site's map is older than a day for more than 2% of the time. "
            "Repeat it for classes with their own, as in road_type=Major:6h:5%.",
        ),
    ] = None,
    confidence: Annotated[
        str | None,
        option(
            "SHARE",
            "Keep the budget, and each site's promise, in this share of the months, such as 95%.  "
            "[default: only in the long run]",
        ),
    ] = None,
    loss: LossOption = None,
    weight: Annotated[
        str | None,
        option(
            "COLUMN",
            "How much each site's loss counts: a column of numbers, or a column of classes with "
            "a number for each, as in road_type:Major=10,Minor=1.",
        ),
    ] = None,
    group_by: Annotated[
        list[str] | None, option("COLUMN", "Add up the spending by this column. May be repeated.")
    ] = None,
    extra: Annotated[
        str | None,
        option("MONEY", "Say what this much more would buy, as 500/month or 10%.  [default: 20%]"),
    ] = None,
    against: Annotated[
        str | None,
        option(
            "AGE",
            "Compare with a rule of thumb: pay everybody from this age, at every site.  "
            "[default: the age that costs what the plan does]",
        ),
    ] = None,
    overdue_after: Annotated[
        str | None,
        option(
            "AGE",
            "With no promise, the age past which a map counts as overdue.  "
            "[default: the loss's deadline, or else 1d]",
        ),
    ] = None,
    by: Annotated[
        str | None,
        option(
            "GROUPING",
            "What a policy may depend on beside the age: hour, weekhour or none.  "
            "[default: as the sites were fitted]",
        ),
    ] = None,
    slot: SlotOption = None,
    sheet: SheetOption = None,
    decimal: DecimalOption = None,
    encoding: EncodingOption = None,
    out: Annotated[
        Path | None, option("DIR", "A folder for the web page, the tables and the prices to pay.")
    ] = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Share out a budget over the sites of a road network.

    It finds whom to recruit at each site, and from what age of the map. Give a budget, a promise
    on freshness, or both.

    \b
    Example:
      hdmap-gym plan network.json --budget 50000/month --promise 1d:2% --out runs/plan
    """
    if out:
        _check_folder(out, sites, overwrite)
    stored = Plan.load(sites) if holds_plan(sites) else None
    network = (
        stored.network if stored else load_network(sites, TableFlags(sheet, decimal, encoding))
    )
    network = adjusted(network, weight, slot, by, decimal)
    columns, progress = group_by or [], _progress_notes()
    for column in columns:
        network.column(column, "--group-by")
    more = None if extra is None else read_extra(extra, network.slot_seconds)
    age = None if against is None else age_in_slots("--against", against, network.slot_seconds)
    asked = budget, promise or None, loss, overdue_after, confidence
    if stored and all(one is None for one in (*asked, weight, slot, by)):
        found = stored
    else:
        terms = read_terms(network, *asked, stored.terms if stored else None)
        found = plan_on_terms(network, terms, progress)
    seen = outlook(found, more, age, in_full=bool(out), progress=progress)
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


def check_outputs(
    outputs: dict[str, Path | None], inputs: list[Path | None], overwrite: bool
) -> None:
    """Refuse to write over an input, over another output, or over any file unasked."""
    taken = [path.resolve() for path in inputs if path]
    for flag, path in outputs.items():
        if path and path.resolve() in taken:
            raise InputError(
                f"{flag}: would replace {path}, which this command needs; choose another"
            )
        taken += [path.resolve()] if path else []
    refuse_to_replace(filter(None, outputs.values()), overwrite)


def say_listing(listing: tables.Listing, elsewhere: str) -> None:
    """A table, if it has any rows, and then an empty line."""
    if listing.rows:
        print_table(listing.header, listing.rows)
        if listing.left_out:
            say(f"and {listing.left_out:,} more; see {elsewhere}")
        say()


def _check_folder(out: Path, sites: Path, overwrite: bool) -> None:
    paths = [out / name for name in FILES]
    for path in paths[:-1]:  # a plan.json holds its own inputs, so it may be planned again in place
        if path.exists() and sites.exists() and path.samefile(sites):
            raise InputError(f"--out: would replace {sites} itself; choose another folder")
    refuse_to_replace(paths, overwrite)
    for folder in (out, *out.parents):
        if folder.exists() and not folder.is_dir():
            raise NotADirectoryError(errno.ENOTDIR, "is a file, not a folder", str(folder))


def _progress_notes() -> Callable[[str, int], None]:
    """Progress on standard error, once the work has gone on for a few seconds."""
    solved: Counter[str] = Counter()
    began, is_due = time.monotonic(), every(_SECONDS_BETWEEN_NOTES)

    def report(stage: str, policies: int) -> None:
        solved[stage] += policies
        if solved.total() >= _LEAST_WORK and is_due():
            note(f"{time.monotonic() - began:4.0f} s  {stage}: {solved[stage]:,} policies so far")

    return report


def _beside(found: Plan, seen: Outlook, columns: list[str]) -> dict[str, Any]:
    thumb, month = seen.thumb, seen.month
    return {
        "sites_over_promise": seen.this.breaking,
        "against": thumb
        and thumb._asdict() | {"rule": thumb.rule._asdict(), "plan": thumb.plan._asdict()},
        "month": month and _month(month, found)._asdict(),
        "doubts": [
            one._asdict() | {"halved": one.halved._asdict(), "doubled": one.doubled._asdict()}
            for one in seen.doubts
        ],
        "extra": seen.extra,
        "with_extra": seen.more._asdict(),
        "equal_shares": seen.equal_shares._asdict(),
        "promise_alone": seen.cheapest and seen.cheapest._asdict(),
        "curve": [one._asdict() for one in seen.curve],
        "estimated_from": seen.sample_size,
        "groups": {column: found.by_group(column).to_dict("index") for column in columns},
    }


def _month(seen: Forecast, found: Plan) -> Month:
    budget = (found.budget or 0) * found.network.slots_in_month()
    over = math.nan if found.budget is None else seen.chance_over(budget)
    missing = seen.missing if found.terms.has_promise else math.nan
    return Month(seen.mean, seen.sd, seen.bill_at(0.95), over, missing, seen.months)


def _say_plan(found: Plan, seen: Outlook, columns: list[str], files: list[Path]) -> None:
    for paragraph in (*words.answer(found, seen), words.guarantee(found)):
        say(paragraph)
    listings = [tables.by_type(found)]
    listings += [tables.by_group(found, column, found.by_group(column)) for column in columns]
    say()
    for listing in (*listings, tables.impossible_sites(found, _MOST_LISTED)):
        say_listing(listing, "sites.csv or --json")
    if files:
        say(f"Page: {files[0]}   Beside it: {', '.join(path.name for path in files[1:])}")
    else:
        say("For the page, each site's figures and the prices to pay, add --out.")
