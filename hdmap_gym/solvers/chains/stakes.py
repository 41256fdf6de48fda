"""What failing to update costs under a given policy, if each slot is credited with a gain.

    w(d, s) = pay + fail * stake(d, s) - gains(s),    stake(d, .) = beta loss(d) + P w(d + 1, .).

With no gains, w is the cost still to come until the next update.
"""

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, rows_in_force
from hdmap_gym.base.limits import check_table_size
from hdmap_gym.core.model import weigh_money
from hdmap_gym.solvers.chains.chain import Chain
from hdmap_gym.solvers.chains.road import Moves, product, times_vector
from hdmap_gym.solvers.jit import compiled
from hdmap_gym.solvers.stretches import stretches


class Stakes:
    """Arrays by age and traffic state. An entry too large for a float is inf."""

    def __init__(self, chain: Chain, gains: Floats) -> None:
        self._chain, self._road = chain, chain.road
        self._excess = weigh_money(chain.road.beta, chain.schedule.money) - gains
        self._terms = chain.tail.values(gains)
        self._young = np.empty((0, chain.road.states))
        if chain.stalls:  # no update ties w down, so w(1) = 0 does
            self._terms[0] -= self._go_back(0)[1]

    @property
    def tail_terms(self) -> Floats:
        """From the tail's start on, stake(d) = x(d) @ this, where x is the loss's basis."""
        road = self._road
        ahead = road.loss.step.T @ self._terms @ road.transition.T
        return np.asarray(ahead + road.beta * road.loss.weights[-1, :, None])

    def between(self, first: int, end: int) -> Floats:
        """The stakes from age `first` up to, but not at, `end`."""
        young = min(end, self._chain.tail_start) - 1
        if young >= first and young > len(self._young):
            listed = min(max(young, min(2 * young, 2048)), self._chain.tail_start - 1)
            self._young = self._go_back(listed)[0]
        basis = self._road.loss.basis(np.arange(max(first, young + 1), end))
        pairs = zip(basis.T, self.tail_terms, strict=True)
        old = sum(product(term[:, None], weights) for term, weights in pairs)
        return np.concatenate([self._young[first - 1 : young], old])

    def values(self, first: int, end: int) -> Floats:
        """w at the same ages."""
        rows = rows_in_force(self._chain.schedule.starts, np.arange(first, end))
        risk = product(self._chain.schedule.fail[rows], self.between(first, end))
        return np.asarray(self._excess[rows] + risk)

    def _go_back(self, ages: int) -> tuple[Floats, Floats]:
        """The stakes at so many of the youngest ages, and w(1)."""
        road, schedule, end = self._road, self._chain.schedule, self._chain.tail_start
        check_table_size("max_age", ages * road.states)
        stakes = np.empty((ages, road.states))
        values = product(road.loss.basis(end)[:, None], self._terms).sum(axis=0)
        policy = schedule.rows_at(end - 1), self._excess, schedule.fail
        for low, high in reversed(stretches(0, end - 1, road.move_count + 3 * road.states)):
            _fill(road.moves, road.staleness(end - 1), *policy, low, high, values, stakes)
        return stakes, values


@compiled
def _fill(
    moves: Moves,
    staleness: Floats,
    rows: Ints,
    excess: Floats,
    fail: Floats,
    low: int,
    high: int,
    values: Floats,
    stakes: Floats,
) -> None:
    """Take `values` from age high + 1 back to age low + 1, keeping the stakes that have a row."""
    ahead = np.empty_like(values)
    for index in range(high - 1, low - 1, -1):
        times_vector(moves, values, ahead)
        for state in range(len(values)):
            stake, risk = staleness[index] + ahead[state], fail[rows[index], state]
            values[state] = excess[rows[index], state] + (risk * stake if risk > 0 else 0.0)
            if index < len(stakes):
                stakes[index, state] = stake
