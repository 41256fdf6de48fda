"""Where a policy spends its time, in the long run and in one episode."""

from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.limits import EPISODE_STEPS, MAX_TABLE_CELLS
from hdmap_gym.core.model import weigh_money
from hdmap_gym.solvers.chains.cycles import (
    Edges,
    Road,
    Schedule,
    Tail,
    advance,
    cycle_rates,
    cycles_of,
)
from hdmap_gym.solvers.jit import compiled, square_slot_cost

_UNDERFLOW = 1e-300


class Occupancy(NamedTuple):
    """A stationary distribution.

    Attributes:
        mass: Shape (ages, states), from age 1. It ends early where it would underflow.
        older: Shape (3, states): over all older ages, the sum of mass times 1, d and d^2.
    """

    mass: Floats
    older: Floats


class LongRun(NamedTuple):
    average_cost: float
    mean_age: float
    mean_payment: float


class Chain:
    """One policy on one road."""

    def __init__(self, road: Road, schedule: Schedule) -> None:
        self.road, self.schedule = road, schedule
        self.last_start = int(schedule.starts[-1])
        self.tail = Tail.of(road, schedule) if schedule.success[-1].any() else None
        # Decided on what is possible, since a product of chances may underflow.
        self.stalls = self.tail is None and (
            bool(schedule.fail.all()) or _can_reach_end(road.edges, schedule.starts, schedule.fail)
        )
        self._rates = np.ones(1)
        if road.states > 1 and not self.stalls:
            cycles = cycles_of(road, schedule, self.tail)
            self._rates = cycle_rates(road, cycles.following, cycles.length)

    def occupancy(self, ages: int = 0) -> Occupancy:
        """The stationary distribution, listed up to `ages` or the last row's start if later."""
        if self.stalls:
            raise InputError(
                "policy: its age grows without end, so it has no stationary distribution"
            )
        ages = max(ages, self.last_start)
        mass, beyond = self._follow(self._rates, ages)
        older = np.zeros((3, self.road.states))
        if self.tail is not None and beyond.any():
            with np.errstate(over="ignore", invalid="ignore"):
                older = self.tail.moments(beyond, ages + 1)
        total = mass.sum() + older[0].sum()
        return Occupancy(mass / total, older / total)

    def long_run(self) -> LongRun:
        _, money, _, fail = self.schedule
        if self.stalls:
            return LongRun(np.inf, np.inf, float(self.road.stationary @ money[-1]))
        mass, older = self.occupancy()
        rows = self.schedule.rows_at(len(mass))
        ages = np.arange(1.0, len(mass) + 1)
        payment = np.vdot(mass, money[rows]) + older[0] @ money[-1]
        staleness = (mass * fail[rows]).sum(axis=1) @ ages**2 + older[2] @ fail[-1]
        cost = weigh_money(self.road.beta, payment) + self.road.beta * staleness
        if not np.isfinite(cost):
            raise InputError("policy: it updates so rarely that its cost overflows a float")
        return LongRun(float(cost), float(mass.sum(axis=1) @ ages + older[1].sum()), float(payment))

    def stall_probability(self) -> float:
        """The chance that a cycle reaches a last row that can never update."""
        if not self.stalls:
            return 0.0
        return min(1.0, float(self._follow(self.road.stationary, self.last_start - 1)[1].sum()))

    def episode_cost(self) -> float:
        """The mean cost per slot of an episode from age 1."""
        rows = self.schedule.rows_at(EPISODE_STEPS)
        _, money, success, fail = self.schedule
        pay = weigh_money(self.road.beta, money[rows])
        road = self.road
        return _episode(road.edges, road.stationary, road.beta, pay, success[rows], fail[rows])

    def _follow(self, start: Floats, ages: int) -> tuple[Floats, Floats]:
        mass, beyond = _spread(
            self.road.edges, self.schedule.starts, self.schedule.fail, start.copy(), ages
        )
        if len(mass) < ages and beyond.any():
            raise InputError(
                f"policy: scoring it needs over {MAX_TABLE_CELLS:,} pairs of age and traffic state"
            )
        return mass, beyond


@compiled
def _spread(
    edges: Edges, starts: Ints, fail: Floats, alive: Floats, ages: int
) -> tuple[Floats, Floats]:
    """The mass at ages 1 to `ages` of cycles that start as `alive`, and at the age after."""
    states = len(alive)
    ages = min(ages, MAX_TABLE_CELLS // states)
    mass = np.empty((ages, states))  # pages that are never written cost nothing
    failing = np.empty(states)
    row = 0
    for index in range(ages):
        if alive.sum() < _UNDERFLOW:
            return mass[:index], np.zeros(states)
        if row + 1 < len(starts) and starts[row + 1] == index + 1:
            row += 1
        for state in range(states):
            mass[index, state] = alive[state]
            failing[state] = alive[state] * fail[row, state]
        advance(edges, failing, alive)
    return mass, alive


@compiled
def _can_reach_end(edges: Edges, starts: Ints, fail: Floats) -> bool:
    possible, failing = np.ones(fail.shape[1]), np.empty(fail.shape[1])
    for row in range(len(starts) - 1):
        for _ in range(starts[row], starts[row + 1]):
            for state in range(len(possible)):
                failing[state] = possible[state] > 0 and fail[row, state] > 0
            advance(edges, failing, possible)
    return bool(possible.sum() > 0)


@compiled
def _episode(
    edges: Edges, start: Floats, beta: float, pay: Floats, success: Floats, fail: Floats
) -> float:
    """Push the distribution of (age, state) through as many slots as the tables have ages."""
    steps, states = pay.shape
    source, target, chance = edges
    # State first, so that the inner loops run along the ages.
    mass, moved = np.zeros((states, steps + 1)), np.zeros((states, steps + 1))
    for state in range(states):
        mass[state, 0] = start[state]
    total, oldest = 0.0, 1
    for _ in range(steps):
        for state in range(states):
            updated = 0.0
            for index in range(oldest - 1, -1, -1):
                here = mass[state, index]
                total += here * square_slot_cost(
                    beta, pay[index, state], fail[index, state], index + 1.0
                )
                updated += here * success[index, state]
                mass[state, index + 1] = here * fail[index, state]
            mass[state, 0] = updated
        moved[:, : oldest + 1] = 0.0
        for edge in range(len(chance)):
            origin, destination = mass[source[edge]], moved[target[edge]]
            for index in range(oldest + 1):
                destination[index] += chance[edge] * origin[index]
        mass, moved = moved, mass
        if mass[:, oldest].sum() > 1e-40:
            oldest += 1
    return float(total / steps)
