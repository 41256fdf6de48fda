"""The long run of two ages, and the best way to steer them.

In a slot, each of the two maps is updated or grows older. While neither is updated, the ages walk
up a diagonal, and end in the corner where both are `max_age`. So every walk begins at a *gate*: a
state with an age of 1, or that corner. From gate to gate is a chain of only 2 * max_age states,
which is solved without subtraction. That matters, since a pair that gives up in the corner stays
there for ever, however seldom it comes. With g the average cost, the relative values are

    h(s) = cost(s) - g + E[h(next)],

and policy iteration on them finds a best response or the joint optimum.

Here the first map is updated in half of all slots, and the second never:

>>> outcomes = np.broadcast_to([[0.5, 0.0], [0.5, 0.0]], (3, 3, 2, 2))
>>> LongRun(outcomes).shares.tolist()
[[0.0, 0.0, 0.5], [0.0, 0.0, 0.25], [0.0, 0.0, 0.25]]
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.markov import leaky_lu, leaky_solve, visit_rates

_LEAST_CHANCE = 1e-150  # that a walk goes on. It is never 0, so underflow must not make it so
_ROUNDING = 1e-13  # of an action's value
_MOST_ROUNDS = 200


class _Walks(NamedTuple):
    """States are numbered as a flat table by the two ages.

    Attributes:
        after: Shape (states, 4): the state that follows each outcome.
        gates: The gates' states, with the corner last.
        paths: Shape (gates, slots): the states of each gate's walk.
        exits: Shape (gates, slots, 4): the gate that follows each outcome, or -1 to walk on.
    """

    after: Ints
    gates: Ints
    paths: Ints
    exits: Ints


@lru_cache(maxsize=8)
def _walks(ages: int) -> _Walks:
    first, second = np.divmod(np.arange(ages * ages), ages)
    older_first, older_second = (np.minimum(age + 1, ages - 1) for age in (first, second))
    after = np.stack(
        [older_first * ages + older_second, older_first * ages, older_second, 0 * first], axis=1
    )
    gates = np.append(np.flatnonzero((first == 0) | (second == 0)), ages * ages - 1)
    number = np.full(ages * ages, -1)
    number[gates] = np.arange(len(gates))
    paths = [gates]
    while len(paths) < ages - 1:
        paths.append(after[paths[-1], 0])
    walked = np.stack(paths, axis=1)
    return _Walks(after, gates, walked, number[after[walked]])


class LongRun:
    """A chain of two ages, from each state's `outcomes`, of shape (ages, ages, 2, 2).

    Attributes:
        shares: The share of time in each state.
    """

    def __init__(self, outcomes: Floats) -> None:
        self._ages = ages = len(outcomes)
        self._walks = walks = _walks(ages)
        self._outcomes, count = outcomes.reshape(-1, 4), len(walks.gates)
        chances = self._outcomes[walks.paths]
        goes_on = chances[..., 0].cumprod(axis=1).clip(min=_LEAST_CHANCE)
        self._reach = np.column_stack([np.ones(count), goes_on[:, :-1]])
        self._reach[-1, 1:] = 0  # the corner's own walk is one slot
        leaves = self._reach[..., None] * chances * (walks.exits >= 0)
        cells = np.arange(count)[:, None, None] * count + walks.exits.clip(min=0)
        flow = np.bincount(cells.ravel(), leaves.ravel(), count**2)
        self._flow = np.asarray(flow, float).reshape(count, count)
        self._visits = visit_rates(self._flow, self._reach.sum(axis=1), np.eye(count)[0])
        time = self._visits[:, None] * self._reach
        self.shares = np.bincount(walks.paths.ravel(), time.ravel(), ages**2).reshape(ages, ages)

    def mean(self, figure: Floats) -> float:
        return float((self.shares * figure).sum())

    def values_after(self, cost: Floats) -> Floats:
        """The relative value that follows each outcome in each state, in the shape of those."""
        walks, ages, excess = self._walks, self._ages, cost.ravel() - self.mean(cost)
        by_walk = (self._reach * excess[walks.paths]).sum(axis=1)
        # Values are measured from the busiest gate, so that those which matter stay small.
        others = np.arange(len(by_walk)) != self._visits.argmax()
        factors = leaky_lu(self._flow[others][:, others], self._flow[others][:, ~others][:, 0])
        values = np.zeros(ages * ages)
        values[walks.gates[others]] = leaky_solve(factors, by_walk[others])
        known = excess + (self._outcomes * values[walks.after])[:, 1:].sum(axis=1)
        # Back from the corner: along the last row state by state, and then row by row.
        last_row = range(ages * ages - 2, ages * ages - ages, -1)
        rows = (slice(row * ages + 1, (row + 1) * ages) for row in range(ages - 2, 0, -1))
        for at in (*last_row, *rows):
            values[at] = known[at] + self._outcomes[at, 0] * values[walks.after[at, 0]]
        return values[walks.after].reshape(ages, ages, 2, 2)


class Choice(NamedTuple):
    """A decision in each state of two ages.

    Attributes:
        pay: Shape (ages, ages, actions), or what broadcasts to it: the cost of each one's money.
        outcomes: Its chances, along two more axes.
        stale: Shape (ages, ages, 2, 2): the cost of the ages, given the outcome.
    """

    pay: Floats
    outcomes: Floats
    stale: Floats

    def action_values(self, after: Floats | float) -> Floats:
        """Each action's cost in a slot, and then `after` by the outcome."""
        ahead = (self.stale + after).reshape(*self.stale.shape[:2], 4, 1)
        chances = self.outcomes.reshape(*self.outcomes.shape[:-2], 4)
        return np.asarray(self.pay + (chances @ ahead)[..., 0])

    def best(self, start: Ints) -> tuple[Ints, float]:
        """The best action in each state and the least average cost, by policy iteration."""
        costs, actions = self.action_values(0.0), start
        outcomes = np.broadcast_to(self.outcomes, (*costs.shape, 2, 2))
        states = tuple(np.indices(start.shape))
        for _ in range(_MOST_ROUNDS):
            chain, cost = LongRun(outcomes[*states, actions]), costs[*states, actions]
            after = chain.values_after(cost)
            values = self.action_values(after)
            noise = _ROUNDING * (cost + abs(after).max(axis=(2, 3)))
            better = values.min(axis=-1) < values[*states, actions] - noise
            if not better.any():
                return actions, chain.mean(cost)
            actions = np.where(better, values.argmin(axis=-1), actions)
        raise ArithmeticError("policy iteration did not settle")
