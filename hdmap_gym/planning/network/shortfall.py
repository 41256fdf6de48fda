"""Sites that cannot keep a promise even if everybody is always paid, and what it would take."""

from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.planning.network.fleets import log_of_missing
from hdmap_gym.planning.network.sites import Sites

_MOST_DOUBLINGS = 60.0


class Shortfall(NamedTuple):
    """What each such site lacks.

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
