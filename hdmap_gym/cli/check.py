"""`hdmap-gym check`."""

import math
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from hdmap_gym.base.errors import InputError
from hdmap_gym.base.files import Changes
from hdmap_gym.cli.console import print_json, print_table, progress_bar, say
from hdmap_gym.cli.options import JsonOption, OverwriteOption, option
from hdmap_gym.cli.plan import PlanArgument, check_outputs, say_listing
from hdmap_gym.planner.network.check import Check
from hdmap_gym.planner.network.plan import Plan, plan_file
from hdmap_gym.planner.network.writing import csv_pieces, write_pieces
from hdmap_gym.planner.page import tables, words

_MONTHS, _MOST_LISTED = 200, 10
_PATIENCE = 2  # seconds of work before progress is shown


def check(
    plan: PlanArgument,
    scale: Annotated[
        list[str] | None,
        option(
            "GUESS=FACTOR",
            "Multiply a share, quality or cost: of all types, as in quality=0.5, or of one, as in "
            "van.share=2. May be repeated.",
        ),
    ] = None,
    sites: Annotated[
        Path | None,
        option("FILE", "Take the traffic, qualities and costs of these sites, matched by name."),
    ] = None,
    months: Annotated[
        int | None, option("N", "How many months to simulate.  [default: 200, or 1 for a ledger]")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="The seed of the simulation.")] = 0,
    ledger: Annotated[
        Path | None, option("FILE", "Write the simulated payments as CSV, to try `refit` on.")
    ] = None,
    out: Annotated[Path | None, option("FILE", "Write each site's figures as CSV.")] = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Try a plan by the month, and with other guesses.

    The plan's rules stay as they are. The long-run figures are exact, and the months are simulated.

    \b
    Example:
      hdmap-gym check runs/plan/plan.json --scale quality=0.5 --scale van.share=2
    """
    outputs = {"--ledger": ledger, "--out": out}
    for flag, path in outputs.items():
        if path and path.suffix.lower() != ".csv":
            raise InputError(f"{flag}: the file's name must end in .csv, not {path.name}")
    check_outputs(outputs, [plan_file(plan), sites], overwrite)
    planned, done = Plan.load(plan), 0
    with progress_bar("simulating sites", after=_PATIENCE) as show:

        def progress(more: int) -> None:
            nonlocal done
            show(done := done + more, len(planned))

        count = (1 if ledger else _MONTHS) if months is None else months
        found = planned.check(scale, sites, count, seed, progress=progress)
    with Changes() as changes:
        if ledger:
            write_pieces(changes.draft(ledger), csv_pieces(found.ledger()))
        if out:
            write_pieces(changes.draft(out), csv_pieces(found.sites))
    if as_json:
        at_risk = found.sites[found.sites["miss_chance"] > 0]
        chances = dict(zip(map(str, at_risk["site"]), at_risk["miss_chance"], strict=True))
        print_json(found.summary() | {"miss_chance": chances, "ledger": ledger, "out": out})
        return
    _say_long_run(planned, found)
    _say_months(planned, found)
    for line in found.notes:
        say(f"Note: {line}")
    if out:
        say(f"Each site's figures: {out}")
    if ledger:
        say(f"A simulated ledger, to try `hdmap-gym refit` on: {ledger}")


def _say_long_run(plan: Plan, found: Check) -> None:
    columns = [
        (one.spending, one.loss, one.mean_age, one.overdue, breaking)
        for one, breaking in ((plan, plan.outcome.breaking), (found, found.sites_over_promise))
    ]
    rows = tables.side_by_side(plan, columns, found.rules.network.slot_seconds)
    print_table(("in the long run (exact)", "planned", "checked"), rows)
    say()


def _say_months(plan: Plan, found: Check) -> None:
    if (month := found.month) is None:
        return
    cash, share = words.Units.of(plan, found.rules.network.slot_seconds).cash, words.share
    rows = [("bill", cash(month.bill_mean))]
    if month.months > 1:
        spread = f"on average, with a standard deviation of {cash(month.bill_sd, 2)}"
        rows = [("bill", f"{cash(month.bill_mean)} {spread}")]
        rows.append(("95% of the bills", f"at most {cash(month.bill_95)}"))
    if not math.isnan(month.over_budget):
        rows.append(("over the budget", f"in {share(month.over_budget)} of the months"))
    if not math.isnan(month.sites_over_promise):
        rows.append(("sites over the promise", f"{words.number(month.sites_over_promise)} a month"))
    print_table((f"in {words.counted(month.months, 'month')} (simulated)", ""), rows)
    say()
    chances = found.sites["miss_chance"].to_numpy()
    at_risk = np.flatnonzero(chances > 0)
    overdue = found.sites["overdue"].to_numpy()
    worst = at_risk[np.lexsort((-overdue[at_risk], -chances[at_risk]))[:_MOST_LISTED]]
    listing = tables.Listing(
        ["site", "overdue in the long run", "months over the promise"],
        [
            [name, share(overdue[one]), share(chances[one])]
            for name, one in zip(words.site_names(plan, worst), worst, strict=True)
        ],
        [],
        len(at_risk) - len(worst),
    )
    say_listing(listing, "--out and --json")
