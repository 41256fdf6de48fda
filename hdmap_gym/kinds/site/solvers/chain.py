"""Where a given policy spends its time in the long run, and what that costs.

A cycle runs from age 1 to the next update. The share of time at an age is the rate at which cycles
start, times their chance of getting there. A cycle that stalls never ends, and all its time counts
as infinitely old.

The traffic states in which cycles start form a Markov chain of their own. On a periodic road it can
have several closed classes: sure updates lock into one phase or another. Each phase then counts by
the chance of falling into it.

If both types are always recruited, a slot fails with chance 0.2345, and the mean age is 1 / 0.7655:

>>> from hdmap_gym import Policy, scenario
>>> from hdmap_gym.kinds.site.solvers.road import schedule_of
>>> problem = scenario("default")
>>> chain = Chain(Road(problem), schedule_of(problem, Policy.from_table([3])))
>>> round(chain.long_run().mean_age, 4)
1.3063
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.jit import compiled, stretches
from hdmap_gym.base.limits import EPISODE_STEPS, MAX_TABLE_CELLS
from hdmap_gym.base.markov import visit_rates
from hdmap_gym.kinds.site.model import weigh_money
from hdmap_gym.kinds.site.solvers.road import (
    Moves,
    Road,
    Schedule,
    Tail,
    product,
    times_matrix,
    times_vector,
)

NEGLIGIBLE = 1e-280  # a chance below which arithmetic is slow
_RUNG = 1e-140  # tiny chances are kept in units of a power of this, so that they never underflow
_UNFELT = 1e-25  # an age with a smaller share of an episode's time and cost is left out


class Occupancy(NamedTuple):
    """A stationary distribution.

    Attributes:
        mass: Shape (ages, states), from age 1. It ends early where it would underflow.
        older: Shape (terms, states): over all older ages, the sum of mass times the loss's basis
            x(d). Row 0 is the mass itself.
    """

    mass: Floats
    older: Floats


class LongRun(NamedTuple):
    average_cost: float
    mean_age: float
    mean_payment: float


class _Spread(NamedTuple):
    mass: Floats
    inflated: Floats
    older: Floats
    mean_age: float


class Chain:
    """One policy on one road.

    Attributes:
        last_start: The age from which the policy's last row holds.
        tail_start: That, or the age from which the loss has one formula if later.
        stalls: Whether a cycle can reach a last row that never updates.
        diverges: Whether it can reach one that updates too seldom for an exponential loss.
    """

    def __init__(self, road: Road, schedule: Schedule) -> None:
        self.road, self.schedule = road, schedule
        self.last_start = int(schedule.starts[-1])
        self.tail_start = max(self.last_start, road.last_run)
        self.tail = Tail(road, schedule.effects(-1))
        self._endless = can_reach(road, schedule, self.tail.endless)
        self.stalls = self.tail.idle and bool(self._endless.any())
        self.diverges = not self.tail.idle and bool(self._endless.any())

    def occupancy(self, ages: int = 0) -> Occupancy:
        """The stationary distribution, listed up to `ages` or the tail's start if later."""
        if self.stalls and math.isinf(self.road.idle_cost):
            raise InputError(
                "policy: its age grows without end, so it has no stationary distribution"
            )
        spread = self._spread(ages)
        return Occupancy(spread.mass, spread.older)

    def inflated_mass(self, ages: int = 0) -> Floats:
        """The occupancy's mass, inflated as `Road` explains. It may list more ages."""
        return self._spread(ages).inflated

    def long_run(self) -> LongRun:
        road, (_, money, _, fail) = self.road, self.schedule
        mass, inflated, older, mean_age = self._spread(0)
        payment = float(np.vdot(mass, money[self.schedule.rows_at(len(mass))]))
        payment += float(older[0] @ money[-1])
        if self.diverges or (self.stalls and math.isinf(road.idle_cost)):
            return LongRun(math.inf, mean_age, payment)
        with np.errstate(over="ignore", invalid="ignore"):
            failing = (inflated * fail[self.schedule.rows_at(len(inflated))]).sum(axis=1)
            cost = failing @ road.deflated_staleness(len(inflated))
            cost += road.beta * road.loss.weights[-1] @ older @ fail[-1]
            cost += weigh_money(road.beta, payment)
        if not np.isfinite(cost) and not road.inflation:
            raise InputError("policy: it updates so rarely that its cost overflows a float")
        return LongRun(float(cost) if np.isfinite(cost) else math.inf, mean_age, payment)

    def overdue(self, age: int) -> float:
        """The share of time at ages over that one."""
        mass, _, older, _ = self._spread(age)
        return min(1.0, float(mass[age:].sum() + older[0].sum()))

    def stall_probability(self) -> float:
        """The chance that a cycle reaches a last row that can never update."""
        if not self.stalls:
            return 0.0
        return min(1.0, float(self._follow(self.road.stationary, self.last_start - 1)[1].sum()))

    def episode_cost(self) -> float:
        """The mean cost per slot of an episode from age 1."""
        road = self.road
        first_cycle = self._follow(road.stationary, EPISODE_STEPS, road.growth)[0]
        return episode_cost(road, self.schedule, first_cycle)

    @cached_property
    def _starts(self) -> tuple[Floats, float]:
        """How often cycles start in each state, up to a factor, and the share of time stalled."""
        road = self.road
        if self.stalls and self._endless.all():
            return np.zeros(road.states), 1.0
        if road.states == 1:
            return np.ones(1), 0.0
        visits, following, stalled = cycles_of(road, self.schedule, self.tail)
        # The stall is one more state, which is never left.
        flow = np.pad(following, (0, 1))
        flow[:-1, -1] = np.maximum(stalled, NEGLIGIBLE * (self._endless & self.stalls))
        rates = visit_rates(flow, np.append(visits.sum(axis=1), 1), np.append(road.stationary, 0))
        return rates[:-1], float(rates[-1])

    def _spread(self, ages: int) -> _Spread:
        road, ages = self.road, max(ages, self.tail_start)
        rates, stalled = self._starts
        mass, beyond = self._follow(rates, ages)
        visits = self.tail.visits(beyond)
        total = mass.sum() + visits.sum()
        scale = (1 - stalled) / total if total else 0.0
        mass *= scale
        inflated, inflated_beyond = mass, scale * beyond
        if road.inflation:
            inflated, inflated_beyond = self._follow(scale * rates, ages, road.growth)
        entering = product(road.deflated_basis(ages + 1)[:, None], inflated_beyond)
        entering[0] = scale * beyond
        older = self.tail.moments(entering)
        if self.diverges:
            older[1:, self.tail.endless] = np.inf
        if self.stalls:
            older += stalled * np.outer(road.loss.basis(np.inf), road.stationary)
            return _Spread(mass, inflated, older, math.inf)
        mean_age = mass.sum(axis=1) @ np.arange(1, len(mass) + 1) + (ages + 1) * older[0].sum()
        return _Spread(mass, inflated, older, float(mean_age + self.tail.extra_age(older[0])))

    def _follow(self, start: Floats, ages: int, growth: float = 1.0) -> tuple[Floats, Floats]:
        """The mass at ages 1 to `ages` of cycles that begin as `start`, and at the age after."""
        road, listed = self.road, min(ages, MAX_TABLE_CELLS // self.road.states)
        rows, fail = self.schedule.rows_at(listed), growth * self.schedule.fail
        mass = np.empty((listed, road.states))  # pages that are never written cost nothing
        alive, sunk = growth * start, 0
        deepest = 1 if growth == 1 else ages  # inflated chances may rise again from any depth
        for low, high in stretches(0, listed, road.move_count + 3 * road.states):
            done, sunk = _age(
                road.transposed, rows[low:high], fail, alive, sunk, deepest, mass[low:high]
            )
            if low + done < high:
                return mass[: low + done], np.zeros(road.states)
        if listed < ages and alive.any():
            raise InputError(
                f"policy: scoring it needs over {MAX_TABLE_CELLS:,} pairs of age and traffic state"
            )
        return mass, alive * _RUNG**sunk


@compiled
def _age(
    transposed: Moves,
    rows: Ints,
    fail: Floats,
    alive: Floats,
    sunk: int,
    deepest: int,
    mass: Floats,
) -> tuple[int, int]:
    """Fill `mass` from alive * _RUNG ** sunk. Return how many ages it lasted, and `sunk`."""
    failing = np.empty_like(alive)
    scale = _RUNG ** float(sunk)
    for index, row in enumerate(rows):
        total = alive.sum()
        if 0 < total < _RUNG or (sunk > 0 and total > 1):
            alive *= 1 / _RUNG if total < _RUNG else _RUNG
            sunk += 1 if total < _RUNG else -1
            scale = _RUNG ** float(sunk)
        if total == 0 or sunk > deepest:
            return index, sunk
        for state in range(len(alive)):
            mass[index, state] = alive[state] * scale
            failing[state] = alive[state] * fail[row, state]
        times_vector(transposed, failing, alive)
    return len(rows), sunk


# Cycles, followed from all traffic states at once.


class Cycles(NamedTuple):
    """Row s is about a cycle that starts in state s.

    Attributes:
        visits: Its expected slots in each state.
        following: The chance that the next one starts in each state.
        stalled: The chance that it reaches a last row that never updates.
    """

    visits: Floats
    following: Floats
    stalled: Floats


def cycles_of(
    road: Road, schedule: Schedule, tail: Tail, discount: float = 1.0, spent: float = NEGLIGIBLE
) -> Cycles:
    """Chances below `spent` are dropped."""
    alive = np.eye(road.states)  # [state now, state at the start]
    visits, updated = np.zeros_like(alive), np.zeros_like(alive)
    success, stay = schedule.success, discount * schedule.fail
    rows = schedule.rows_at(schedule.starts[-1] - 1)
    for low, high in stretches(0, len(rows), road.states * (road.move_count + 3 * road.states)):
        if not _follow(
            road.transposed, rows[low:high], success, stay, spent, alive, visits, updated
        ):
            break
    if not tail.idle:
        later = tail.visits(alive)
        visits += later
        updated += success[-1, :, None] * later
    return Cycles(visits.T, discount * updated.T @ road.transition, tail.idle * alive.sum(axis=0))


@compiled
def _follow(
    transposed: Moves,
    rows: Ints,
    success: Floats,
    stay: Floats,
    spent: float,
    alive: Floats,
    visits: Floats,
    updated: Floats,
) -> bool:
    """Advance `alive`, `visits` and `updated` one age for each row. False if no cycle is left."""
    staying = np.empty_like(alive)
    for row in rows:
        left = False
        for state in range(len(alive)):
            here, seen, ended, kept = alive[state], visits[state], updated[state], staying[state]
            ending, going_on = success[row, state], stay[row, state]
            for start in range(len(here)):
                seen[start] += here[start]
                ended[start] += ending * here[start]
                mass = going_on * here[start]
                kept[start] = mass if mass > spent else 0.0
                left |= mass > spent
        times_matrix(transposed, staying, alive)
        if not left:
            return False
    return True


def can_reach(road: Road, schedule: Schedule, targets: Mask) -> Mask:
    """The states from which a cycle can be in one of `targets` when the last row starts.

    It is decided on what is possible, since a product of chances may underflow.
    """
    if not targets.any() or (targets.all() and schedule.fail.all()):
        return targets
    possible = targets.astype(float)
    rows = schedule.rows_at(schedule.starts[-1] - 1)
    for low, high in reversed(stretches(0, len(rows), road.move_count)):
        _trace_back(road.moves, rows[low:high], schedule.fail, possible)
    return possible > 0


@compiled
def _trace_back(moves: Moves, rows: Ints, fail: Floats, possible: Floats) -> None:
    ahead = np.empty_like(possible)
    for row in rows[::-1]:
        times_vector(moves, possible, ahead)
        for state in range(len(possible)):
            possible[state] = ahead[state] > 0 and fail[row, state] > 0


# One episode, by pushing the chances of (age, state) through its slots.


def episode_cost(road: Road, schedule: Schedule, first_cycle: Floats) -> float:
    """The mean cost a slot from age 1, or inf if that overflows.

    `first_cycle` is the inflated chance that the first cycle gets to each age and state. No later
    slot is likelier to be there, so it tells which ages are too rare to matter.
    """
    money, success, fail = schedule.effects(schedule.rows_at(len(first_cycle)))
    deflators = road.deflators(np.arange(1, len(fail) + 1))[:, None]
    cost = weigh_money(road.beta, money) * deflators
    cost += fail * road.deflated_staleness(len(fail))[:, None]
    parts = product(first_cycle, cost).sum(axis=1)
    if not np.isfinite(parts.sum()):
        return math.inf
    felt = (parts > _UNFELT * parts.sum()) | (first_cycle.sum(axis=1) > _UNFELT)
    ages = int(np.flatnonzero(felt)[-1]) + 1
    # State first, so that the inner loops run along the ages.
    cost, success, fail = (
        np.ascontiguousarray(table[:ages].T)
        for table in (cost, success * deflators * road.growth, fail * road.growth)
    )
    mass = np.zeros_like(cost)
    mass[:, 0] = first_cycle[0]
    slots = stretches(0, EPISODE_STEPS, ages * (road.move_count + 3 * road.states))
    total = sum(_push(road.transposed, cost, success, fail, mass, *pair) for pair in slots)
    return total / EPISODE_STEPS if math.isfinite(total) else math.inf


@compiled
def _push(
    transposed: Moves,
    cost: Floats,
    success: Floats,
    fail: Floats,
    mass: Floats,
    low: int,
    high: int,
) -> float:
    """Carry `mass` through the slots from `low` up to `high`, and return what they cost."""
    offsets, sources, chances, _ = transposed
    states, ages = mass.shape
    aged = np.zeros((states, ages + 1))
    total = 0.0
    for slot in range(low, high):
        for state in range(states):
            updated = 0.0
            for index in range(min(slot + 1, ages)):
                here = mass[state, index]
                total += here * cost[state, index]
                updated += here * success[state, index]
                aged[state, index + 1] = here * fail[state, index]
            aged[state, 0] = updated
        for state in range(states):
            moved = mass[state, : slot + 2]
            moved[:] = 0.0
            for entry in range(offsets[state], offsets[state + 1]):
                chance, origin = chances[entry], aged[sources[entry]]
                for index in range(len(moved)):
                    moved[index] += chance * origin[index]
    return total
