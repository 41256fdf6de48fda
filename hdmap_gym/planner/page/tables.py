"""The tables of a plan's page. Each has a limit on its rows, whatever the number of sites."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from hdmap_gym.base.arrays import Ints
from hdmap_gym.base.figures import short
from hdmap_gym.base.labels import action_label
from hdmap_gym.planner.network.outlook import Outlook
from hdmap_gym.planner.network.plan import Plan
from hdmap_gym.planner.page.words import Units, mean_age_name, number, share

MOST_SITES, _MOST_GROUPS = 500, 25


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
        plans[f"With {number(seen.extra * units.slots, 4)} more"] = seen.more
    if seen.cheapest and plan.budget is not None:
        plans["The promise alone"] = seen.cheapest
    plans["Equal shares"] = seen.equal_shares
    header = ["plan", f"money a {units.period}", mean_age_name(plan), "loss"]
    rows = [
        [name, _amount(one.spending, units), units.age(one.mean_age), number(one.loss)]
        + [f"{one.breaking:,}"] * bool(plan.promise)
        for name, one in plans.items()
    ]
    return Listing(header + ["sites that break the promise"] * bool(plan.promise), rows, [])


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
    limit = plan.promise.share if plan.promise else 0.02
    edges = [edge for edge in (limit / 20, limit / 2, limit, 5 * limit) if edge < 1]
    counts = np.bincount(np.searchsorted(edges, plan.figures["overdue"]), minlength=len(edges) + 1)
    labels = [f"up to {share(edges[0])}"]
    labels += [
        f"{share(low)} to {share(high)}" for low, high in zip(edges, [*edges[1:], 1], strict=True)
    ]
    rows = [
        [label, f"{count:,}"] + ["kept" if band < 3 else "broken"] * bool(plan.promise)
        for band, (label, count) in enumerate(zip(labels, counts, strict=True))
    ]
    header = ["overdue for", "sites"] + ["promise"] * bool(plan.promise)
    return Listing(header, rows, _parts(counts.tolist()))


def impossible_sites(plan: Plan, most: int = MOST_SITES) -> Listing:
    """The sites that cannot keep the promise, the worst first."""
    figures, timed = plan.figures, bool(plan.network.slot_seconds)
    found = np.flatnonzero(figures["impossible"])
    rows = []
    for site in found[np.argsort(-figures["best_overdue"][found], kind="stable")[:most]]:
        factor, more = (
            figures[key][site] for key in ("participation_factor", "more_vehicles_per_day")
        )
        needed = [f"{number(factor)} times as many", number(more)]
        needed = needed if factor < math.inf else ["no number would do", ""]
        overdue = (share(figures[key][site]) for key in ("overdue", "best_overdue"))
        rows.append([_name(plan, site), *overdue, *needed[: 1 + timed]])
    header = ["site", "overdue", "at best", "vehicles needed"] + ["more a day"] * timed
    return Listing(header, rows, [], len(found) - len(rows))


def all_sites(plan: Plan) -> Listing:
    """The sites, the most overdue first or, if no age counts as overdue, the stalest."""
    units, figures, timed = Units.of(plan), plan.figures, bool(plan.terms.overdue_after)
    order = np.argsort(-figures["overdue" if timed else "mean_age"], kind="stable")[:MOST_SITES]
    rows = []
    for site in order:
        row = [_name(plan, site), _amount(figures["mean_payment"][site], units)]
        row += [units.age(figures["mean_age"][site])] + [share(figures["overdue"][site])] * timed
        row += ["cannot" if figures["impossible"][site] else "kept"] * bool(plan.promise)
        rows.append([*row, _first_payment(plan, site, units)])
    header = ["site", f"money a {units.period}", "mean age"] + ["overdue"] * timed
    header += ["promise"] * bool(plan.promise) + ["starts paying"]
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
    span = " to ".join(dict.fromkeys(units.age(age) for age in (ages.min(), ages.max())))
    return f"{short(whom, 40)}, {'always' if ages.max() == 1 else f'from {span}'}"


def _name(plan: Plan, site: int) -> str:
    return short(str(plan.network.names[site]), 60)


def _amount(per_slot: float, units: Units) -> str:
    return number(per_slot * units.slots, 4)


def _parts(amounts: list[float]) -> list[float]:
    return [amount / (sum(amounts) or 1) for amount in amounts]
