"""Where a given policy spends its time in the long run, and what that costs.

The share of time at an age is the rate at which cycles start, times their chance of getting there.
A cycle that stalls never ends, and all its time counts as infinitely old.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.limits import EPISODE_STEPS, MAX_TABLE_CELLS
from hdmap_gym.core.model import weigh_money
from hdmap_gym.solvers.chains.cycles import NEGLIGIBLE, can_reach, cycles_of
from hdmap_gym.solvers.chains.episode import episode_cost
from hdmap_gym.solvers.chains.phases import cycle_rates
from hdmap_gym.solvers.chains.road import Moves, Road, product, times_vector
from hdmap_gym.solvers.chains.schedule import Schedule
from hdmap_gym.solvers.chains.tail import Tail
from hdmap_gym.solvers.jit import compiled
from hdmap_gym.solvers.stretches import stretches

_RUNG = 1e-140  # tiny chances are kept in units of a power of this, so that they never underflow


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
        rates = cycle_rates(flow, np.append(visits.sum(axis=1), 1), np.append(road.stationary, 0))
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
