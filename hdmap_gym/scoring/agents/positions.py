"""Every position in which an env can show itself to an agent, in a fixed order.

A position is all that an observation is made from, as `Dynamics` and `CityDynamics` define it.
"""

import math
from typing import Any

import numpy as np

from hdmap_gym.base.arrays import Ints
from hdmap_gym.core.city import City
from hdmap_gym.core.city_actions import joint_ages, state_of

_PAST_MAX_AGE = np.unique(np.geomspace(1, 20_000, 24).astype(np.int64))


class SitePositions:
    """By age, then traffic state, then what hidden traffic shows of the last slot."""

    def __init__(self, dynamics: Any) -> None:
        self._actions = dynamics.problem.action_count if dynamics.hidden else 1
        masks = np.arange(self._actions)
        # Only who was recruited can come.
        self.recruited, self.arrived = np.nonzero((masks[:, None] & masks) == masks)
        self.shape = (dynamics.max_age, dynamics.states, len(self.recruited))
        self.count = math.prod(self.shape)

    def at(self, numbers: Ints) -> Ints:
        index, states, last = np.unravel_index(numbers, self.shape)
        return np.stack([index + 1, states, self.recruited[last], self.arrived[last]], axis=1)

    def number_of(self, positions: Ints) -> Ints:
        ages, states, recruited, arrived = positions.T
        keys = self.recruited * self._actions + self.arrived
        last = keys.searchsorted(recruited * self._actions + arrived)
        return np.asarray(
            ((np.minimum(ages, self.shape[0]) - 1) * self.shape[1] + states) * self.shape[2] + last
        )

    def past_the_last(self) -> Ints:
        """Some positions older than `max_age`, which a wrapper can tell by the true age."""
        turns = np.arange(len(_PAST_MAX_AGE))
        positions = self.at(self.count - 1 - turns % (self.count // self.shape[0]))
        positions[:, 0] += _PAST_MAX_AGE
        return positions

    def sample(self, count: int) -> Ints:
        return self.at(np.linspace(0, self.count - 1, count).astype(np.int64))


class CityPositions:
    """The joint states, in lexicographic order. Only a small city's can be numbered."""

    def __init__(self, dynamics: Any) -> None:
        self._city: City = dynamics.problem
        self.count = self._city.joint_states

    def at(self, numbers: Ints) -> Ints:
        shape = (self._city.max_age,) * len(self._city.sites)
        return np.stack(np.unravel_index(numbers, shape), axis=1) + 1

    def number_of(self, positions: Ints) -> Ints:
        return state_of(positions, self._city.max_age)

    def past_the_last(self) -> Ints:
        """A city's ages stop, so the last will do."""
        return joint_ages(self._city, self.count - 1)

    def sample(self, count: int) -> Ints:
        shape = (count, len(self._city.sites))
        return np.random.default_rng(0).integers(1, self._city.max_age + 1, shape)


Positions = SitePositions | CityPositions


def positions_of(dynamics: Any) -> Positions:
    return (CityPositions if isinstance(dynamics.problem, City) else SitePositions)(dynamics)
