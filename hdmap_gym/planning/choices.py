"""A threshold policy for each of some sites, with its exact figures."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.solvers.moments import NEVER

PAYMENT, LOSS, AGE, OVERDUE = range(4)


@dataclass(frozen=True, eq=False)
class Choices:
    """Indexing selects or replaces sites, as with an array.

    Attributes:
        firsts: Shape (sites, states, vertices): the age from which each vertex of the state's
            hull, or a later one, is taken; `NEVER` if it is not.
        figures: Shape (sites, 4): the long-run means of the payment, the loss and the age, and the
            share of time for which the map is overdue.
    """

    firsts: Ints
    figures: Floats

    def __len__(self) -> int:
        return len(self.figures)

    def __getitem__(self, sites: Ints | Mask | slice) -> "Choices":
        if isinstance(sites, slice) or sites.dtype == bool:
            return Choices(self.firsts[sites], self.figures[sites])
        return Choices(self.firsts.take(sites, 0), self.figures.take(sites, 0))  # twice as quick

    def __setitem__(self, sites: Ints | Mask, other: "Choices") -> None:
        self.firsts[sites], self.figures[sites] = other.firsts, other.figures

    def copy(self) -> "Choices":
        return Choices(self.firsts.copy(), self.figures.copy())

    @property
    def payment(self) -> Floats:
        return self.figures[:, PAYMENT]

    @property
    def loss(self) -> Floats:
        return self.figures[:, LOSS]

    @property
    def age(self) -> Floats:
        return self.figures[:, AGE]

    @property
    def overdue(self) -> Floats:
        return self.figures[:, OVERDUE]

    def harm(self, worth: Floats, urgency: Floats) -> Floats:
        """The loss and the overdue share in money, at these multipliers."""
        return weighted(worth, self.loss) + urgency * self.overdue


class Measurable(Protocol):
    """Sites at which any threshold policy can be measured."""

    tolerance: float  # a relative gain that is not worth searching for

    def measure(self, rows: Ints, firsts: Ints) -> Choices: ...


def weighted(weights: ArrayLike, losses: Floats) -> Floats:
    """Weights times losses, where a weight of 0 gives 0 even if the loss is infinite."""
    with np.errstate(over="ignore"):
        return np.asarray(weights * np.where(np.asarray(weights) > 0, losses, 0.0))


def blend(one: Ints, other: Ints, part: Floats) -> Ints:
    """For each site, the thresholds that lie `part` of the way from `one` to `other`.

    They move evenly in 1 / age, as spending roughly does, which puts "never" within reach. Each
    state rounds at another point, so that states with the same thresholds step one by one.
    """
    part = part[:, None, None]
    rounding = (np.arange(one.shape[1])[:, None] + 0.5) / one.shape[1]
    ages = np.floor(1 / ((1 - part) / one + part / other) + rounding)
    return np.where(ages > MAX_AGE, NEVER, np.minimum(ages, MAX_AGE).astype(np.int64))
