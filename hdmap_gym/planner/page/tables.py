"""The tables of a plan's page. Each has a limit on its rows, whatever the number of sites."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.figures import short
from hdmap_gym.base.labels import action_label
from hdmap_gym.base.units import DAY
from hdmap_gym.kinds.site.sites import log_of_missing
from hdmap_gym.planner.network.outlook import Doubt, Outlook
from hdmap_gym.planner.network.plan import Plan
from hdmap_gym.planner.page.words import Units, how_often, mean_age_name, number, share, site_names

MOST_SITES, _MOST_GROUPS = 500, 25
_BREAKING = "sites over the promise in the long run"


class Listing(NamedTuple):
    """One table. `bars` has a length from 0 to 1 for each row, or is empty.

    `left_out` counts the rows that did not fit.
    """

    header: list[str]
    rows: list[list[str]]
    bars: list[float]
    left_out: int = 0


def rivals(plan: Plan, seen: Outlook) -> Listing:
    units = Units.of(plan)
    plans = {"This plan": seen.this}
    if seen.extra:
        plans[f"With {_amount(seen.extra, units)} more"] = seen.more
    if seen.cheapest and plan.budget is not None:
        plans["The promise alone"] = seen.cheapest
    plans["Equal shares"] = seen.equal_shares
    if thumb := seen.thumb:
        plans[f"Pay everybody once the map is {units.age(thumb.age)} old"] = thumb.rule
        if thumb.plan is not seen.this:
            plans["A plan for that money" + ", with no promise" * (not thumb.keeps_promise)] = (
                thumb.plan
            )
    header = ["plan", f"money a {units.period}", mean_age_name(plan), "loss"]
    rows = [
        [name, _amount(one.spending, units), units.age(one.mean_age), number(one.loss)]
        + [f"{one.breaking:,}"] * plan.terms.has_promise
        for name, one in plans.items()
    ]
    return Listing(header + [_BREAKING] * plan.terms.has_promise, rows, [])


def side_by_side(
    plan: Plan, columns: list[tuple[float, float, float, float, int]], slot: float | None = None
) -> list[list[str]]:
    """Rows for the spending, the loss, the mean age, the share overdue and the sites over it."""
    units = Units.of(plan, slot)
    spellings: dict[str, Callable[[Any], str]] = {
        f"money a {units.period}": lambda spending: _amount(spending, units),
        "loss": lambda loss: number(loss, 4),
        "mean age": units.age,
        "overdue": share,
        "sites over the promise": "{:,}".format,
    }
    rows = [
        [name, *map(spell, values)]
        for (name, spell), *values in zip(spellings.items(), *columns, strict=True)
        if not np.isnan(values).any()
    ]
    return rows if plan.terms.has_promise else rows[:-1]


def assumed(plan: Plan) -> Listing:
    """Each type's guesses, and its traffic at the middle site."""
    network, units = plan.network, Units.of(plan)

    def span(values: Floats, spell: Callable[[float], str]) -> str:
        ends = dict.fromkeys(spell(float(one)) for one in (values.min(), values.max()))
        return " to ".join(ends) + ", by site" * (len(ends) > 1)

    period, slots = ("day", DAY / network.slot_seconds) if network.slot_seconds else ("slot", 1)
    coming = slots * np.median(-log_of_missing(network.hourly_arrivals).mean(axis=1), axis=0)
    columns = {"vehicle": [short(name, 60) for name in network.types]}
    if network.shares is not None:
        columns["share that takes part"] = [span(one, share) for one in network.shares.T]
    columns[f"taking part a {period}, at the median site"] = list(map(number, coming))
    columns["uploads that are good"] = [span(one, share) for one in network.qualities.T]
    columns["price"] = [span(one, units.cash) for one in network.costs.T]
    return Listing(list(columns), list(map(list, zip(*columns.values(), strict=True))), [])


def doubt_name(doubt: Doubt) -> str:
    return f"{short(doubt.vehicle, 24)}: {doubt.guess}" if doubt.vehicle else f"every {doubt.guess}"


def doubts(plan: Plan, seen: Outlook) -> Listing:
    units, promised = Units.of(plan), plan.terms.has_promise
    rows = [
        [doubt_name(doubt)]
        + [_amount(one.spending, units) for one in doubt[2:]]
        + [f"{one.breaking:,}" if promised else units.age(one.mean_age) for one in doubt[2:]]
        for doubt in seen.doubts
    ]
    figures = (
        f"money a {units.period}",
        "sites over the promise" if promised else mean_age_name(plan),
    )
    header = [f"{figure}, {factor}" for figure in figures for factor in ("at half", "at twice")]
    return Listing(["guess", *header], rows, [])


def by_type(plan: Plan) -> Listing:
    units, parts = Units.of(plan), _parts(list(plan.spending_by_type.values()))
    rows = [
        [short(name, 60), _amount(spent, units), share(part)]
        for (name, spent), part in zip(plan.spending_by_type.items(), parts, strict=True)
    ]
    return Listing(["vehicle", f"money a {units.period}", "share"], rows, parts)


def by_group(plan: Plan, column: str, groups: pd.DataFrame) -> Listing:
    units, shown, rest = Units.of(plan), groups[:_MOST_GROUPS], groups[_MOST_GROUPS:]
    timed = bool(plan.terms.overdue_after)
    rows = [
        [short(str(name), 60) or "(empty)", _amount(spent, units), f"{count:,}", units.age(age)]
        + [share(overdue)] * timed
        for name, count, spent, age, overdue in shown.itertuples()
    ]
    spending = shown["spending"].tolist()
    if len(rest):
        spending.append(rest["spending"].sum())
        others = [f"{len(rest):,} others", _amount(spending[-1], units), f"{rest['sites'].sum():,}"]
        rows.append(others + [""] * (1 + timed))
    header = [column, f"money a {units.period}", "sites", "mean age"] + ["overdue"] * timed
    return Listing(header, rows, _parts(spending))


def compliance(plan: Plan) -> Listing:
    """How many sites are overdue for how much of the time."""
    shares, overdue = plan.site_terms.shares, plan.figures["overdue"]
    limit = shares.min() if plan.terms.has_promise else 0.02
    edges = [edge for edge in (limit / 20, limit / 2, limit, 5 * limit) if edge < 1]
    bands = np.searchsorted(edges, overdue)
    counts, over = (
        np.bincount(bands[one], minlength=len(edges) + 1)
        for one in (overdue >= 0, overdue > shares)
    )
    labels = [f"up to {share(edges[0])}"]
    labels += [
        f"{share(low)} to {share(high)}" for low, high in zip(edges, [*edges[1:], 1], strict=True)
    ]
    rows = [
        [label, f"{count:,}"] + [f"{broken:,}"] * plan.terms.has_promise
        for label, count, broken in zip(labels, counts, over, strict=True)
    ]
    header = ["overdue for", "sites"] + [_BREAKING] * plan.terms.has_promise
    return Listing(header, rows, _parts(counts.tolist()))


def impossible_sites(plan: Plan, most: int = MOST_SITES) -> Listing:
    """The sites that cannot keep the promise, the worst first."""
    figures, timed = plan.figures, bool(plan.network.slot_seconds)
    found = np.flatnonzero(figures["impossible"])
    rows, order = [], found[np.argsort(-figures["best_overdue"][found], kind="stable")[:most]]
    for site, name in zip(order, site_names(plan, order), strict=True):
        factor, more = (
            figures[key][site] for key in ("participation_factor", "more_vehicles_per_day")
        )
        needed = [f"{number(factor)} times as many", number(more)]
        needed = needed if factor < math.inf else ["no number would do", ""]
        rows.append([name, share(figures["overdue"][site]), *needed[: 1 + timed]])
    header = ["site", "overdue", "vehicles needed"] + ["more a day"] * timed
    return Listing(header, rows, [], len(found) - len(rows))


def all_sites(plan: Plan) -> Listing:
    """The sites, the most overdue first or, if no age counts as overdue, the stalest."""
    units, figures, timed = Units.of(plan), plan.figures, bool(plan.terms.overdue_after)
    order = np.argsort(-figures["overdue" if timed else "mean_age"], kind="stable")[:MOST_SITES]
    rows = []
    for site, name in zip(order, site_names(plan, order), strict=True):
        row = [name, _amount(figures["mean_payment"][site], units)]
        row += [units.age(figures["mean_age"][site])] + [share(figures["overdue"][site])] * timed
        kept = "kept" if plan.site_terms.shares[site] < np.inf else "none"
        row += ["cannot be kept" if figures["impossible"][site] else kept] * plan.terms.has_promise
        rows.append([*row, _first_payment(plan, site, units)])
    header = ["site", f"money a {units.period}", "mean age"] + ["overdue"] * timed
    header += [f"promise, {how_often(plan)}"] * plan.terms.has_promise + ["starts paying"]
    return Listing(header, rows, [], len(plan) - len(rows))


def _first_payment(plan: Plan, site: int, units: Units) -> str:
    """Whom a site pays first and from what age, in words."""
    taken = (plan.from_ages[site] > 0) & (plan.actions[site] > 0)
    hours = np.flatnonzero(taken.any(axis=1))
    if not hours.size:
        return "never"
    steps = taken[hours].argmax(axis=1)
    ages: Ints = plan.from_ages[site, hours, steps]
    whom = action_label(int(plan.actions[site, hours, steps][ages.argmin()]), plan.network.types)
    least, most = units.age(ages.min()), units.age(ages.max())
    when = "always" if ages.max() == 1 else f"after a wait of {least}"
    return f"{short(whom, 40)}, {when}" + f" (in some hours, as long as {most})" * (most != least)


def _amount(per_slot: float, units: Units) -> str:
    return units.cash(per_slot * units.slots)


def _parts(amounts: list[float]) -> list[float]:
    return [amount / (sum(amounts) or 1) for amount in amounts]
