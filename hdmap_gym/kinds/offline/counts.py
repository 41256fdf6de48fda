"""A log as a table of counts: for each state and action, the mean cost and where it led.

A state is the ages and the traffic that an observation shows. The table takes for granted that
nothing else matters, and uses nothing more of the model's form.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import check_table_size
from hdmap_gym.kinds.offline.dataset import Dataset

_RESTART = 1e-10  # the chance in each step that a chain starts again, so that it has one long run


class Steps(NamedTuple):
    """A log with its states numbered. Each step goes from `here` to `there`.

    `ages` and `traffic` say what each state is.
    """

    ages: Ints
    traffic: Ints
    action_count: int
    here: Ints
    actions: Ints
    costs: Floats
    there: Ints

    @classmethod
    def of(cls, data: Dataset) -> "Steps":
        if not isinstance(data, Dataset):
            raise InputError(f"data: must be a Dataset, not {brief(data)}")
        if data.env.per_site:
            raise InputError("data: it has an action for each site; log with action='flat'")
        ages, traffic = data.env.decoded(
            np.concatenate([data.observations, data.final_observations])
        )
        numbers = traffic
        for column in ages.T:
            codes = numbers * (data.env.settings.max_age + 1) + column
            _, firsts, numbers = np.unique(codes, return_index=True, return_inverse=True)
        check_table_size("data", len(firsts) * data.env.actions)
        here, there = numbers[: len(data)], numbers[1 : len(data) + 1].copy()
        there[data.truncations] = numbers[len(data) + 1 :]
        steps = here, data.actions, -data.rewards, there
        return cls(ages[firsts], traffic[firsts], data.env.actions, *steps)


class LongRun(NamedTuple):
    """A chain's share of time in each state, its average cost, and its relative values."""

    shares: Floats
    cost: float
    values: Floats


def long_run(moves: Any, costs: Floats, start: Floats) -> LongRun:
    """Where a row of the sparse `moves` sums to less than 1, the chain starts again."""
    system = splu(sparse.csc_array(sparse.eye_array(len(costs)) - (1 - _RESTART) * moves))
    visits = np.maximum(system.solve(start, trans="T"), 0.0)
    shares = visits / visits.sum()
    cost = float(shares @ costs)
    return LongRun(shares, cost, system.solve(costs - cost))


class Counts:
    """The table for some of a log's steps. Its arrays are by state and action.

    Attributes:
        visits: How often each pair was logged.
        costs: Its mean cost; 0 if it never was.
        logger: The share of the state's visits in which the action was taken.
    """

    def __init__(self, steps: Steps, part: slice = slice(None)) -> None:
        shape = len(steps.ages), steps.action_count
        pairs, size = (steps.here * shape[1] + steps.actions)[part], shape[0] * shape[1]
        self.visits = np.bincount(pairs, minlength=size).reshape(shape)
        weights = 1 / self.visits.ravel()[pairs]
        self.costs = np.bincount(pairs, weights * steps.costs[part], size).reshape(shape)
        self.logger = self.visits / np.maximum(self.visits.sum(axis=1, keepdims=True), 1)
        self._moves = sparse.csr_array((weights, (pairs, steps.there[part])), (size, shape[0]))
        self._start = np.bincount(steps.here[part][:1], minlength=shape[0]).astype(float)

    def long_run(self, chances: Floats, costs: Floats | None = None) -> LongRun:
        """A policy's, if the table is true. In place of an action never logged, the logger acts."""
        logged = chances * (self.visits > 0)
        taken = logged + (chances - logged).sum(axis=1, keepdims=True) * self.logger
        states, actions = np.nonzero(taken)
        entries = taken[states, actions], (states, states * taken.shape[1] + actions)
        moves = sparse.csr_array(entries, (len(taken), taken.size)) @ self._moves
        paid = (taken * (self.costs if costs is None else costs)).sum(axis=1)
        return long_run(moves, paid, self._start)

    def action_values(self, run: LongRun, costs: Floats | None = None) -> Floats:
        """Each pair's cost, less the average, plus the value of where it led."""
        ahead = (self._moves @ run.values).reshape(self.visits.shape)
        values = (self.costs if costs is None else costs) - run.cost + ahead
        usual = (self.logger * values).sum(axis=1, keepdims=True)
        return np.asarray(np.where(self.visits > 0, values, usual))
