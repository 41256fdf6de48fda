"""Draws of the traffic's Markov chain, one path at a time or for many envs at once."""

from bisect import bisect_right
from functools import cached_property

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.core.markov import stationary

_BELOW_ONE = 1 - 1e-12
_SHORTCUTS = 2**16  # about so many cells in the table that spares most draws a search
_FEW = 128  # draws, for which the table saves nothing


class TrafficChain:
    """Row s of the chain lies on [s, s + 1), so a move is a search for s + a uniform draw."""

    def __init__(self, transition: Floats) -> None:
        self._states = len(transition)
        self._start = np.cumsum(stationary(transition))[:-1]
        source, self._targets = np.nonzero(transition)
        below = np.cumsum(transition, axis=1) - transition
        self._floors = below[source, self._targets].clip(0, _BELOW_ONE) + source

    def starts(self, rng: np.random.Generator, count: int) -> Ints:
        """States from the stationary distribution."""
        if self._states == 1:
            return np.zeros(count, np.int64)
        return np.searchsorted(self._start, rng.random(count), side="right")

    def path(self, rng: np.random.Generator, state: int, slots: int) -> list[int]:
        """The state, and those after each of the slots."""
        path = [state]
        if self._states == 1:
            return path * (slots + 1)
        floors, targets = self._lists
        for draw in np.minimum(rng.random(slots), _BELOW_ONE).tolist():
            path.append(targets[bisect_right(floors, path[-1] + draw) - 1])
        return path

    def moved(self, states: Ints, draws: Floats) -> Ints:
        """The state after each of the states, given a uniform draw for each."""
        if len(states) < _FEW:
            return self._searched(states, draws)
        parts, rows = self._shortcuts.shape
        # Quicker than a cast to 64 bits at once.
        cells = (draws * parts).astype(np.int32)
        cells *= rows
        moved: Ints = self._shortcuts.take(cells + states)
        (unsure,) = (moved < 0).nonzero()
        moved[unsure] = self._searched(states[unsure], draws[unsure])
        return moved

    def _searched(self, states: Ints, draws: Floats) -> Ints:
        places = states + np.minimum(draws, _BELOW_ONE)
        targets: Ints = self._targets.take(self._floors[1:].searchsorted(places, "right"))
        return targets

    @cached_property
    def _lists(self) -> tuple[list[float], list[int]]:
        return self._floors.tolist(), self._targets.tolist()

    @cached_property
    def _shortcuts(self) -> Ints:
        """The next state, by equal part of [0, 1) and state; -1 where the exact draw decides."""
        parts = min(512, 1 << (_SHORTCUTS // self._states).bit_length())
        edges = np.tile(np.arange(parts + 1) / parts, (self._states, 1))
        targets = self._searched(np.arange(self._states)[:, None], edges)
        return np.where(targets[:, 1:] == targets[:, :-1], targets[:, 1:], -1).T.copy()
