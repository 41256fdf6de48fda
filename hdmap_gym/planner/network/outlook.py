"""Other plans to set beside one: more money, equal shares, the promise alone, and other budgets."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.kinds.site.sites import Choices, Sites, weighted
from hdmap_gym.planner.multipliers import (
    find_multipliers,
    least_loss_within,
    search_between,
)
from hdmap_gym.planner.network.allocation import (
    Progress,
    cheapest_compliant,
    open_market,
    report_as,
    within_budget,
)
from hdmap_gym.planner.network.plan import Plan
from hdmap_gym.planner.network.price import LEAST_WORTH, Market, Response, find_price
from hdmap_gym.planner.network.terms import Extra

_CURVE_SPAN, _CURVE_STEPS = 2.2, 4  # on each side of the plan


class Outcome(NamedTuple):
    """The totals of one plan.

    Attributes:
        mean_age: With each site counted by its weight.
        overdue: The mean over all sites of the share of time for which they are overdue.
        breaking: How many sites break the promise.
    """

    spending: float
    loss: float
    mean_age: float
    overdue: float
    breaking: int


@dataclass(frozen=True)
class Outlook:
    """`this` is the plan itself, and `more` has `extra` more money a slot.

    Attributes:
        equal_shares: Each site does its best on an equal share of the money, promise or not.
        cheapest: The plan for the promise alone, if there is a promise.
        curve: The best plans for some other budgets, from the least up.
        sample_size: If not None, all but `this` are estimated from that many of the sites.
    """

    this: Outcome
    extra: float
    more: Outcome
    equal_shares: Outcome
    cheapest: Outcome | None
    curve: list[Outcome]
    sample_size: int | None


def outlook(
    plan: Plan, extra: Extra | None = None, curve: bool = True, progress: Progress | None = None
) -> Outlook:
    """The plans to compare with this one. By default, `extra` is a fifth of its budget.

    Without a budget, its spending stands for one.
    """
    whole = open_market(plan.network, plan.terms)
    market, places = whole.sample(whole.sites.sample_size)
    own = np.column_stack(
        [plan.figures[name] for name in ("mean_payment", "mean_loss", "mean_age", "overdue")]
    )
    this, sampled = _outcome(whole, own), _outcome(market, own[places])
    ratios = [*map(_ratio, this[:-1], sampled[:-1]), len(whole) / len(market)]
    scale = Outcome._make(ratios)  # from the sample to the whole

    def outcome(choices: Choices) -> Outcome:
        found = Outcome._make(np.multiply(_outcome(market, choices.figures), scale).tolist())
        overdue = min(found.overdue, 1.0) if plan.terms.overdue_after else math.nan
        return found._replace(overdue=overdue, breaking=round(found.breaking))

    budget = plan.spending if plan.budget is None else plan.budget
    share, amount = extra or Extra()
    added = share * budget + amount
    report_as(market, "Planning with more money", progress)
    more = within_budget(market, (budget + added) / scale.spending)
    report_as(market, "Planning with equal shares", progress)
    equal = _equal_shares(market.sites, market.rows, budget / len(whole))[0]
    cheapest = this if plan.promise else None
    if plan.promise and plan.budget is not None:
        report_as(market, "Planning for the promise alone", progress)
        cheapest = outcome(cheapest_compliant(market).choices)
    report_as(market, "Planning for other budgets", progress)
    market.sites.tolerance *= 10  # these plans are only drawn
    least = max(this.spending / _CURVE_SPAN, 1.1 * cheapest.spending if cheapest else 0.0)
    span = (least / scale.spending, sampled.spending * _CURVE_SPAN)
    others = _other_budgets(market, more.response, *span) if curve else []
    on_curve = [outcome(one) for one in (*others, more.choices)]
    on_curve += [] if plan.budget is None else [this]
    return Outlook(
        this=this,
        extra=added,
        more=outcome(more.choices),
        equal_shares=outcome(equal),
        cheapest=cheapest,
        curve=sorted(on_curve, key=lambda one: one.spending) if curve else [],
        sample_size=len(market) if market is not whole else None,
    )


def _outcome(market: Market, figures: Floats) -> Outcome:
    payment, loss, age, overdue = figures.T
    weights = market.weights if market.weights.any() else np.ones(len(market))
    return Outcome(
        spending=float(payment.sum()),
        loss=float(weighted(market.weights, loss).sum()),
        mean_age=float(weighted(weights, age).sum() / weights.sum()),
        overdue=float(overdue.mean()),
        breaking=int((overdue > market.share).sum()),
    )


def _ratio(whole: float, sample: float) -> float:
    return whole / sample if 0 < sample < math.inf and whole < math.inf else 1.0


def _equal_shares(sites: Sites, rows: Ints, share: float) -> tuple[Choices, Floats]:
    """Each site's best policy for `share` a slot, and the price on money at which it is."""

    def respond(places: Ints, price: Floats, near: Choices) -> Choices:
        worth = 1 / price.clip(1e-100, 1 / LEAST_WORTH)
        return sites.best(rows[short][places], worth, np.zeros(len(places)), near)

    found, nothing, prices = sites.everybody(rows), np.zeros(len(rows)), np.zeros(len(rows))
    meets = sites.best(rows, nothing, nothing, None)
    if sites.rough:
        rough, prices = _equal_shares(sites.rough, rows, share)
        starved = np.isinf(rough.loss)
    else:
        longest = sites.best(rows, nothing + LEAST_WORTH, nothing, None)
        starved = longest.payment > share
        meets[~starved] = longest[~starved]
    found[starved] = meets[starved]
    short = found.payment > share
    goal, meets, misses = least_loss_within(share), meets[short], found[short]
    tolerance = 10 * sites.tolerance
    prices[short] = find_multipliers(goal, respond, meets, misses, tolerance, near=prices[short])
    found[short] = search_between(goal, sites, rows[short], meets, misses)
    return found, prices


def _other_budgets(market: Market, start: Response, least: float, most: float) -> list[Choices]:
    """Responses to higher and lower prices, each of which is the best plan for what it spends."""
    if not 0 < start.price < math.inf:
        start = find_price(market, start.spending / 2).best
    found = [start]
    for factor in (3.0, 1 / 3):
        last = start
        for _ in range(_CURVE_STEPS):
            if last.spending > least if factor > 1 else last.spending < most:
                before, last = last, market.at(last.price * factor, last)
                found.append(last)
                if abs(last.spending - before.spending) < 0.15 * before.spending:
                    factor *= factor
    return [response.choices for response in found]
