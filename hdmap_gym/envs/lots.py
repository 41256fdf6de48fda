"""Who is served in a city when more sites ask than the cap allows."""

from functools import lru_cache
from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Mask
from hdmap_gym.core.model import members

_FEW_SITES = 6  # up to here every outcome is listed, since NumPy is slow on many short rows


class Lots:
    """Draws lots from a generator of its own, so that the actions never change the traffic."""

    def __init__(self) -> None:
        self._traffic: np.random.Generator | None = None

    def winners(self, asking: Mask, cap: int, traffic: np.random.Generator) -> Mask:
        """At most `cap` of the sites that ask, each as likely, for shape (copies, sites)."""
        if traffic is not self._traffic:  # the env was seeded anew
            self._traffic, self._rng = traffic, traffic.spawn(1)[0]
        copies, sites = asking.shape
        if sites > _FEW_SITES:
            return _highest(self._rng.random(asking.shape), asking, cap)
        outcomes, orders, first_rows = _every_outcome(sites, cap)
        rows = (self._rng.random(int(copies)) * orders).astype(np.int32)
        rows += (asking.astype(np.float32) @ first_rows).astype(np.int32)
        return np.asarray(outcomes.take(rows, axis=0))


def _highest(lots: NDArray[Any], asking: Mask, cap: int) -> Mask:
    lots = lots * asking.astype(float)
    return np.asarray(lots > np.sort(lots)[..., -cap - 1, None])


@lru_cache(maxsize=16)
def _every_outcome(sites: int, cap: int) -> tuple[Mask, int, NDArray[np.float32]]:
    """A table of who is served, with a row for each set that asks and each order of the sites.

    Also the number of orders, and how far down the table each site moves the row by asking.
    """
    orders = np.array(list(permutations(range(1, sites + 1))))
    outcomes = _highest(orders, members(range(1 << sites), sites)[:, None], cap)
    offsets = (len(orders) << np.arange(sites)).astype(np.float32)
    return outcomes.reshape(-1, sites), len(orders), offsets
