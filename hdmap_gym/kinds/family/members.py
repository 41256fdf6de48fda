"""A family's members as numbers, and how the figures of each follow from its number.

The training members are 0, 1, 2, ... and the test members -1, -2, ... A member's figures are a row:
beta, and then each type's arrival, quality and cost.

A range is cut into 65,536 cells, and a hash of the number picks one for each figure. Training
members get the even cells and test members the odd ones, so no member is both. Only whole numbers
and correctly rounded operations are used, and no random generator, logarithm or power. A member is
therefore the same to the last bit on every machine.

>>> ranges = Ranges([(0.01, 1.0)], [True], seed=0)
>>> ranges.figures(np.array([0, 1, -1])).round(3).tolist()
[[0.019], [0.145], [0.035]]
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints

Range = tuple[float, float]

UNLIMITED = 2**53  # training members; a float, and so JSON, holds each of their numbers

_BITS = 16


def held_out(count: int) -> Ints:
    """The numbers of that many test members."""
    return -1 - np.arange(count)


class Ranges:
    """Members whose figures are drawn: each from its range, log-uniformly or else uniformly."""

    def __init__(self, ranges: Sequence[Range], logarithmic: Sequence[bool], seed: int) -> None:
        self._cells = list(map(_cells, ranges, logarithmic))
        self._key = _mixed(np.array([seed], np.uint64))
        self.low, self.high = np.array(ranges).T

    @property
    def are_apart(self) -> bool:
        """Whether some range is wide enough for its cells to differ."""
        return any((cells[1:] > cells[:-1]).all() for cells in self._cells)

    def figures(self, numbers: Ints) -> Floats:
        keys, odd = _mixed(self._key + numbers.astype(np.uint64)), numbers < 0
        rows = np.empty((len(numbers), len(self._cells)))
        for column, cells in enumerate(self._cells):
            keys = _mixed(keys)
            rows[:, column] = cells[2 * (keys >> np.uint64(65 - _BITS)).astype(np.int64) + odd]
        return rows


class Listed:
    """Members whose figures are given, as rows."""

    def __init__(self, training: Floats, test: Floats) -> None:
        self._rows = np.concatenate([training, test[::-1]])
        self.low, self.high = training.min(axis=0), training.max(axis=0)

    def figures(self, numbers: Ints) -> Floats:
        return self._rows[numbers]


@lru_cache(maxsize=32)
def _cells(span: Range, logarithmic: bool) -> Floats:
    """The middle of each cell. They are shared: do not change them."""
    low, high = span
    if not logarithmic or low == high:
        return low + (high - low) * ((np.arange(1 << _BITS) + 0.5) / (1 << _BITS))
    cells, step = np.array([low]), high / low
    for _ in range(_BITS):  # each round halves every cell
        step = math.sqrt(step)
        cells = np.stack([cells, cells * step], axis=1).ravel()
    return np.asarray(np.minimum(cells * math.sqrt(step), high))


def _mixed(keys: NDArray[np.uint64]) -> NDArray[Any]:
    """One step of SplitMix64 (Steele, Lea and Flood, 2014), whose sums and products wrap."""
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))
