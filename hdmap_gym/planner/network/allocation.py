"""From a network and its terms to each site's choice: for a budget, a promise or both."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import MAX_AGE, check_listable
from hdmap_gym.base.units import MONTH
from hdmap_gym.kinds.clock.solvers.sites import ClockSites
from hdmap_gym.kinds.site.loss import loss_of
from hdmap_gym.kinds.site.sites import Choices, Fleets, Sites, weighted
from hdmap_gym.kinds.site.steady_sites import SteadySites
from hdmap_gym.planner.network.network import Network
from hdmap_gym.planner.network.price import Market, Response, find_price, spend_leftover
from hdmap_gym.planner.network.terms import Terms

Progress = Callable[[str, int], None]  # what is being done, and how many more sites it has solved


class Allocation(NamedTuple):
    """The plan's choices, and the sites' `response` to the price that gives its lower bound."""

    choices: Choices
    response: Response


def open_market(network: Network, terms: Terms) -> Market:
    """The sites, ready to be priced. The promise binds only those that can keep it."""
    check_listable(len(network.types), "a plan")
    fleets, loss = (
        Fleets(network.hourly_arrivals, network.qualities, network.costs),
        loss_of(terms.loss),
    )
    sites: Sites
    if network.on_the_clock and network.slot_seconds:
        states = np.arange(fleets.arrivals.shape[1]) % network.arrivals.shape[1]
        sites = ClockSites(fleets, loss, terms.overdue_after or 1, network.slot_seconds, states)
    else:
        sites = SteadySites(fleets, loss, terms.overdue_after or 1)
    rows, promised = np.arange(len(network)), np.zeros(len(network), bool)
    if terms.promise:
        promised = sites.everybody(rows).overdue <= terms.promise.share
    if terms.budget is not None and loss.rate > 0:
        endless = np.isinf(weighted(network.weights, sites.everybody(rows).loss))
        if endless.any():
            name = brief(network.names[int(endless.argmax())])
            raise InputError(
                f"loss: {terms.loss} is infinite at site {name} "
                "even if everybody is always paid; lower the rate, or give that site no weight"
            )
    share = terms.promise.share if terms.promise else 1.0
    return Market(sites, rows, network.weights, promised, share)


def report_as(market: Market, stage: str, progress: Progress | None) -> None:
    """From now on, count the sites that are solved under this stage's name."""
    if progress:
        market.sites.on_solved = lambda count: progress(stage, count)


def cheapest_compliant(market: Market) -> Allocation:
    """The least that keeps the promise. The sites that cannot keep it always pay everybody."""
    response = market.at(math.inf)
    choices = response.choices.copy()
    choices[~market.promised] = market.sites.everybody(market.rows[~market.promised])
    return Allocation(choices, response)


def within_budget(market: Market, budget: float, near: Response | None = None) -> Allocation:
    """The least loss for the money. If no price brings spending that low, it is over the budget."""
    poor, rich, best = find_price(market, budget, near)
    return Allocation(spend_leftover(market, budget, poor, rich) if rich else poor.choices, best)


def plainest(market: Market, choices: Choices, budget: float | None) -> Choices:
    """The same plan in plainer rules, wherever that breaks neither the promise nor the budget."""
    plain = market.sites.plainest(market.rows, choices)
    kept = market.promised & (plain.overdue > market.share)
    plain[kept] = choices[kept]
    if budget is not None and market.totals(plain)[0] > budget:
        dearer = plain.payment > choices.payment
        plain[dearer] = choices[dearer]
    return plain


def loss_bound(market: Market, budget: float, response: Response) -> float:
    """A total loss that no plan within the budget can undercut."""
    if response.price == 0:
        return market.totals(market.sites.everybody(market.rows))[1] * (1 - 1e-9)
    return max(response.price * (float(market.floor(response).sum()) - budget), 0.0)


def spending_bound(market: Market, found: Allocation) -> float:
    """A total spending that no plan which keeps the promise can undercut."""
    floors = np.maximum(market.floor(found.response), 0.0)
    return float(np.where(market.promised, floors, found.choices.payment).sum())


def too_small(
    market: Market, budget: float, needed: float, slot_seconds: float | None
) -> InputError:
    """The refusal of a budget. What it takes is rounded up, so that the figure shown is enough."""
    slots, period = (MONTH / slot_seconds, "month") if slot_seconds else (1.0, "slot")
    unit = 10.0 ** min(math.floor(math.log10(needed * slots)) - 5, 0)
    least = f"{math.ceil(needed * slots / unit * (1 + 1e-12)) * unit:.12g}"
    if market.promised.any():
        able = int(market.promised.sum())
        aim = "keep the promise"
        aim += f" at the {able:,} of {len(market):,} sites that can" * (able < len(market))
    else:
        aim = f"give every site a wait of at most {MAX_AGE:,} slots, as this loss needs"
    return InputError(
        f"budget: {budget * slots:.12g}/{period} is too little; it takes {least}/{period} to {aim}"
    )
