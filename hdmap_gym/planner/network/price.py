"""The price on money at which the sites together spend a budget, and what they choose at it.

At a price p, a site minimises weight * loss + p * payment. In money, its loss is then worth
weight / p. A promise adds one more multiplier for each site that would break it: its urgency. A
site that cannot keep the promise has no choice: it always pays everybody, whatever the price.

For any p, the sum of those minima, less p * budget, is a lower bound on every plan. Spending falls
as the price rises. `find_price` keeps a `rich` response that overspends and a `poor` one that does
not, until a mix of the two is as good as the bound. `spend_leftover` then goes from the poor one
toward the rich, without ever passing the budget.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.kinds.site.sites import OVERDUE, Choices, Sites, weighted
from hdmap_gym.kinds.site.solvers.hull import SLOPE
from hdmap_gym.planner.multipliers import (
    Goal,
    find_multipliers,
    least_loss_within,
    search_between,
)

LEAST_WORTH, _MOST_WORTH = 1e-250, 1e100  # at an infinite price, and at a price of 0

_MOST_STEPS, _MOST_ROUNDS = 200, 30  # of the price, and of spending what it leaves over
_LONGEST_STEP = 50.0  # in the logarithm of the price
_LARGE_TOLERANCE = 1e-7  # where a pass over the sites takes seconds


class Response(NamedTuple):
    """The sites' choices at a price, with their total spending and total weighted loss."""

    price: float
    choices: Choices
    urgency: Floats
    spending: float
    loss: float

    def value(self, budget: float) -> float:
        """The bound that this price puts on the loss for that budget, before it is certified."""
        return self.loss + self.price * (self.spending - budget)


@dataclass(frozen=True, eq=False)
class Market:
    """Some `rows` of the sites. Each must keep within its limit, unless that is `impossible`."""

    sites: Sites
    rows: Ints
    weights: Floats
    limits: Floats
    impossible: Mask

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def promised(self) -> Mask:
        """The sites that a limit binds."""
        return (self.limits < np.inf) & ~self.impossible

    def without_promise(self) -> "Market":
        return replace(
            self, limits=np.full(len(self), np.inf), impossible=np.zeros(len(self), bool)
        )

    def sample(self, size: int) -> tuple["Market", Ints]:
        """Some sites, spread evenly over the weights and the same every time; and their places."""
        if len(self) <= size:
            return self, np.arange(len(self))
        order = np.random.default_rng(0).permutation(len(self))
        if self.weights.min() < self.weights.max():
            order = order[np.argsort(self.weights[order])]
        places = np.sort(order[(np.arange(size) * 2 + 1) * len(self) // (2 * size)])
        fields = ("rows", "weights", "limits", "impossible")
        return replace(self, **{name: getattr(self, name)[places] for name in fields}), places

    def worth_at(self, price: float) -> Floats:
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            worth = np.clip(self.weights / price, LEAST_WORTH, _MOST_WORTH)
        return np.where(self.weights > 0, worth, 0.0)

    def at(self, price: float, near: Response | None = None, only: Ints | None = None) -> Response:
        """The response to a price. Given `only`, all other sites keep their choices in `near`."""
        worth = self.worth_at(price)
        if near is None or only is None or len(only) > 0.8 * len(self):
            everywhere = np.arange(len(self))
            choices, urgency = self._choose(everywhere, worth, near.choices if near else None)
        else:
            choices, urgency = near.choices.copy(), near.urgency.copy()
            choices[only], urgency[only] = self._choose(only, worth[only], near.choices[only])
        return Response(price, choices, urgency, *self.totals(choices))

    def totals(self, choices: Choices) -> tuple[float, float]:
        return float(choices.payment.sum()), float(weighted(self.weights, choices.loss).sum())

    def floor(self, response: Response) -> Floats:
        """For each site, a lower bound on payment + worth * loss while the promise is kept."""
        worth, urgency = self.worth_at(response.price), response.urgency
        worth[worth == LEAST_WORTH] = 0.0
        floors = self.sites.floor(self.rows, worth, urgency, response.choices)
        bound = response.choices.payment + weighted(worth, response.choices.loss)
        return np.where(
            self.impossible, bound * (1 - 1e-7), floors - weighted(urgency, self.limits)
        )

    def _choose(self, places: Ints, worth: Floats, near: Choices | None) -> tuple[Choices, Floats]:
        rows, urgency, limits = self.rows[places], np.zeros(len(places)), self.limits[places]
        worth = np.where((limits < np.inf) & (worth == LEAST_WORTH), 0.0, worth)
        choices, impossible = self.sites.best(rows, worth, urgency, near), self.impossible[places]
        if impossible.any():
            choices[impossible] = self.sites.everybody(rows[impossible])
        if (late := np.flatnonzero((choices.overdue > limits) & ~impossible)).size:
            choices[late], urgency[late] = self._keep_promise(
                self.sites, rows[late], worth[late], limits[late], choices[late]
            )
        return choices, urgency

    def _keep_promise(
        self, sites: Sites, rows: Ints, worth: Floats, limits: Floats, misses: Choices
    ) -> tuple[Choices, Floats]:
        """Where the best policies break the promise: the best that keep it, and the urgency."""

        def cost(places: Ints, choices: Choices) -> Floats:
            return choices.payment + weighted(worth[places], choices.loss)

        def respond(places: Ints, urgency: Floats, near: Choices) -> Choices:
            return sites.best(rows[places], worth[places], urgency, near)

        goal, meets, near = Goal(cost, OVERDUE, limits), sites.everybody(rows), None
        if sites.rough:
            unbound = sites.rough.best(rows, worth, np.zeros(len(rows)), None)
            near = self._keep_promise(sites.rough, rows, worth, limits, unbound)[1]
            near[unbound.overdue <= limits] = 0.0
        urgency = find_multipliers(goal, respond, meets, misses, sites.tolerance, near=near)
        return search_between(goal, sites, rows, meets, misses), urgency


class Bracket(NamedTuple):
    """`best` gives the highest bound. `rich` is None if no price is low enough to overspend."""

    poor: Response
    rich: Response | None
    best: Response


def find_price(market: Market, budget: float, near: Response | None = None) -> Bracket:
    """Responses on both sides of the budget. If every price overspends, so does `poor`."""
    price, elasticity = _first_guess(market, budget, near)
    poor, rich = _enclose(market, budget, price, elasticity, near)
    if rich is None or poor.spending > budget:
        return Bracket(poor, None, poor)
    tolerance = market.sites.tolerance
    if len(market) > market.sites.sample_size:
        tolerance = max(tolerance, _LARGE_TOLERANCE)
    finite = [end for end in (poor, rich) if 0 < end.price < math.inf and end.loss < math.inf]
    best = max(finite or [rich], key=lambda end: end.value(budget))
    for step in range(_MOST_STEPS):
        tie = (poor.loss - rich.loss) / (rich.spending - poor.spending)
        mixed = rich.loss + tie * (rich.spending - budget)
        if not (mixed - best.value(budget) > tolerance * mixed or math.isinf(poor.loss)):
            break
        # The secant is quick where spending is smooth, and the tie ends the search where it jumps.
        price = tie if step % 3 == 2 else _secant(poor, rich, budget) or tie
        if math.isinf(price):
            price = min(rich.price * 1e3, math.sqrt(rich.price) * math.sqrt(poor.price))
        if not rich.price < price < poor.price:
            break
        nearer = poor if budget - poor.spending < rich.spending - budget else rich
        trial = market.at(price, nearer, _in_doubt(poor, rich))
        best = max(best, trial, key=lambda one: one.value(budget) if one.loss < math.inf else 0)
        poor, rich = (trial, rich) if trial.spending <= budget else (poor, trial)
    return Bracket(poor, rich, best)


def _in_doubt(poor: Response, rich: Response) -> Ints:
    """The sites that may choose otherwise at a price between the two.

    A policy that is best at both prices is best between them, unless a promise binds it.
    """
    differ = (poor.choices.figures[:, :2] != rich.choices.figures[:, :2]).any(axis=1)
    return np.flatnonzero(differ | (poor.urgency > 0))


def _first_guess(market: Market, budget: float, near: Response | None) -> tuple[float, float]:
    """A price, and by how many percent spending falls for each percent that it rises."""
    sites = market.sites
    elasticity = 1 / len(sites.loss.step)  # 1 / (k + 1) under the k-th power, where waits are long
    if near and 0 < near.price < math.inf and near.spending > 0 and budget > 0:
        return near.price * (near.spending / budget) ** (1 / elasticity), elasticity
    rough, _ = market.sample(sites.sample_size)
    if sites.rough is not None:
        rough = replace(market, sites=sites.rough, limits=np.full(len(market), np.inf))
    if rough is not market:
        price = find_price(rough, budget * len(rough) / len(market)).best.price
    else:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            updates = budget / sites.hulls[market.rows, 0, 1, SLOPE].sum()
            wait = np.nan_to_num(1 / updates, nan=1.0).clip(1, MAX_AGE)
            price = float(weighted(market.weights.sum(), sites.loss(wait)) / np.float64(budget))
    return (price if 1e-200 < price < 1e200 else float(market.weights.max()) or 1.0), elasticity


def _enclose(
    market: Market, budget: float, price: float, elasticity: float, near: Response | None
) -> tuple[Response, Response | None]:
    """Step away from the guess until spending crosses the budget; at last, step all the way."""
    last = market.at(price, near)
    over = last.spending > budget
    for boldness in (1.25, 3.0, 10.0, math.inf):
        miss = abs(math.log(last.spending / budget)) if last.spending > 0 < budget else 1.0
        step = boldness * max(miss / elasticity, 1e-4 * boldness**2)
        factor = math.exp(step) if step < _LONGEST_STEP else math.inf
        trial = market.at(last.price * factor if over else last.price / factor, last)
        if (trial.spending > budget) != over:
            return (trial, last) if over else (last, trial)
        last = trial
        if math.isinf(factor):
            break
    return last, None


def _secant(poor: Response, rich: Response, budget: float) -> float | None:
    """Where a straight line through the logarithms meets the budget, if that is between them."""
    if not (poor.spending > 0 and rich.price > 0 and poor.price < math.inf):
        return None
    part = math.log(rich.spending / budget) / math.log(rich.spending / poor.spending)
    price = rich.price * (poor.price / rich.price) ** part
    return price if rich.price < price < poor.price else None


def spend_leftover(market: Market, budget: float, poor: Response, rich: Response) -> Choices:
    """Sites that tie at the price step up one by one, and the first that does not fit goes part of
    its way. What is left then buys single slots off single thresholds, the best value first.
    """
    basket, tolerance = _Basket(market, budget, poor.choices.copy()), market.sites.tolerance
    tied = _in_doubt(poor, rich)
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
        wanted &= (offers.overdue <= market.limits[places]) & ~market.impossible[places]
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
