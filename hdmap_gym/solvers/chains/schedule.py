"""A policy as what it does to a slot on average, by age and traffic state."""

from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, rows_in_force
from hdmap_gym.core.model import Effects, effects
from hdmap_gym.core.policy import Policy
from hdmap_gym.core.problem import Problem


class Schedule(NamedTuple):
    """Mean effects, shape (rows, states). Row i holds from age `starts[i]`, the last for ever."""

    starts: Ints
    money: Floats
    success: Floats
    fail: Floats

    def rows_at(self, ages: int) -> Ints:
        """The row in force at each age from 1 to `ages`."""
        return rows_in_force(self.starts, np.arange(1, ages + 1))

    def effects(self, rows: Ints | int) -> Effects:
        return Effects(self.money[rows], self.success[rows], self.fail[rows])


def options_of(problem: Problem, policy: Policy) -> tuple[Floats, Effects]:
    """The chance and the effects of each action that a row may take: (rows, states, options)."""
    shape = (len(policy.starts), problem.state_count)
    if not policy.is_deterministic:
        full = (*shape, problem.action_count)
        listed = Effects(*(np.broadcast_to(part, full) for part in effects(problem)))
        return np.broadcast_to(policy.rows, full), listed
    actions, index = np.unique(policy.rows, return_inverse=True)
    chosen = np.arange(shape[1]), np.broadcast_to(index.reshape(policy.rows.shape), shape)
    taken = Effects(*(part[chosen][..., None] for part in effects(problem, actions.tolist())))
    return np.ones((*shape, 1)), taken


def schedule_of(problem: Problem, policy: Policy) -> Schedule:
    chances, options = options_of(problem, policy)
    means = (np.ascontiguousarray(np.einsum("rso,rso->rs", chances, part)) for part in options)
    return Schedule(np.array(policy.starts), *means)
