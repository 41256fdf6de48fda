"""The optimum as a yardstick: its relative values, and the advantage of any other action.

Under a given policy, with each slot credited with a gain, what a failure to update costs is

    stake(d, .) = beta loss(d) + P w(d + 1, .),    w(d, s) = pay + fail * stake(d, s) - gains(s).

With the optimum's policy and gains, w(d, s) is h(d, s) - h(1, s), for the relative values h. The
advantage of another action is then its extra pay, plus its extra chance of failing times the stake.

At age 3 the optimal action is 1, and each of the others costs more:

>>> from hdmap_gym import scenario
>>> optimum_of(scenario("default")).advantages(3)[2, 0].round(2).tolist()
[0.09, 0.0, 0.03, 0.6]
"""

from functools import cached_property, lru_cache

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, rows_in_force
from hdmap_gym.base.jit import compiled, stretches
from hdmap_gym.base.limits import check_table_size
from hdmap_gym.base.markov import leaky_lu, leaky_solve
from hdmap_gym.kinds.site.model import Effects, effects, weigh_money
from hdmap_gym.kinds.site.problem import Problem
from hdmap_gym.kinds.site.solvers.chain import Chain
from hdmap_gym.kinds.site.solvers.road import Moves, Road, product, schedule_of, times_vector
from hdmap_gym.kinds.site.solvers.solve import solve


@lru_cache(maxsize=16)
def optimum_of(problem: Problem) -> "Optimum":
    """Cached, since a training run scores many policies on one problem."""
    return Optimum(problem)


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
    def _stakes(self) -> "Stakes":
        return Stakes(self.chain, self._gains)

    @cached_property
    def _start_values(self) -> Floats:
        """h(1), from (I - P) h(1) = gains - g."""
        road, values = self.road, np.zeros(self.road.states)
        if np.ptp(self._gains):
            factors = leaky_lu(road.transition[1:, 1:], road.transition[1:, 0])
            excess = self._gains - road.stationary @ self._gains
            values[1:] = leaky_solve(factors, excess[1:])
        return values


class Stakes:
    """One policy's stakes by age and traffic state. An entry too large for a float is inf.

    With gains of 0, w is the cost still to come until the next update.
    """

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
