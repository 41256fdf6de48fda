"""How much the learners trust what they have met, by how often and how far out they met it."""

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints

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
