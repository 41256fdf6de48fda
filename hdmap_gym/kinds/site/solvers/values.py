"""The values of any policy, with a discount or without, and of each action under it.

Write h(d, s) = y(s) + w(d, s), where y is the value at age 1, and y = 0 in the first traffic state.
Credit each slot with gains = g + y - discount * P y. What a failure to update costs is then

    stake(d, .) = beta loss(d) + discount * P w(d + 1, .),    w = pay + fail * stake - gains,

which is one pass back from the oldest ages. An action's value is its own pay + fail * stake, plus
y - gains. With a discount, every value is higher by g / (1 - discount).

The cycles give y and g. One that starts in state s costs C(s) and lasts T(s) slots, and the next
starts in t with the chance F(s, t), all discounted. So (I - F) y + g T = C. If cycles can stall
under a bounded loss, g is the cost of stalling, and the value of a stall is the unknown in its
place.

If both types are always recruited, recruiting nobody at age 1 would save money:

>>> from hdmap_gym import Policy, scenario
>>> values = PolicyValues(scenario("default"), Policy.from_table([3]))
>>> values.advantages(1)[0, 0].round(2).tolist()
[-2.88, -2.04, -0.88, 0.0]
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, rows_in_force
from hdmap_gym.base.jit import compiled, stretches
from hdmap_gym.base.limits import check_table_size
from hdmap_gym.base.markov import closed_classes, leaky_lu, leaky_solve
from hdmap_gym.kinds.site.model import Effects, effects, weigh_money
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.problem import Problem
from hdmap_gym.kinds.site.solvers.chain import Chain, can_reach, cycles_of
from hdmap_gym.kinds.site.solvers.road import (
    Moves,
    Road,
    Tail,
    compressed,
    product,
    schedule_of,
    times_vector,
)
from hdmap_gym.scoring.score import SEVERAL_LONG_RUNS, no_values

_LEAST_STALL = 1e-250  # a smaller chance may have lost terms that underflowed


class Solved(NamedTuple):
    """g, y and the gains, with the stakes that follow from them."""

    gain: float
    starts: Floats
    gains: Floats
    stakes: "Stakes"


class PolicyValues:
    """Arrays by age, traffic state and action. All are inf if the policy's own cost is."""

    def __init__(self, problem: Problem, policy: Policy, discount: float = 1.0) -> None:
        self.problem, self.discount, self.road = problem, discount, Road(problem)
        self.chain = Chain(self.road, schedule_of(problem, policy))

    def relative(self, ages: int) -> Floats:
        """h at ages 1 to `ages`."""
        check_table_size("max_age", ages * self.road.states)
        if self._solved is None:
            return np.full((ages, self.road.states), np.inf)
        values = self._solved.stakes.values(1, ages + 1)
        values[0] = 0.0
        return values + self._solved.starts

    def stakes(self, ages: int) -> Floats:
        """What failing to update costs, at those ages."""
        check_table_size("max_age", ages * self.road.states)
        if self._solved is None:
            return np.full((ages, self.road.states), np.inf)
        return self._solved.stakes.between(1, ages + 1)

    def actions(self, ages: int) -> Floats:
        """What it costs to take each action once, and follow the policy after."""
        money, _, fail = self._every_action(ages)
        if self._solved is None:
            return np.full((ages, *money.shape[1:]), np.inf)
        gain, starts, gains, _ = self._solved
        level = starts - gains + (gain / (1 - self.discount) if self.discount < 1 else 0.0)
        risk = product(fail, self.stakes(ages)[..., None])
        return np.asarray(weigh_money(self.road.beta, money) + risk + level[:, None])

    def advantages(self, ages: int) -> Floats:
        """The same less the policy's own value, found without subtracting. inf less inf is NaN."""
        extra_pay, extra_fail = self.extra(
            self.chain.schedule.rows_at(ages), self._every_action(ages)
        )
        advantages = extra_pay + product(extra_fail, self.stakes(ages)[..., None])
        if self._solved is None or self._tail.endless.any():
            advantages[np.isinf(self.actions(ages)) & np.isinf(self.relative(ages))[..., None]] = (
                np.nan
            )
        return advantages

    def extra(self, rows: Ints, other: Effects) -> tuple[Floats, Floats]:
        """How much more `other` pays, and fails, than the policy's rows. Any last axis is kept."""
        shape = (len(rows), self.road.states) + (1,) * (other.money.ndim - 2)
        money, success, fail = (part.reshape(shape) for part in self.chain.schedule.effects(rows))
        extra_fail = np.where(success < 0.5, success - other.success, other.fail - fail)
        return weigh_money(self.road.beta, other.money - money), extra_fail

    def _every_action(self, ages: int) -> Effects:
        check_table_size("max_age", ages * self.road.states * self.problem.action_count)
        return Effects(*(part[None] for part in effects(self.problem)))

    @cached_property
    def _tail(self) -> Tail:
        return Tail(self.road, self.chain.schedule.effects(-1), self.discount)

    @cached_property
    def _solved(self) -> Solved | None:
        """None if the policy's cost is infinite."""
        return self._solve()

    def _solve(self) -> Solved | None:
        road, schedule, tail = self.road, self.chain.schedule, self._tail
        doomed = can_reach(road, schedule, tail.endless)
        visits, following, stalled = cycles_of(road, schedule, tail, self.discount)
        stalls = bool(doomed.any())
        if road.states > 1 and (stalls or self.discount == 1):
            # Being doomed is one more state, which is never left.
            edges = np.pad(np.column_stack([following > 0, doomed]), ((0, 1), (0, 0)))
            if len(closed_classes(edges)) > 2 - stalls:
                raise no_values(SEVERAL_LONG_RUNS)
        if stalls and not (tail.idle and road.idle_cost < math.inf):
            return None
        if stalls and stalled.max() < _LEAST_STALL:
            raise no_values("it stalls so rarely that they are too large for a float")

        known, lengths = self._stalled_cost if stalls else 0.0, visits.sum(axis=1)
        flat = np.zeros(road.states)
        costs = self._with(known, flat, flat + known).stakes.first_values()
        if not np.isfinite(costs).all():
            raise no_values("they are too large for a float")
        system = _less_identity(following, (1 - self.discount) * lengths + stalled)
        system[:, 0] = -stalled if stalls else lengths
        found = np.linalg.solve(system, costs)
        starts = np.append(0.0, found[1:])
        gain, stall = (known, found[0]) if stalls else (found[0], 0.0)
        moves = _less_identity(self.discount * road.transition, flat + (1 - self.discount))
        return self._with(gain, starts, gain + moves @ starts, stall)

    def _with(self, gain: float, starts: Floats, gains: Floats, stall: float = 0.0) -> Solved:
        """`stall` is the value of a stall in the first traffic state, if the policy has one."""
        road, tail = self.road, self._tail
        terms = tail.values(gains)
        if tail.idle and self.chain.stalls:
            terms[0] = stall + values_of_traffic(road, self._stalled_pay) - starts
        elif tail.endless.any():  # only another action can lead there
            terms[:, tail.endless] = 0.0
            cheaper = tail.idle and self._stalled_cost < gain
            terms[0, tail.endless] = -np.inf if cheaper else np.inf
        return Solved(gain, starts, gains, Stakes(self.chain, gains, self.discount, terms))

    @property
    def _stalled_pay(self) -> Floats:
        return np.asarray(weigh_money(self.road.beta, self.chain.schedule.money[-1]))

    @property
    def _stalled_cost(self) -> float:
        return self.road.idle_cost + float(self.road.stationary @ self._stalled_pay)


def values_of_traffic(road: Road, costs: Floats) -> Floats:
    """The y with (I - P) y = costs less their mean, and y = 0 in the first state."""
    values = np.zeros(road.states)
    if np.ptp(costs):
        factors = leaky_lu(road.transition[1:, 1:], road.transition[1:, 0])
        values[1:] = leaky_solve(factors, (costs - road.stationary @ costs)[1:])
    return values


def _less_identity(flow: Floats, leak: Floats) -> Floats:
    """I - flow, where flow's rows sum to 1 - leak. Tiny chances of moving keep their digits."""
    moving = flow - np.diag(flow.diagonal())
    return np.asarray(np.diag(moving.sum(axis=1) + leak) - moving)


class Stakes:
    """One policy's stakes by age and traffic state. An entry too large for a float is inf.

    With gains of 0, w is the cost still to come until the next update. From the tail's start on it
    is x(d) @ `terms`, for the loss's basis x. Those are needed only with a discount, or if the tail
    is endless.
    """

    def __init__(
        self, chain: Chain, gains: Floats, discount: float = 1.0, terms: Floats | None = None
    ) -> None:
        self._chain, self._road, self._discount = chain, chain.road, discount
        self._excess = weigh_money(chain.road.beta, chain.schedule.money) - gains
        self._terms = chain.tail.values(gains) if terms is None else terms
        self._young = np.empty((0, chain.road.states))

    @property
    def tail_terms(self) -> Floats:
        """From the tail's start on, stake(d) = x(d) @ this."""
        road, endless = self._road, np.isinf(self._terms[0])
        moves = self._discount * road.transition
        ahead = road.loss.step.T @ np.where(endless, 0.0, self._terms) @ moves.T
        ahead[0] += product(moves[:, endless], self._terms[0, endless]).sum(axis=1)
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

    def first_values(self) -> Floats:
        """w(1)."""
        return self._go_back(0)[1]

    def _go_back(self, ages: int) -> tuple[Floats, Floats]:
        """The stakes at so many of the youngest ages, and w(1)."""
        road, schedule, end = self._road, self._chain.schedule, self._chain.tail_start
        check_table_size("max_age", ages * road.states)
        stakes = np.empty((ages, road.states))
        values = product(road.loss.basis(end)[:, None], self._terms).sum(axis=0)
        policy = schedule.rows_at(end - 1), self._excess, schedule.fail
        moves = road.moves if self._discount == 1 else compressed(self._discount * road.transition)
        for low, high in reversed(stretches(0, end - 1, road.move_count + 3 * road.states)):
            _fill(moves, road.staleness(end - 1), *policy, low, high, values, stakes)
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
