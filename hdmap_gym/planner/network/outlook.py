"""What to set beside a plan: other budgets, equal shares, the promise alone and a rule of thumb;
how its months may go; and what becomes of it if a guess is wrong.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.kinds.site.sites import Choices, Sites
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
from hdmap_gym.planner.network.check import GUESSES
from hdmap_gym.planner.network.months import Forecast, forecast
from hdmap_gym.planner.network.plan import LIMIT, Plan
from hdmap_gym.planner.network.price import LEAST_WORTH, Market, Response, find_price
from hdmap_gym.planner.network.rules import Outcome, Rules
from hdmap_gym.planner.network.terms import Extra

_CURVE_SPAN, _CURVE_STEPS = 2.2, 4  # on each side of the plan
_MONTHS, _MONTHS_WORK = 200, 1.5e7  # and the payments that they may take
_SAME_COST = 0.003  # a relative difference that is not worth another plan
_MOST_TYPES = 3  # whose guesses are doubted one by one


class Thumb(NamedTuple):
    """The `rule` that pays everybody from that `age` at every site, and a `plan` for its cost.

    That plan is made with no promise if the money is too little to keep it.
    """

    age: int
    rule: Outcome
    plan: Outcome
    keeps_promise: bool


class Doubt(NamedTuple):
    """The plan's rules with half and with twice a guess: one vehicle type's, or else all types'."""

    vehicle: str | None
    guess: str
    halved: Outcome
    doubled: Outcome


@dataclass(frozen=True)
class Outlook:
    """`this` is the plan itself, and `more` has `extra` more money a slot.

    Attributes:
        equal_shares: Each site does its best on an equal share of the money, promise or not.
        cheapest: The plan for the promise alone, if there is a promise.
        curve: The best plans for some other budgets, from the least up.
        thumb: None if the plan spends nothing, and no age was asked about.
        month: None if a slot's length is not known.
        sample_size: If not None, all plans but `this` are estimated from that many of the sites.
    """

    this: Outcome
    extra: float
    more: Outcome
    equal_shares: Outcome
    cheapest: Outcome | None
    curve: list[Outcome]
    thumb: Thumb | None
    month: Forecast | None
    doubts: list[Doubt]
    sample_size: int | None


def outlook(
    plan: Plan,
    extra: Extra | None = None,
    against: int | None = None,
    in_full: bool = True,
    progress: Progress | None = None,
) -> Outlook:
    """By default, `extra` is a fifth of the budget, and the rule of thumb costs what the plan does.

    Without a budget, or under a confidence, the spending stands for one. The `curve` and the
    `doubts` are empty unless `in_full`.
    """
    whole = open_market(plan.network, plan.site_terms, plan.budget is not None)
    if LIMIT in plan.figures:
        limits = np.fmin(plan.figures[LIMIT], whole.limits)
        whole = replace(whole, limits=limits, impossible=plan.figures["impossible"])
    market, places = whole.sample(whole.sites.sample_size)
    everywhere, own = plan.rules, plan.long_run
    rules, this = everywhere.take(places), plan.outcome
    sampled = Outcome.of(own[places], market.weights, rules.terms.shares)
    ratios = [*map(_ratio, this[:-1], sampled[:-1]), len(whole) / len(market)]
    scale = Outcome._make(ratios)  # from the sample to the whole

    def outcome(choices: Choices) -> Outcome:
        part = Outcome.of(choices.figures, market.weights, rules.terms.shares)
        found = Outcome._make(np.multiply(part, scale).tolist())
        overdue = min(found.overdue, 1.0) if plan.terms.overdue_after else math.nan
        return found._replace(overdue=overdue, breaking=round(found.breaking))

    share, amount = extra or Extra()
    added = share * (plan.spending if plan.budget is None else plan.budget) + amount
    budget = plan.spending if plan.budget is None or plan.terms.confidence else plan.budget
    report_as(market, "Planning with more money", progress)
    more = within_budget(market, (budget + added) / scale.spending)
    report_as(market, "Planning with equal shares", progress)
    equal = _equal_shares(market.sites, market.rows, budget / len(whole))[0]
    cheapest = this if plan.terms.has_promise else None
    if cheapest and plan.budget is not None:
        report_as(market, "Planning for the promise alone", progress)
        cheapest = outcome(cheapest_compliant(market).choices)
    report_as(market, "Planning against a rule of thumb", progress)
    thumb = None
    if against or this.spending:
        age, by_thumb = _thumb(rules, against, sampled)
        rule = outcome(by_thumb)
        thumb = Thumb(age, rule, this, keeps_promise=True)
        if not math.isclose(rule.spending, this.spending, rel_tol=_SAME_COST):
            money = float(by_thumb.payment.sum())
            kept = cheapest is None or cheapest.spending <= rule.spending
            rival = within_budget(
                market if kept else market.without_promise(), money, more.response
            )
            thumb = Thumb(age, rule, outcome(rival.choices), kept)
    report_as(market, "Planning for other budgets", progress)
    market.sites.tolerance *= 10  # these plans are only drawn
    least = max(this.spending / _CURVE_SPAN, 1.1 * cheapest.spending if cheapest else 0.0)
    span = (least / scale.spending, sampled.spending * _CURVE_SPAN)
    others = _other_budgets(market, more.response, *span) if in_full else []
    on_curve = [outcome(one) for one in (*others, more.choices)]
    on_curve += [] if plan.budget is None else [this]
    return Outlook(
        this=this,
        extra=added,
        more=outcome(more.choices),
        equal_shares=outcome(equal),
        cheapest=cheapest,
        curve=sorted(on_curve, key=lambda one: one.spending) if in_full else [],
        thumb=thumb,
        month=forecast(everywhere, own, _MONTHS, _MONTHS_WORK)
        if plan.network.slot_seconds
        else None,
        doubts=_doubts(plan, rules, outcome) if in_full else [],
        sample_size=len(market) if market is not whole else None,
    )


def _thumb(rules: Rules, age: int | None, planned: Outcome) -> tuple[int, Choices]:
    """The rule of thumb at that age, or else at about the least at which it costs no more."""

    def at(age: int) -> Choices:
        return Rules.of_thumb(rules.network, rules.terms, age).long_run

    if age:
        return age, at(age)
    low, high, found = 0, MAX_AGE, None
    age = round(min(2 * planned.mean_age, MAX_AGE / 2))
    if rules.network.on_the_clock:  # its mean traffic is far quicker, and gives a good first guess
        means = rules.network.hourly_arrivals.mean(axis=1, keepdims=True)
        steady = replace(rules.network, arrivals=means, states=None, shapes=None)
        age = min(_thumb(rules.on(steady), None, planned)[0], MAX_AGE - 1)
    while high - low > 1:
        trial = at(age)
        if (ratio := trial.payment.sum() / planned.spending) > 1:
            low = age
        else:
            high, found = age, trial
            if ratio > 1 - _SAME_COST:
                break
        # Spending goes about as one over the mean age, which gains half of what the wait does.
        step = (ratio - 1 + _SAME_COST / 2) * 2 * float(np.median(trial.age))
        age = math.ceil(age + step) if low < age + step < high - 1 else (low + high + 1) // 2
    return high, found or at(high)


def _doubts(plan: Plan, rules: Rules, outcome: Callable[[Choices], Outcome]) -> list[Doubt]:
    types, this = plan.network.types, plan.outcome
    by_type = np.array(list(plan.spending_by_type.values()))

    def under(guess: str, factors: Floats) -> Outcome:
        if guess == "cost":  # which changes nothing but the bill
            return this._replace(spending=float(by_type @ factors))
        network = rules.network.scaled(*((factors, 1) if guess == "share" else (1, factors)))
        return outcome(rules.on(network).long_run)

    doubts = []
    for vehicle in types if len(types) <= _MOST_TYPES else [None]:
        chosen = np.array([vehicle in (None, name) for name in types])
        for guess in GUESSES:
            ends = (under(guess, np.where(chosen, factor, 1.0)) for factor in (0.5, 2.0))
            doubts.append(Doubt(vehicle, guess, *ends))
    return doubts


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
    found, step = [start], 5.0 if market.sites.rough else 3.0  # fewer, where each takes long
    for factor in (step, 1 / step):
        last = start
        for _ in range(_CURVE_STEPS):
            if last.spending > least if factor > 1 else last.spending < most:
                before, last = last, market.at(last.price * factor, last)
                found.append(last)
                if abs(last.spending - before.spending) < 0.15 * before.spending:
                    factor *= factor
    return [response.choices for response in found]
