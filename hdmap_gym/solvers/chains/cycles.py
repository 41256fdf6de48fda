"""The chain of (age, traffic state) that a policy drives. Steady traffic is one state.

Traffic moves by P whatever is done. From (d, s) the age goes to 1 with the action's chance of
success, and to d + 1 otherwise. A cycle runs from age 1 to the next update.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lu_solve

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.core import markov
from hdmap_gym.core.model import Effects, effects, square_slot_cost, weigh_money
from hdmap_gym.core.policy import Policy
from hdmap_gym.core.problem import Problem
from hdmap_gym.solvers.jit import compiled

Edges = tuple[Ints, Ints, Floats]  # source, target and chance of each possible move

_SPENT = 1e-60  # the chance of surviving below which a cycle's remaining ages are skipped


class Road:
    """A problem's traffic chain, in the forms that the solvers need."""

    def __init__(self, problem: Problem) -> None:
        self.beta = problem.beta
        self.transition = problem.transition
        self.states = len(self.transition)
        source, target = np.ascontiguousarray(np.nonzero(self.transition))
        self.edges: Edges = source, target, self.transition[source, target]

    @cached_property
    def stationary(self) -> Floats:
        return markov.stationary(self.transition)

    @cached_property
    def backward(self) -> Any:
        """P transposed; sparse where that multiplies faster."""
        if len(self.edges[0]) > self.states**2 / 16:
            return self.transition.T.copy()
        from scipy.sparse import csr_array

        return csr_array(self.transition.T)


@compiled
def expect(edges: Edges, values: Floats, out: Floats) -> None:
    """out = P @ values."""
    source, target, chance = edges
    out[:] = 0.0
    for edge in range(len(chance)):
        out[source[edge]] += chance[edge] * values[target[edge]]


@compiled
def advance(edges: Edges, mass: Floats, out: Floats) -> None:
    """out = mass @ P."""
    expect((edges[1], edges[0], edges[2]), mass, out)


class Schedule(NamedTuple):
    """A policy as its mean effects, shape (rows, states). Row i holds from age `starts[i]`."""

    starts: Ints
    money: Floats
    success: Floats
    fail: Floats

    def rows_at(self, ages: int) -> Ints:
        """The row in force at each age from 1 to `ages`."""
        return np.searchsorted(self.starts, np.arange(1, ages + 1), side="right") - 1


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


class Tail:
    """The ages from which one row holds for ever, summed by linear solves."""

    def __init__(self, road: Road, last: Effects, discount: float = 1.0) -> None:
        self._road, self._last, self._discount = road, last, discount
        self._stay = discount * last.fail[:, None] * road.transition
        leak = (1 - discount) + discount * last.success
        self._factors = markov.leaky_lu(self._stay, leak), np.arange(road.states, dtype=np.int32)

    @classmethod
    def of(cls, road: Road, schedule: Schedule, discount: float = 1.0) -> "Tail":
        return cls(road, Effects(*(part[-1] for part in schedule[1:])), discount)

    def total(self, per_slot: Floats) -> Floats:
        """The expected sum of `per_slot` until the update, from each state."""
        return np.asarray(lu_solve(self._factors, per_slot, check_finite=False))

    def visits(self, mass: Floats) -> Floats:
        """The expected slots in each state until the update, for mass that enters the tail."""
        return np.asarray(lu_solve(self._factors, mass, trans=1, check_finite=False))

    def moments(self, mass: Floats, first: int) -> Floats:
        """Shape (3, states): the visits weighted by 1, the age and its square, from age `first`."""
        visits = self.visits(mass)
        extra = self.visits(visits @ self._stay)
        extra_squared = self.visits((visits + 2 * extra) @ self._stay)
        squares = float(first) ** 2 * visits + 2.0 * first * extra + extra_squared
        return np.array([visits, first * visits + extra, squares])

    def values(self, cost: float = 0.0, renewed: Floats | None = None) -> Floats:
        """Shape (3, states): h(d) = [1, d, d^2] @ this, where `renewed` is P @ h(1)."""
        money, success, fail = self._last
        each_slot = weigh_money(self._road.beta, money) - cost
        if renewed is not None:
            each_slot = each_slot + self._discount * success * renewed
        square = self.total(square_slot_cost(self._road.beta, 0.0, fail, 1.0))
        linear = self.total(2 * self._stay @ square)
        return np.array([self.total(each_slot + self._stay @ (linear + square)), linear, square])


def powers(age: Any) -> Floats:
    """[1, d, d^2] along a last axis."""
    return np.asarray(np.asarray(age, float)[..., None] ** np.arange(3))


class Cycles(NamedTuple):
    """From each state at age 1: a cycle's cost and length, and where the next one starts."""

    cost: Floats
    length: Floats
    following: Floats


def cycles_of(road: Road, schedule: Schedule, tail: Tail | None, discount: float = 1.0) -> Cycles:
    """Follow all cycles at once. `tail` is None if the last row cannot be reached."""
    alive = np.eye(road.states)  # [state now, state at the start]
    updated = np.zeros_like(alive)
    cost, length = np.zeros(road.states), np.zeros(road.states)
    pays = weigh_money(road.beta, schedule.money)
    first = int(schedule.starts[-1])
    for age, row in enumerate(schedule.rows_at(first - 1), start=1):
        surviving = alive.sum(axis=0)
        if surviving.max() < _SPENT:
            break
        length += surviving
        cost += square_slot_cost(road.beta, pays[row], schedule.fail[row], age) @ alive
        if schedule.success[row].any():
            updated += schedule.success[row, :, None] * alive
        alive *= discount * schedule.fail[row, :, None]
        alive = road.backward @ alive
    if tail is not None:
        visits = tail.visits(alive)
        length += visits.sum(axis=0)
        cost += powers(first) @ tail.values() @ alive
        updated += schedule.success[-1, :, None] * visits
    return Cycles(cost, length, discount * (road.backward @ updated).T)


def cycle_rates(road: Road, following: Floats, length: Floats) -> Floats:
    """How many cycles per slot start in each state, in the long run from stationary traffic.

    Sure updates on a periodic road can lock into one of several phases. Each is then weighted by
    the chance of falling into it.
    """
    classes = markov.closed_classes(following > 0)
    entering = road.stationary.copy()
    passing = np.setdiff1d(np.arange(road.states), np.concatenate(classes))
    if len(classes) > 1 and passing.size:
        onward = following[passing]
        inner = onward[:, passing]
        onward[:, passing] = 0
        factors = markov.leaky_lu(inner, onward.sum(axis=1)), np.arange(len(inner), dtype=np.int32)
        entering += lu_solve(factors, entering[passing], trans=1) @ onward
    rates = np.zeros(road.states)
    for members in classes:
        starts = markov.stationary(following[np.ix_(members, members)])
        weight = entering[members].sum() if len(classes) > 1 else 1.0
        rates[members] = weight * starts / (starts @ length[members])
    return rates
