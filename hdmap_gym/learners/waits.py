"""How long a good policy waits, roughly, and up to which age a learner has seen enough."""

from bisect import bisect_left
from statistics import fmean
from typing import Any

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.limits import DEFAULT_MAX_AGE, MAX_AGE
from hdmap_gym.kinds.site.loss import SQUARE, loss_of


def typical_wait(beta: Any, loss: Any = SQUARE) -> float:
    """The age w at which beta * w * loss(w) reaches 1, the order of one update's price.

    In a city, where `beta` and `loss` are tuples, it is the mean over the sites. Where beta is
    not told, it is 1.
    """
    if beta is None:
        return 1.0
    if isinstance(beta, tuple):
        return fmean(map(typical_wait, beta, loss))
    if loss == SQUARE:
        return float(beta ** (-1 / 3))
    at = loss_of(loss)
    wait = bisect_left(range(MAX_AGE), 1, key=lambda age: beta * age * float(at(max(age, 1))))
    return float(wait if wait < MAX_AGE else DEFAULT_MAX_AGE)


def oldest_met(counts: Floats | Ints, visits: int) -> Ints:
    """From steps by site and age, each site's oldest age that `visits` steps were at or past."""
    return np.asarray((counts[:, ::-1].cumsum(axis=1) >= visits).sum(axis=1))
