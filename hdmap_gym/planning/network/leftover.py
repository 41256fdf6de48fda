"""Spending what the price leaves over, without ever passing the budget.

Sites that tie at the price step up one by one. The first whose whole step does not fit takes part
of it. What is left then buys single slots off single thresholds, the best value first.
"""

import numpy as np

from hdmap_gym.base.arrays import Ints
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.planning.choices import Choices, weighted
from hdmap_gym.planning.multipliers import least_loss_within, search_between
from hdmap_gym.planning.network.market import Market, Response
from hdmap_gym.planning.network.price import in_doubt

_MOST_ROUNDS = 30


def spend_leftover(market: Market, budget: float, poor: Response, rich: Response) -> Choices:
    basket, tolerance = _Basket(market, budget, poor.choices.copy()), market.sites.tolerance
    tied = in_doubt(poor, rich)
    too_dear = basket.take(tied, rich.choices[tied], skipping=False)
    if too_dear.size:
        marginal = too_dear[:1]
        basket.take(marginal, _part_of_step(basket, marginal, rich.choices[marginal]))
        basket.take(too_dear, rich.choices[too_dear])
    _, places = market.sample(market.sites.sample_size)
    for _ in range(_MOST_ROUNDS):
        spending, loss = market.totals(basket.held)
        if rich.price * (budget - spending) <= tolerance * loss and rich.price > 0:
            break
        basket.take(*_single_steps(basket, places))
        if not market.totals(basket.held)[1] < loss * (1 - tolerance):
            break
    return basket.held


class _Basket:
    """The choices `held` so far, which together never cost more than the budget."""

    def __init__(self, market: Market, budget: float, held: Choices) -> None:
        self.market, self.budget, self.held = market, budget, held

    @property
    def left(self) -> float:
        return self.budget - float(self.held.payment.sum())

    def take(self, places: Ints, offers: Choices, skipping: bool = True) -> Ints:
        """Take the offers of best value that fit, one to a site. Returns the places still wanted.

        Without `skipping`, stop at the first that does not fit.
        """
        market, before = self.market, self.held[places]
        extra = offers.payment - before.payment
        with np.errstate(divide="ignore", invalid="ignore"):
            gain = weighted(market.weights[places], before.loss - offers.loss)
            value = gain / np.maximum(extra, 0.0)
            wanted = gain > 1e-14 * weighted(market.weights[places], offers.loss)  # past rounding
        wanted &= ~(market.promised[places] & (offers.overdue > market.share))
        order = np.flatnonzero(wanted & ((extra <= self.left) | (not skipping)))
        order = order[np.argsort(-value[order], kind="stable")]
        order = order[np.sort(np.unique(places[order], return_index=True)[1])]
        count = int(np.argmin(np.append(extra[order].cumsum() <= self.left, False)))
        self.held[places[order[:count]]] = offers[order[:count]]
        while self.left < 0:  # by rounding alone
            count -= 1
            self.held[places[order[count : count + 1]]] = before[order[count : count + 1]]
        return places[order[count:]]


def _part_of_step(basket: _Basket, place: Ints, richer: Choices) -> Choices:
    """The best policy on the way to a `richer` one that the money left can pay for."""
    market, held = basket.market, basket.held[place]
    goal = least_loss_within(float(held.payment[0]) + basket.left)
    return search_between(goal, market.sites, market.rows[place], held, richer)


def _single_steps(basket: _Basket, places: Ints) -> tuple[Ints, Choices]:
    """Each site's policy with one vertex taken a slot sooner, for each vertex that it takes."""
    firsts, offers, owners = basket.held.firsts[places], [], []
    for vertex in range(1, firsts.shape[2]):
        movable = (firsts[:, :, vertex] > 1) & (firsts[:, :, vertex] <= MAX_AGE)
        sooner = firsts.copy()
        sooner[:, :, vertex] -= movable
        sooner[:, :, :vertex] = np.minimum(sooner[:, :, :vertex], sooner[:, :, vertex, None])
        offers.append(sooner[movable.any(axis=1)])
        owners.append(places[movable.any(axis=1)])
    market, owner = basket.market, np.concatenate(owners)
    return owner, market.sites.measure(market.rows[owner], np.concatenate(offers))
