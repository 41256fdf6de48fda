"""What several learners make of how often they have met something."""

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints

_FEW = 10.0  # added to counts, so that no lone step takes over


def rarity_weights(counts: Floats, power: float) -> Floats:
    """The weight of one step, where that many are like it."""
    return np.asarray((counts + _FEW) ** -power)


def oldest_met(counts: Floats | Ints, visits: int) -> Ints:
    """From steps by site and age, each site's oldest age that `visits` steps were at or past."""
    return np.asarray((counts[:, ::-1].cumsum(axis=1) >= visits).sum(axis=1))
