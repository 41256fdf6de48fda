"""How long a good policy waits, roughly, from what a learner may know: beta and the loss."""

from bisect import bisect_left
from statistics import fmean
from typing import Any

from hdmap_gym.base.limits import DEFAULT_MAX_AGE, MAX_AGE
from hdmap_gym.core.loss import SQUARE, loss_of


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
