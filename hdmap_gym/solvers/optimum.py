"""The optimum as a yardstick: its relative values, and the advantage of any other action."""

from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import lu_solve

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.limits import check_table_size
from hdmap_gym.core.markov import leaky_lu
from hdmap_gym.core.model import Effects, effects, weigh_money
from hdmap_gym.core.problem import Problem
from hdmap_gym.solvers.chains.chain import Chain
from hdmap_gym.solvers.chains.road import Road, product
from hdmap_gym.solvers.chains.schedule import schedule_of
from hdmap_gym.solvers.chains.stakes import Stakes
from hdmap_gym.solvers.solve import solve


class Optimum:
    """One problem, solved. Arrays here always have an axis for the traffic state."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.solution = solve(problem)
        self.road = Road(problem)
        self.chain = Chain(self.road, schedule_of(problem, self.solution.policy))
        gains = self.solution._start_values
        self._gains = np.array([self.solution.average_cost]) if gains is None else gains

    @cached_property
    def cost(self) -> float:
        """The optimal cost, summed as any policy's is, so that the optimal policy's gap is 0."""
        return self.chain.long_run().average_cost

    @cached_property
    def episode_cost(self) -> float:
        return self.chain.episode_cost()

    def values(self, ages: int) -> Floats:
        """h at ages 1 to `ages`, with h(1) = 0 in the first traffic state."""
        check_table_size("max_age", ages * self.road.states)
        values = self._stakes.values(1, ages + 1)
        values[0] = 0.0
        return values + self._start_values

    def stakes(self, ages: int) -> Floats:
        """What failing to update costs, at ages 1 to `ages`."""
        check_table_size("max_age", ages * self.road.states)
        return self._stakes.between(1, ages + 1)

    def deflated_stakes(self, ages: int) -> Floats:
        """The same, deflated as `Road` explains."""
        young = min(ages, self.chain.tail_start)
        listed = self.stakes(young) * self.road.deflators(np.arange(1, young + 1))[:, None]
        old = self.road.deflated_basis(np.arange(young + 1, ages + 1)) @ self.tail_stakes
        return np.concatenate([listed, old])

    @property
    def tail_stakes(self) -> Floats:
        """From the chain's `tail_start` on, stake(d) = x(d) @ this, for the loss's basis x."""
        return self._stakes.tail_terms

    def extra(self, rows: Ints, other: Effects) -> tuple[Floats, Floats]:
        """How much more `other` pays, and fails, than the optimum's rows. Any last axis is kept."""
        shape = (len(rows), self.road.states) + (1,) * (other.money.ndim - 2)
        money, success, fail = (part.reshape(shape) for part in self.chain.schedule.effects(rows))
        extra_fail = np.where(success < 0.5, success - other.success, other.fail - fail)
        return weigh_money(self.road.beta, other.money - money), extra_fail

    def advantages(self, ages: int) -> Floats:
        """Shape (ages, states, actions)."""
        check_table_size("max_age", ages * self.road.states * self.problem.action_count)
        every = Effects(*(part[None] for part in effects(self.problem)))
        extra_pay, extra_fail = self.extra(self.chain.schedule.rows_at(ages), every)
        return np.maximum(extra_pay + product(extra_fail, self.stakes(ages)[..., None]), 0.0)

    @cached_property
    def _stakes(self) -> Stakes:
        return Stakes(self.chain, self._gains)

    @cached_property
    def _start_values(self) -> Floats:
        """h(1), from (I - P) h(1) = gains - g."""
        road, values = self.road, np.zeros(self.road.states)
        if np.ptp(self._gains):
            factors = leaky_lu(road.transition[1:, 1:], road.transition[1:, 0])
            excess = self._gains - road.stationary @ self._gains
            values[1:] = lu_solve((factors, np.arange(len(factors), dtype=np.int32)), excess[1:])
        return values


@lru_cache(maxsize=16)
def optimum_of(problem: Problem) -> Optimum:
    """Cached, since a training run scores many policies on one problem."""
    return Optimum(problem)
