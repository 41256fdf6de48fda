"""All the steps so far, pooled: one entry for each observation and action that have met.

A run takes a million steps, but a site has only a few hundred such pairs. An entry holds the pair's
mean reward and the share of each next observation. A target that is averaged over those has the
same mean as that of one replayed step, and far less noise. This table is a model of the problem,
which is why `pooled-dqn` and `pooled-ppo` are not DQN and PPO.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csr_array

from hdmap_gym.base.arrays import Floats, Ints

_DECIMALS = 1  # observations that agree this far are pooled, as arrival rates seldom repeat
_LEAST_REACH = 0.006  # in the units of the values


class Pairs(NamedTuple):
    """Some of a pool's entries. `rows` and the columns of `following` index `observations`."""

    observations: NDArray[np.float32]
    rows: Ints
    actions: Ints
    rewards: Floats
    following: Any
    weights: Floats


class ReplayPool:
    """Past `capacity` steps, all the earlier ones fade to make room."""

    pairs: Pairs

    def __init__(self, width: int, actions: int, capacity: int) -> None:
        self._actions, self._capacity = actions, capacity
        self._observations = np.empty((0, width), np.float32)
        self._outcomes = np.empty((3, 0), np.int64)  # action, observation and next observation
        self._counts: Any = np.empty(0)
        self._rewards: Any = np.empty(0)  # their sum, for each outcome

    @property
    def steps(self) -> float:
        return float(self._counts.sum())

    def add(self, before: Any, actions: Ints, rewards: Floats, after: Any) -> Ints:
        """Takes a row for each step, and returns the place in `pairs` of each one's pair."""
        kept = min(1.0, max(self._capacity - len(rewards), 0) / max(self.steps, 1))
        before, after = np.split(self._numbered(np.concatenate([before, after])), 2)
        shape = self._actions, len(self._observations), len(self._observations)
        outcomes = np.concatenate([self._outcomes, [actions, before, after]], axis=1)
        distinct, which = np.unique(np.ravel_multi_index(outcomes, shape), return_inverse=True)
        self._outcomes = np.stack(np.unravel_index(distinct, shape))
        self._counts = np.bincount(which, np.r_[kept * self._counts, np.ones(len(rewards))])
        self._rewards = np.bincount(which, np.r_[kept * self._rewards, rewards])
        _, first, pair = np.unique(distinct // shape[2], return_index=True, return_inverse=True)
        self.pairs = self._paired(first, pair)
        return pair[which[-len(rewards) :]]

    def sample(self, size: int, rng: np.random.Generator) -> Pairs:
        """All pairs if there are at most `size`; else the heavy ones, and a draw of the rest."""
        pairs = self.pairs
        if len(pairs.rows) <= size:
            return pairs
        chances = np.minimum(1, size * pairs.weights)
        edges = chances.cumsum()
        drawn = np.searchsorted(edges, np.arange(rng.random() * min(edges[-1], 1), edges[-1]))
        following = pairs.following[drawn]
        needed, places = np.unique(np.r_[pairs.rows[drawn], following.indices], return_inverse=True)
        rows, columns = places[: len(drawn)], places[len(drawn) :]
        return Pairs(
            pairs.observations[needed],
            rows,
            pairs.actions[drawn],
            pairs.rewards[drawn],
            csr_array((following.data, columns, following.indptr), (len(drawn), len(needed))),
            pairs.weights[drawn] / chances[drawn],
        )

    def _numbered(self, observations: Any) -> Ints:
        """Each observation's row in the table of distinct ones, which grows at its end."""
        known = len(self._observations)
        rows = np.concatenate([self._observations, observations.round(_DECIMALS)], dtype=np.float32)
        table = pd.DataFrame(rows)
        numbers = np.asarray(table.groupby(list(table), sort=False).ngroup(), np.int64)
        self._observations = np.empty((numbers.max() + 1, rows.shape[1]), np.float32)
        self._observations[numbers] = rows
        return numbers[known:]

    def _paired(self, first: Ints, pair: Ints) -> Pairs:
        """`pair` has each outcome's pair, and `first` each pair's first outcome."""
        actions, rows, columns = self._outcomes
        counts = np.bincount(pair, self._counts).clip(min=np.finfo(float).tiny)
        shares = self._counts / counts[pair]
        following = csr_array((shares, (pair, columns)), (len(first), len(self._observations)))
        rewards = np.bincount(pair, self._rewards) / counts
        weights = counts / counts.sum()
        return Pairs(self._observations, rows[first], actions[first], rewards, following, weights)


def nearness(distances: Floats, reach: float) -> Floats:
    """A weight for values that far from the usual ones, which halves at `reach`.

    An old map has a value far from the rest, and errors as large. It must not set a fit.
    """
    return 1 / (1 + (distances / max(reach, _LEAST_REACH)) ** 2)
