"""How much the learners trust what they have met, by how often and how far out they met it."""

from bisect import bisect_left
from statistics import fmean
from typing import Any

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.limits import DEFAULT_MAX_AGE, MAX_AGE
from hdmap_gym.kinds.site.loss import SQUARE, loss_of

_FEW = 10.0  # added to counts, so that no lone step takes over
_LEAST_REACH = 0.006  # in the units of the values


def rarity_weights(counts: Floats, power: float) -> Floats:
    """The weight of one step, where that many are like it."""
    return np.asarray((counts + _FEW) ** -power)


def nearness(distances: Floats, reach: float) -> Floats:
    """A weight for values that far from the usual ones, which halves at `reach`.

    An old map has a value far from the rest, and errors as large. It must not set a fit.
    """
    return 1 / (1 + (distances / max(reach, _LEAST_REACH)) ** 2)


def oldest_met(counts: Floats | Ints, visits: int) -> Ints:
    """From steps by site and age, each site's oldest age that `visits` steps were at or past."""
    return np.asarray((counts[:, ::-1].cumsum(axis=1) >= visits).sum(axis=1))


# How long a good policy waits, roughly, from what a learner may know: beta and the loss.


def typical_wait(beta: Any, loss: Any = SQUARE) -> float:
    """The age w at which beta * w * loss(w) reaches 1, the order of one update's price.

    In a city, where `beta` and `loss` are tuples, it is the mean over the sites.
    """
    if isinstance(beta, tuple):
        return fmean(map(typical_wait, beta, loss))
    if loss == SQUARE:
        return float(beta ** (-1 / 3))
    at = loss_of(loss)
    wait = bisect_left(range(MAX_AGE), 1, key=lambda age: beta * age * float(at(max(age, 1))))
    return float(wait if wait < MAX_AGE else DEFAULT_MAX_AGE)
