"""What the sites choose at a price on money, each keeping the promise if it can.

At a price p, a site minimises weight * loss + p * payment. In money, its loss is then worth
weight / p. A promise adds one more multiplier for each site that would break it: its urgency.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.planning.choices import OVERDUE, Choices, weighted
from hdmap_gym.planning.multipliers import Goal, find_multipliers, search_between
from hdmap_gym.planning.network.sites import Sites

LEAST_WORTH, _MOST_WORTH = 1e-250, 1e100  # at an infinite price, and at a price of 0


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
    """Some `rows` of the sites. Those that are `promised` may be overdue for at most `share`."""

    sites: Sites
    rows: Ints
    weights: Floats
    promised: Mask
    share: float

    def __len__(self) -> int:
        return len(self.rows)

    def sample(self, size: int) -> tuple["Market", Ints]:
        """Some sites, spread evenly over the weights and the same every time; and their places."""
        if len(self) <= size:
            return self, np.arange(len(self))
        order = np.random.default_rng(0).permutation(len(self))
        if self.weights.min() < self.weights.max():
            order = order[np.argsort(self.weights[order])]
        places = np.sort(order[(np.arange(size) * 2 + 1) * len(self) // (2 * size)])
        parts = {name: getattr(self, name)[places] for name in ("rows", "weights", "promised")}
        return replace(self, **parts), places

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
        return self.sites.floor(self.rows, worth, urgency, response.choices) - urgency * self.share

    def _choose(self, places: Ints, worth: Floats, near: Choices | None) -> tuple[Choices, Floats]:
        rows, urgency = self.rows[places], np.zeros(len(places))
        choices = self.sites.best(rows, worth, urgency, near)
        late = np.flatnonzero(self.promised[places] & (choices.overdue > self.share))
        if late.size:
            choices[late], urgency[late] = self._keep_promise(
                rows[late], worth[late], choices[late]
            )
        return choices, urgency

    def _keep_promise(self, rows: Ints, worth: Floats, misses: Choices) -> tuple[Choices, Floats]:
        """Where the best policies break the promise: the best that keep it, and the urgency."""

        def cost(places: Ints, choices: Choices) -> Floats:
            return choices.payment + weighted(worth[places], choices.loss)

        def respond(places: Ints, urgency: Floats, near: Choices) -> Choices:
            return self.sites.best(rows[places], worth[places], urgency, near)

        worth = np.where(worth > LEAST_WORTH, worth, 0.0)
        goal, meets = Goal(cost, OVERDUE, self.share), self.sites.everybody(rows)
        urgency = find_multipliers(goal, respond, meets, misses, self.sites.tolerance)
        return search_between(goal, self.sites, rows, meets, misses), urgency
