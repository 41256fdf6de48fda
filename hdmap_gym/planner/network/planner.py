"""`plan`: a policy for each site of a network, under one budget, one promise, or both."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.checks import one_of
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.files import PathLike
from hdmap_gym.base.units import DAY, duration_text, parse_duration
from hdmap_gym.kinds.clock.hours import GROUPINGS, Grouping, shapes_of, state_names
from hdmap_gym.kinds.site.loss import SQUARE
from hdmap_gym.kinds.site.sites import Choices, Sites, log_of_missing
from hdmap_gym.kinds.site.solvers.moments import NEVER
from hdmap_gym.planner.fit import mean_by
from hdmap_gym.planner.network.allocation import (
    Progress,
    cheapest_compliant,
    loss_bound,
    open_market,
    plainest,
    report_as,
    spending_bound,
    too_small,
    within_budget,
)
from hdmap_gym.planner.network.network import Network
from hdmap_gym.planner.network.network_file import load_network
from hdmap_gym.planner.network.plan import FIGURES, Plan, holds_plan
from hdmap_gym.planner.network.price import Market
from hdmap_gym.planner.network.terms import Terms, read_terms, read_weights

_MOST_DOUBLINGS = 60.0  # of the vehicles that take part


def plan(
    sites: PathLike | pd.DataFrame | Network,
    budget: float | str | None = None,
    promise: tuple[int | str, float | str] | str | None = None,
    loss: str | Sequence[float] = SQUARE,
    *,
    weight: str | None = None,
    slot: float | str | None = None,
    overdue_after: int | str | None = None,
    progress: Progress | None = None,
    by: str | None = None,
) -> Plan:
    """Find a policy for each site: first to keep the promise, then for the least weighted loss.

    Args:
        sites: A file from `fit --each`, a plan.json, or a table of sites as a path or a DataFrame.
        budget: The most money a slot, or text such as "50000/month". Without one, the plan spends
            the least that keeps the promise.
        promise: An age in slots and the share of time for which each site's map may be older, or
            text such as "1d:2%".
        loss: As in `Problem`.
        weight: A column of numbers, or classes as in "road_type:Major=10,Minor=1". By default the
            column `weight`, or else 1.
        slot: A slot's length, in seconds or as text, for a table, which does not state it.
        overdue_after: Without a promise, the age past which a map counts as overdue in the figures.
        progress: Called with what is being done, and how many more sites it has solved.
        by: What a policy may depend on, if not what the sites were fitted for: "hour", "weekhour"
            or "none".
    """
    stored = isinstance(sites, str | os.PathLike) and holds_plan(sites)
    network = Plan.load(sites).network if stored else load_network(sites)  # type: ignore[arg-type]
    network = adjusted(network, weight, slot, by)
    terms = read_terms(budget, promise, loss, overdue_after, network.slot_seconds)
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
        hourly = network.hourly_arrivals
        arrivals = mean_by(cast(Grouping, by), hourly)
        states = None if by == "none" else tuple(state_names(by))
        network = replace(
            network, arrivals=arrivals, states=states, shapes=shapes_of(hourly, arrivals)
        )
    if weight is not None:
        network = replace(network, weights=read_weights(network, weight, decimal))
    return network


def plan_on_terms(network: Network, terms: Terms, progress: Progress | None = None) -> Plan:
    market, budget = open_market(network, terms), terms.budget
    if budget is None:
        report_as(market, "Keeping the promise", progress)
        found = cheapest_compliant(market)
        report_as(market, "Certifying the bound", progress)
        bound, price = spending_bound(market, found), None
    else:
        report_as(market, "Sharing out the budget", progress)
        found = within_budget(market, budget)
        spending, loss = market.totals(found.choices)
        if spending > budget:
            raise too_small(market, budget, spending, network.slot_seconds)
        if math.isinf(loss):
            raise InputError("budget: is so small that the loss overflows; raise it")
        report_as(market, "Certifying the bound", progress)
        bound, price = loss_bound(market, budget, found.response), found.response.price
    report_as(market, "Adding up", progress)
    choices = plainest(market, found.choices, budget)
    by_type = market.sites.spending_by_type(market.rows, choices.firsts)
    return Plan(
        network=network,
        terms=terms,
        lower_bound=bound,
        price=price,
        spending_by_type=dict(zip(network.types, by_type.tolist(), strict=True)),
        from_ages=_taken(choices.firsts),
        actions=market.sites.actions,
        figures=_figures(market, network, terms, choices),
    )


def _taken(firsts: Ints) -> Ints:
    """The first age of each vertex, or 0 where a policy never takes it."""
    ages = np.where(firsts < NEVER, firsts, 0)
    ages[..., :-1][firsts[..., :-1] == firsts[..., 1:]] = 0
    return ages


def _figures(
    market: Market, network: Network, terms: Terms, choices: Choices
) -> dict[str, NDArray[Any]]:
    overdue, best, factor, more = (np.full(len(market), np.nan) for _ in range(4))
    impossible = ~market.promised & bool(terms.promise)
    if terms.overdue_after:
        overdue, best = (
            choices.overdue.copy(),
            market.sites.least_overdue(market.rows, market.sites.fleets.arrivals),
        )
    if impossible.any():
        factor[impossible], per_slot = shortfall(
            market.sites, market.rows[impossible], market.share
        )
        more[impossible] = per_slot * DAY / (network.slot_seconds or np.nan)
    means = (choices.payment.copy(), choices.age.copy(), choices.loss.copy())
    return dict(zip(FIGURES, (*means, overdue, impossible, best, factor, more), strict=True))


class Shortfall(NamedTuple):
    """What each site lacks that cannot keep the promise even if everybody is always paid.

    Attributes:
        factor: How many times as many vehicles of every type would have to take part. It is
            infinite where even one of each in every slot would not do.
        more_per_slot: How many more vehicles that is, in the mean slot.
    """

    factor: Floats
    more_per_slot: Floats


def shortfall(sites: Sites, rows: Ints, share: float) -> Shortfall:
    """Vehicles come at random, so k times as many turn a chance p into 1 - (1 - p)^k."""
    rates = -log_of_missing(sites.fleets.arrivals[rows])
    low, high = np.zeros(len(rows)), np.full(len(rows), _MOST_DOUBLINGS)
    for _ in range(30):
        middle = (low + high) / 2
        arrivals = -np.expm1(-rates * 2 ** middle[:, None, None])
        enough = sites.least_overdue(rows, arrivals) <= share
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    factor = np.where(high < _MOST_DOUBLINGS, 2**high, np.inf)
    return Shortfall(factor, (factor - 1) * rates.sum(axis=2).mean(axis=1))
