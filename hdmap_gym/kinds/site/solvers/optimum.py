"""The optimum as a yardstick: the `values` of the optimal policy, from the gains of its solver.

The advantage of another action is its extra pay, plus its extra chance of failing times the stake.
At age 3 the optimal action is 1, and each of the others costs more:

>>> from hdmap_gym import scenario
>>> optimum_of(scenario("default")).advantages(3)[2, 0].round(2).tolist()
[0.09, 0.0, 0.03, 0.6]
"""

from functools import cached_property, lru_cache

import numpy as np

from hdmap_gym.base.arrays import Floats
from hdmap_gym.kinds.site.problem import Problem
from hdmap_gym.kinds.site.solvers.solve import solve
from hdmap_gym.kinds.site.solvers.values import PolicyValues, Solved, values_of_traffic


@lru_cache(maxsize=16)
def optimum_of(problem: Problem) -> "Optimum":
    """Cached, since a training run scores many policies on one problem."""
    return Optimum(problem)


class Optimum(PolicyValues):
    """One problem, solved."""

    def __init__(self, problem: Problem) -> None:
        self.solution = solve(problem)
        super().__init__(problem, self.solution.policy)

    @cached_property
    def cost(self) -> float:
        """The optimal cost, summed as any policy's is, so that the optimal policy's gap is 0."""
        return self.chain.long_run().average_cost

    @cached_property
    def episode_cost(self) -> float:
        return self.chain.episode_cost()

    def deflated_stakes(self, ages: int) -> Floats:
        """The stakes, deflated as `Road` explains."""
        young = min(ages, self.chain.tail_start)
        listed = self.stakes(young) * self.road.deflators(np.arange(1, young + 1))[:, None]
        old = self.road.deflated_basis(np.arange(young + 1, ages + 1)) @ self.tail_stakes
        return np.concatenate([listed, old])

    @property
    def tail_stakes(self) -> Floats:
        """From the chain's `tail_start` on, stake(d) = x(d) @ this, for the loss's basis x."""
        assert self._solved is not None
        return self._solved.stakes.tail_terms

    def advantages(self, ages: int) -> Floats:
        return np.maximum(super().advantages(ages), 0.0)

    def _solve(self) -> Solved | None:
        """The solver's gains hold even where the policy can lock into one of several phases."""
        if self.chain.stalls:
            return super()._solve()
        cost, gains = self.solution.average_cost, self.solution._start_values
        gains = np.array([cost]) if gains is None else gains
        return self._with(cost, values_of_traffic(self.road, gains), gains)
