"""`plan`: a policy for each site of a network, under one budget, one promise, or both."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.checks import one_of
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.units import DAY, duration_text, parse_duration
from hdmap_gym.kinds.clock.hours import GROUPINGS, state_names
from hdmap_gym.kinds.site.sites import Choices, Sites, log_of_missing
from hdmap_gym.kinds.site.solvers.moments import NEVER
from hdmap_gym.planner.network.allocation import (
    Progress,
    cheapest_compliant,
    least_needed,
    loss_bound,
    open_market,
    plainest,
    report_as,
    spending_bound,
    too_small,
    within_budget,
)
from hdmap_gym.planner.network.confidence import Assurance
from hdmap_gym.planner.network.network import Network
from hdmap_gym.planner.network.plan import FIGURES, LIMIT, Plan, SitesSource, network_of
from hdmap_gym.planner.network.price import Market
from hdmap_gym.planner.network.rules import Rules
from hdmap_gym.planner.network.terms import SiteTerms, Terms, read_terms, read_weights, site_terms

_MOST_DOUBLINGS = 60.0  # of the vehicles that take part


def plan(
    sites: SitesSource,
    budget: float | str | None = None,
    promise: Sequence[Any] | str | None = None,
    loss: str | Sequence[float] | None = None,
    *,
    weight: str | None = None,
    slot: float | str | None = None,
    overdue_after: int | str | None = None,
    progress: Progress | None = None,
    by: str | None = None,
    confidence: float | str | None = None,
) -> Plan:
    """Find a policy for each site: first to keep the promise, then for the least weighted loss.

    Args:
        sites: A file from `fit --each`, a plan.json, a table of sites as a path or a DataFrame,
            or what `Plan.refit` returns.
        budget: The most money a slot, or text such as "50000/month". Without one, the plan spends
            the least that keeps the promise.
        promise: An age in slots and the share of time for which each site's map may be older, or
            text such as "1d:2%". A list may have promises for classes, as "road_type=Major:6h:5%".
        loss: As in `Problem`. By default it is each site's in a column `loss`, or else the square.
        weight: A column of numbers, or classes as in "road_type:Major=10,Minor=1". By default the
            column `weight`, or else 1.
        slot: A slot's length, in seconds or as text, for a table, which does not state it.
        overdue_after: Without a promise, the age past which a map counts as overdue in the figures.
        progress: Called with what is being done, and how many more sites it has solved.
        by: What a policy may depend on, if not what the sites were fitted for: "hour", "weekhour"
            or "none".
        confidence: The share of months, such as 0.95 or "95%", in which the budget must hold, and
            each site's promise.
    """
    network = adjusted(network_of(sites), weight, slot, by)
    terms = read_terms(network, budget, promise, loss, overdue_after, confidence)
    return plan_on_terms(network, terms, progress)


def adjusted(
    network: Network,
    weight: str | None,
    slot: float | str | None,
    by: str | None,
    decimal: str | None = None,
) -> Network:
    """The network with the weights, the slot and the states that were asked for."""
    if slot is not None:
        seconds = parse_duration("slot", str(slot))
        if network.slot_seconds not in (None, seconds):
            fitted = duration_text(network.slot_seconds or 0)
            raise InputError(f"slot: the sites were fitted for slots of {fitted}; fit them again")
        network = replace(network, slot_seconds=seconds)
    if by is not None and (by := one_of("by", by, GROUPINGS)) != network.by:
        if not network.on_the_clock:
            raise InputError(
                "by: these sites have the same traffic at all hours; fit with --profile"
            )
        states = None if by == "none" else tuple(state_names(by))
        network = replace(network, states=states).with_hourly(network.hourly_arrivals)
    if weight is not None:
        network = replace(network, weights=read_weights(network, weight, decimal))
    return network


def plan_on_terms(network: Network, terms: Terms, progress: Progress | None = None) -> Plan:
    budget, by_site, assurance = terms.budget, site_terms(network, terms), None
    market = open_market(network, by_site, budget is not None)
    stage = "Keeping the promise" if budget is None else "Sharing out the budget"
    if terms.confidence:
        actions = market.sites.actions
        rules = Rules(network, by_site, np.ones(actions.shape, np.int64), actions)
        assurance = Assurance(rules, terms.confidence)
        report_as(market, "Finding what holds in most months", progress)
        market = assurance.limited(market)
        report_as(market, stage, progress)
        found, needed = assurance.allocate(market, budget)
    else:
        report_as(market, stage, progress)
        found = cheapest_compliant(market) if budget is None else within_budget(market, budget)
        needed = market.totals(found.choices)[0] if budget is None else least_needed(market, found)
    spending, loss = market.totals(found.choices)
    if budget is not None and needed > budget:
        raise too_small(market, terms, needed, network.slot_seconds)
    if budget is not None and math.isinf(loss):
        raise InputError("budget: is so small that the loss overflows; raise it")

    report_as(market, "Certifying the bound", progress)
    # The limits that a confidence sets are only our way to keep it, so the bound must do without.
    plain, response = replace(market, limits=by_site.shares), found.response
    response = plain.at(response.price, response) if assurance else response
    if budget is None:
        bound, price = spending_bound(plain, response), None
    else:
        bound, price = loss_bound(plain, budget, response), response.price
    report_as(market, "Adding up", progress)
    most = None if budget is None else spending if assurance else budget
    choices = plainest(market, found.choices, most)
    by_type = market.sites.spending_by_type(market.rows, choices.firsts)
    return Plan(
        network=network,
        terms=terms,
        lower_bound=bound,
        price=price,
        spending_by_type=dict(zip(network.types, by_type.tolist(), strict=True)),
        from_ages=_taken(choices.firsts),
        actions=market.sites.actions,
        figures=_figures(market, network, by_site, choices, assurance),
    )


def _taken(firsts: Ints) -> Ints:
    """The first age of each vertex, or 0 where a policy never takes it."""
    ages = np.where(firsts < NEVER, firsts, 0)
    ages[..., :-1][firsts[..., :-1] == firsts[..., 1:]] = 0
    return ages


def _figures(
    market: Market,
    network: Network,
    terms: SiteTerms,
    choices: Choices,
    assurance: Assurance | None,
) -> dict[str, NDArray[Any]]:
    overdue, best, factor, more = (np.full(len(market), np.nan) for _ in range(4))
    sites, rows = market.sites, market.rows[market.impossible]
    if terms.ages.any():
        overdue = choices.overdue.copy()
        best = sites.least_overdue(market.rows, sites.fleets.arrivals)
    if rows.size:
        rates, shares = -log_of_missing(sites.fleets.arrivals[rows]), terms.shares[rows]
        factor[rows] = _factors(sites, rows, rates, shares)
        if assurance:
            ample = _factors(sites, rows, rates, shares * (1 - assurance.confidence))
            factor[rows] = assurance.factors(rows, factor[rows], ample)
        per_day = rates.sum(axis=2).mean(axis=1) * DAY / (network.slot_seconds or np.nan)
        more[rows] = (factor[rows] - 1) * per_day
    means = (choices.payment.copy(), choices.age.copy(), choices.loss.copy())
    figures = dict(
        zip(FIGURES, (*means, overdue, market.impossible, best, factor, more), strict=True)
    )
    if assurance and terms.promised.any():
        figures[LIMIT] = np.where(market.promised, market.limits, np.nan)
    return figures


def _factors(sites: Sites, rows: Ints, rates: Floats, shares: Floats) -> Floats:
    """How many times as many vehicles of every type would let each site be overdue so little.

    It is infinite where even one of each in every slot would not do.
    """
    low, high = np.zeros(len(rows)), np.full(len(rows), _MOST_DOUBLINGS)
    for _ in range(30):
        middle = (low + high) / 2
        enough = sites.least_overdue(rows, -np.expm1(-rates * 2 ** middle[:, None, None])) <= shares
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return np.where(high < _MOST_DOUBLINGS, 2**high, np.inf)
