"""The optimum as a yardstick: its relative values, and the advantage of any other action."""

from functools import cached_property, lru_cache

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.limits import check_table_size
from hdmap_gym.core.model import Effects, effects, weigh_money
from hdmap_gym.core.problem import Problem
from hdmap_gym.solvers.chains.chain import Chain
from hdmap_gym.solvers.chains.cycles import Edges, Road, expect, powers, schedule_of
from hdmap_gym.solvers.jit import compiled, square_slot_cost
from hdmap_gym.solvers.solve import solve


class Optimum:
    """One problem, solved. Arrays here always have an axis for the traffic state."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.solution = solve(problem)
        self.road = Road(problem)
        self.chain = Chain(self.road, schedule_of(problem, self.solution.policy))
        start_values = self.solution._start_values
        self._start_values = np.zeros(1) if start_values is None else start_values
        self._renewed = self.road.transition @ self._start_values
        assert self.chain.tail is not None
        self._tail_terms = self.chain.tail.values(self.solution.average_cost, self._renewed)
        self._values = np.empty((0, self.road.states))

    @cached_property
    def episode_cost(self) -> float:
        return self.chain.episode_cost()

    def values(self, ages: int) -> Floats:
        """h at ages 1 to `ages`, with h(1) = 0 in the first traffic state."""
        if ages > len(self._values):
            listed = max(ages, min(2 * ages, 2048))
            check_table_size("max_age", listed * self.road.states)
            values = powers(np.arange(1, listed + 1)) @ self._tail_terms
            starts, money, _, fail = self.chain.schedule
            excess = weigh_money(self.road.beta, money) - self.solution.average_cost
            at_last = powers(starts[-1]) @ self._tail_terms
            _fill_values(
                self.road.edges,
                self.road.beta,
                starts,
                excess,
                fail,
                self._renewed,
                at_last,
                values,
            )
            values[0] = self._start_values
            self._values = values
        return self._values[:ages]

    def stakes(self, ages: int) -> Floats:
        """What failing to update costs, at ages 1 to `ages`."""
        ahead = self.values(ages + 1)[1:] @ self.road.transition.T - self._renewed
        stakes: Floats = ahead + self.road.beta * np.arange(1.0, ages + 1)[:, None] ** 2
        return stakes

    @cached_property
    def tail_stakes(self) -> Floats:
        """Shape (3, states): from the last threshold on, stake(d) = [1, d, d^2] @ this."""
        constant, linear, square = self._tail_terms @ self.road.transition.T
        return np.array(
            [
                constant + linear + square - self._renewed,
                linear + 2 * square,
                square + self.road.beta,
            ]
        )

    def extra(self, rows: Ints, other: Effects) -> tuple[Floats, Floats]:
        """How much more `other` pays, and fails, than the optimum's rows. Any last axis is kept."""
        shape = (len(rows), self.road.states) + (1,) * (other.money.ndim - 2)
        money, success, fail = (part[rows].reshape(shape) for part in self.chain.schedule[1:])
        extra_fail = np.where(success < 0.5, success - other.success, other.fail - fail)
        return weigh_money(self.road.beta, other.money - money), extra_fail

    def advantages(self, ages: int) -> Floats:
        """Shape (ages, states, actions)."""
        check_table_size("max_age", ages * self.road.states * self.problem.action_count)
        every = Effects(*(part[None] for part in effects(self.problem)))
        extra_pay, extra_fail = self.extra(self.chain.schedule.rows_at(ages), every)
        return np.maximum(extra_pay + extra_fail * self.stakes(ages)[..., None], 0.0)


@lru_cache(maxsize=16)
def optimum_of(problem: Problem) -> Optimum:
    """Cached, since a training run scores many policies on one problem."""
    return Optimum(problem)


@compiled
def _fill_values(
    edges: Edges,
    beta: float,
    starts: Ints,
    excess: Floats,
    fail: Floats,
    renewed: Floats,
    current: Floats,
    values: Floats,
) -> None:
    """Go back from h at the last threshold, `current`, keeping the ages that `values` has."""
    ahead = np.empty(len(current))
    for row in range(len(starts) - 2, -1, -1):
        for age in range(starts[row + 1] - 1, starts[row] - 1, -1):
            expect(edges, current, ahead)
            for state in range(len(current)):
                stake = square_slot_cost(beta, ahead[state] - renewed[state], 1.0, float(age))
                current[state] = excess[row, state] + fail[row, state] * stake + renewed[state]
                if age <= len(values):
                    values[age - 1, state] = current[state]
