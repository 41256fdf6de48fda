"""From a network and its terms to each site's choice: for a budget, a promise or both."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import MAX_AGE, check_listable
from hdmap_gym.base.units import MONTH
from hdmap_gym.kinds.site.loss import loss_of
from hdmap_gym.kinds.site.sites import Choices, weighted
from hdmap_gym.planner.network.network import Network
from hdmap_gym.planner.network.price import Market, Response, find_price, spend_leftover
from hdmap_gym.planner.network.rules import sites_of
from hdmap_gym.planner.network.terms import SiteTerms, Terms, with_currency

Progress = Callable[[str, int], None]  # what is being done, and how many more sites it has solved


class Allocation(NamedTuple):
    """The plan's choices, and the sites' `response` to the price that gives its lower bound."""

    choices: Choices
    response: Response


def open_market(network: Network, terms: SiteTerms, has_budget: bool) -> Market:
    """The sites, ready to be priced."""
    check_listable(len(network.types), "a plan")
    sites, rows = sites_of(network, terms), np.arange(len(network))
    impossible = np.zeros(len(network), bool)
    steep = has_budget and any(loss_of(one).rate > 0 for one in terms.losses)
    if steep or terms.promised.any():
        best = sites.everybody(rows)
        impossible = best.overdue > terms.shares
        if steep and (endless := np.isinf(weighted(network.weights, best.loss))).any():
            site = int(endless.argmax())
            raise InputError(
                f"loss: {terms.losses[terms.loss_codes[site]]} is infinite at site "
                f"{brief(network.names[site])} even if everybody is always paid; lower the rate, "
                "or give that site no weight"
            )
    return Market(sites, rows, network.weights, terms.shares, impossible)


def report_as(market: Market, stage: str, progress: Progress | None) -> None:
    """From now on, count the sites that are solved under this stage's name."""
    if progress:
        market.sites.on_solved = lambda count: progress(stage, count)


def cheapest_compliant(market: Market) -> Allocation:
    """The least that keeps the promise, or comes as near to it as can be."""
    response = market.at(math.inf)
    return Allocation(response.choices, response)


def within_budget(market: Market, budget: float, near: Response | None = None) -> Allocation:
    """The least loss for the money. If no price brings spending that low, it is over the budget."""
    poor, rich, best = find_price(market, budget, near)
    return Allocation(spend_leftover(market, budget, poor, rich) if rich else poor.choices, best)


def least_needed(market: Market, found: Allocation) -> float:
    """The budget that a plan needs: what it spends, and no less than the promise alone does.

    Whole slots may let some price undercut the promise alone a little, and then there would be no
    one least budget. That can happen only where the promise decides most of the spending.
    """
    spending, bound = market.totals(found.choices)[0], found.response.urgency > 0
    if found.choices.payment[bound | market.impossible].sum() <= spending / 2:
        return spending
    return max(spending, market.at(math.inf).spending)


def plainest(market: Market, choices: Choices, budget: float | None) -> Choices:
    """The same plan in plainer rules, wherever that breaks neither the promise nor the budget."""
    plain = market.sites.plainest(market.rows, choices)
    kept = market.impossible | (plain.overdue > market.limits)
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


def spending_bound(market: Market, response: Response) -> float:
    """A total spending that no plan which keeps the promise can undercut."""
    floors = np.maximum(market.floor(response), 0.0)
    return float(np.where(market.impossible, response.choices.payment, floors).sum())


def too_small(
    market: Market, terms: Terms, needed: float, slot_seconds: float | None
) -> InputError:
    """The refusal of a budget. What it takes is rounded up, so that the figure shown is enough."""
    slots, period = (MONTH / slot_seconds, "month") if slot_seconds else (1.0, "slot")
    unit = 10.0 ** min(math.floor(math.log10(needed * slots)) - 5, 0)
    least = f"{math.ceil(needed * slots / unit * (1 + 1e-12)) * unit:.12g}"
    aim = f"give every site a wait of at most {MAX_AGE:,} slots, as this loss needs"
    if terms.has_promise:
        able, unable = int(market.promised.sum()), int(market.impossible.sum())
        aim = "keep the promise"
        if unable:
            aim += f" at the {able:,} of {able + unable:,} sites that can"
            aim += ", and come as near as can be at the rest"
    if terms.confidence:
        aim += f", in {100 * terms.confidence:g}% of months"
    given, takes = (
        f"{with_currency(amount, terms.currency)}/{period}"
        for amount in (f"{(terms.budget or 0) * slots:.12g}", least)
    )
    return InputError(f"budget: {given} is too little; it takes {takes} to {aim}")
