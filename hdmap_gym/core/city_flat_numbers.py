"""From an action for each site to the number that a flat env knows that joint action by."""

from functools import lru_cache

import numpy as np

from hdmap_gym.base.arrays import Ints
from hdmap_gym.core.city_actions import actions_within_cap


def flat_numbers(actions: Ints, cap: int, types: int) -> Ints:
    """For joint actions within the cap, of shape (rows, sites)."""
    numbers = _numbers(actions.shape[1], cap, 1 << types)
    return np.array([numbers[tuple(row)] for row in actions.tolist()])


@lru_cache(maxsize=8)
def _numbers(sites: int, cap: int, actions: int) -> dict[tuple[int, ...], int]:
    rows = actions_within_cap(sites, cap, actions).tolist()
    return {tuple(row): number for number, row in enumerate(rows)}
