"""`hdmap-gym refit`."""

import math
import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from hdmap_gym.base.errors import InputError
from hdmap_gym.base.files import Changes
from hdmap_gym.cli.console import print_json, print_table, say
from hdmap_gym.cli.options import (
    DecimalOption,
    EncodingOption,
    JsonOption,
    OverwriteOption,
    SheetOption,
    option,
)
from hdmap_gym.cli.plan import PlanArgument, check_outputs, say_listing
from hdmap_gym.planner.network.plan import Plan, plan_file
from hdmap_gym.planner.network.refit import Refit
from hdmap_gym.planner.network.writing import csv_pieces, write_pieces
from hdmap_gym.planner.page import tables, words

_MOST_LISTED = 5


def refit(
    plan: PlanArgument,
    ledger: Annotated[
        Path,
        typer.Argument(help="A row for each payment, with site, time, vehicle, price and good."),
    ],
    out: Annotated[
        Path | None, option("FILE", "Save the sites with what was learned, to plan again.")
    ] = None,
    table: Annotated[
        Path | None, option("FILE", "Write what happened and was learned at each site as CSV.")
    ] = None,
    timezone: Annotated[
        str | None, option("ZONE", "The zone of the plan's hours.  [default: the plan's, if any]")
    ] = None,
    date_order: Annotated[
        str | None, option("ORDER", "dmy, mdy or ymd, if the dates can be read in several ways.")
    ] = None,
    sheet: SheetOption = None,
    decimal: DecimalOption = None,
    encoding: EncodingOption = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Learn the true figures from a plan's payments.

    It gives each type's quality and share, and each site's rate, as sites to plan again.

    \b
    Example:
      hdmap-gym refit runs/plan/plan.json ledger.csv --out sites.json
    """
    for flag, path, ending in (("--out", out, ".json"), ("--table", table, ".csv")):
        if path and path.suffix.lower() != ending:
            raise InputError(f"{flag}: the file's name must end in {ending}, not {path.name}")
    check_outputs({"--out": out, "--table": table}, [plan_file(plan), ledger], overwrite)
    planned = Plan.load(plan)
    flags = {"sheet": sheet, "decimal": decimal, "encoding": encoding}
    found = planned.refit(ledger, timezone=timezone, date_order=date_order, **flags)
    with Changes() as changes:
        if out:
            found.save(changes.draft(out))
        if table:
            write_pieces(changes.draft(table), csv_pieces(found.sites))
    if as_json:
        rows = {"off_rule_rows": found.off_rule["row"].tolist()}
        print_json(found.summary() | rows | {"out": out, "table": table})
        return
    _say_happened(planned, found)
    _say_learned(planned, found)
    _say_off_rule(planned, found)
    for line in found.notes:
        say(f"Note: {line}")
    if table:
        say(f"Each site's figures: {table}")
    if out:
        command = ["hdmap-gym", "plan", str(out), *words.flags_of(planned)]
        say(f"For the next plan: {shlex.join(command)}")
    else:
        say("To save the sites for the next plan, add --out sites.json.")


def _say_happened(plan: Plan, found: Refit) -> None:
    payments = words.counted(int(found.types["payments"].sum()), "payment")
    columns = [
        (one["spending"], math.nan, one["mean_age"], one["overdue"], int(one["sites_over_promise"]))
        for one in (found.planned, found.happened)
    ]
    header = (f"{payments} in {words.number(found.days)} days", "planned", "happened")
    print_table(header, tables.side_by_side(plan, columns))
    say()


def _say_learned(plan: Plan, found: Refit) -> None:
    share, number, cash = words.share, words.number, words.Units.of(plan).cash

    def times(factor: float) -> str:
        return "as guessed" if factor == 1 else f"{number(factor)} times"

    rows: list[tuple[Any, ...]] = []
    for name, row in found.types.to_dict("index").items():
        ends = [row["quality_low"], row["quality_high"]]
        interval = " to ".join(map(share, ends)) if row["payments"] else "not learned"
        rows.append((name, "quality", share(row["quality_guess"]), share(row["quality"]), interval))
        guess, spell = (1, times) if math.isnan(row["share_guess"]) else (row["share_guess"], share)
        new, *ends = (spell(guess * row[f"share_factor{end}"]) for end in ("", "_low", "_high"))
        interval = " to ".join(ends) if row["slots_offered"] else "not learned"
        rows.append((name, "share", spell(guess), new, interval))
        if row["at_other_prices"]:
            rows.append((name, "cost", cash(row["cost_guess"]), cash(row["cost"]), ""))
    print_table(("vehicle", "figure", "guessed", "learned", "95% interval"), rows)
    say()


def _say_off_rule(plan: Plan, found: Refit) -> None:
    off, cash = found.off_rule, words.Units.of(plan).cash
    if off.empty:
        say("No payment is against the plan's rules.")
        return
    say(
        f"The plan's rules would not have made {words.counted(len(off), 'payment')}, worth "
        f"{cash(off['price'].sum())}. Such payments count for the quality, but not for the share."
    )
    rows = [
        [str(row), str(site), vehicle, cash(price), why]
        for row, site, vehicle, price, why in off[:_MOST_LISTED].itertuples(index=False)
    ]
    say_listing(tables.Listing(list(off.columns), rows, [], len(off) - len(rows)), "--json")
