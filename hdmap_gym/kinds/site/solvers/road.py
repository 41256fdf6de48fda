"""A problem and a policy as arrays by age and traffic state, and the sums over all old ages.

Traffic moves by P whatever is done. From age d in state s, the age goes to 1 with the action's
chance of success, and to d + 1 otherwise. The `Road` has P and the loss, and a `Schedule` has what
a policy does to a slot on average.

The `Tail` is the ages from which one row of the policy and one formula of the loss hold for ever.
There a cycle goes on by S = discount * diag(fail) P, and the loss is w . x(d) with
x(d + 1) = M x(d). Whatever is summed until the update is then x(d) @ C for some terms C. Since M is
triangular, they come one at a time from

    (I - M[j, j] S) C[j] = what a slot adds to term j + S @ (sum over i > j of M[i, j] C[i]).

M[j, j] is 1, but for the last term of a loss with a rate, where it is exp(rate). The sum is
infinite wherever the spectral radius of exp(rate) S is 1 or more.

Under the loss exp(c d) - 1, an age can be too unlikely for a float and too dear for one, and still
add a fair part of the cost. So chances are then *inflated* by exp(c d), and what they multiply is
*deflated* by as much. Under any other loss, both words mean no change.

The mean slots until an update, from each state, if both types are always recruited:

>>> from hdmap_gym import scenario
>>> problem = scenario("rush-hour")
>>> schedule = schedule_of(problem, Policy.from_table([3]))
>>> Tail(Road(problem), schedule.effects(-1)).total(np.ones(3)).round(1).tolist()
[6.7, 3.3, 1.3]
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hdmap_gym.base.arrays import Floats, Ints, Mask, rows_in_force
from hdmap_gym.base.jit import compiled
from hdmap_gym.base.markov import leaky_lu, leaky_solve, stationary
from hdmap_gym.kinds.site.loss import loss_of
from hdmap_gym.kinds.site.model import Effects, effects, weigh_money
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.problem import Problem

# A matrix by compressed rows: where each row starts, its columns and its entries. Last comes the
# matrix itself if it is full enough for BLAS to be quicker, and else an empty one.
Moves = tuple[Ints, Ints, Floats, Floats]


class Road:
    """The traffic chain P, and beta times the loss, which is called the staleness."""

    def __init__(self, problem: Problem) -> None:
        self.beta = problem.beta
        self.loss = loss_of(problem.loss)
        self.transition = problem.transition
        self.states = len(self.transition)
        self.moves = compressed(self.transition)
        self.transposed = compressed(self.transition.T)
        self.move_count = len(self.moves[1])
        self.inflation = max(self.loss.rate, 0.0)
        self.growth = math.exp(self.inflation)
        self.idle_cost = self.beta * self.loss.limit  # of never recruiting
        self.last_run = int(self.loss.starts[-1])  # from this age on, the loss has one formula
        self._staleness = np.empty(0)

    @cached_property
    def stationary(self) -> Floats:
        return stationary(self.transition)

    def staleness(self, ages: int) -> Floats:
        """Beta times the loss, at ages 1 to `ages`."""
        if ages > len(self._staleness):
            self._staleness = self.beta * self.loss(np.arange(1, ages + 1))
        return self._staleness[:ages]

    def deflators(self, ages: ArrayLike) -> Floats:
        return np.asarray(np.exp(-self.inflation * np.asarray(ages, float)))

    def deflated_staleness(self, ages: int) -> Floats:
        if not self.inflation:
            return self.staleness(ages)
        return self.beta * self.deflated_basis(np.arange(1, ages + 1))[:, 1]

    def deflated_basis(self, ages: ArrayLike) -> Floats:
        if not self.inflation:
            return self.loss.basis(ages)
        rising = -np.expm1(-self.inflation * np.asarray(ages, float))
        return np.stack([self.deflators(ages), rising], axis=-1)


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


def schedule_of(problem: Problem, policy: Policy) -> Schedule:
    chances, options = options_of(problem, policy)
    means = (np.ascontiguousarray(np.einsum("rso,rso->rs", chances, part)) for part in options)
    return Schedule(np.array(policy.starts), *means)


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


class Tail:
    """One row, held for ever.

    Attributes:
        idle: Whether a cycle that gets here never ends.
        endless: The states from which it never ends, or its expected loss is infinite. Sums from
            these states mean nothing.
    """

    def __init__(self, road: Road, last: Effects, discount: float = 1.0) -> None:
        self._road, self._last = road, last
        self._stay = discount * last.fail[:, None] * road.transition
        leak = (1 - discount) + discount * last.success
        self.idle = not leak.any()
        self.endless: Mask = np.full(road.states, self.idle)
        plain = np.eye(road.states) if self.idle else leaky_lu(self._stay, leak)
        self._factors = [plain] * len(road.loss.step)
        if road.loss.rate:
            self._factors[-1] = self._factor_with_rate(discount * last.fail, leak)

    def total(self, per_slot: Floats, term: int = 0) -> Floats:
        """The expected sum of `per_slot` until the update, from each state."""
        return leaky_solve(self._factors[term], per_slot)

    def visits(self, mass: Floats, term: int = 0) -> Floats:
        """The expected slots in each state until the update, for mass that enters the tail."""
        return leaky_solve(self._factors[term], mass, transposed=True)

    def extra_age(self, visits: Floats) -> float:
        """The sum over those visits of the ages since the tail was entered."""
        return float(self.visits(visits @ self._stay).sum())

    def moments(self, entering: Floats) -> Floats:
        """Shape (terms, states): the sum of mass times x(d), from that product at the first age."""
        step, sums = self._road.loss.step, np.zeros_like(entering)
        with np.errstate(over="ignore", invalid="ignore"):
            for term in range(len(step)):
                carried = step[term, :term] @ sums[:term] @ self._stay
                sums[term] = self.visits(entering[term] + carried, term)
        return sums

    def values(self, gains: Floats | float = 0.0) -> Floats:
        """Shape (terms, states): the cost until the update, less `gains` a slot, is x(d) @ this.

        In an idle tail, the first term is arbitrary.
        """
        road, step = self._road, self._road.loss.step
        terms = np.outer(road.beta * road.loss.weights[-1], self._last.fail)
        terms[0] += weigh_money(road.beta, self._last.money) - gains
        with np.errstate(over="ignore", invalid="ignore"):
            for term in reversed(range(len(step))):
                carried = self._stay @ (step[term + 1 :, term] @ terms[term + 1 :])
                terms[term] = self.total(terms[term] + carried, term)
        return terms

    def _factor_with_rate(self, stay: Floats, leak: Floats) -> Floats:
        """The factors of I - exp(rate) S, without the states that it finds to be endless."""
        from scipy.sparse.csgraph import breadth_first_order

        rate = self._road.loss.rate
        growth = math.exp(rate)
        flow = growth * self._stay
        leak = np.where(stay < 0.5, 1 - growth * stay, growth * leak - math.expm1(rate))
        while True:
            with np.errstate(all="ignore"):
                factors = leaky_lu(flow, leak)
            sound = factors.diagonal() > 0  # all are, exactly when the spectral radius is under 1
            if sound.all():
                return factors
            sources = breadth_first_order(flow.T > 0, sound.argmin(), return_predecessors=False)
            self.endless[sources], flow[sources], leak[sources] = True, 0.0, 1.0


def compressed(matrix: Floats) -> Moves:
    rows, columns = np.ascontiguousarray(np.nonzero(matrix))
    offsets = np.searchsorted(rows, np.arange(len(matrix) + 1))
    full = len(matrix) > 32 and len(rows) > matrix.size / 8
    return offsets, columns, matrix[rows, columns], matrix.copy() if full else np.empty((0, 0))


@compiled
def times_vector(moves: Moves, vector: Floats, out: Floats) -> None:
    """out = moves @ vector."""
    offsets, columns, entries, _ = moves
    for row in range(len(out)):
        total = 0.0
        for entry in range(offsets[row], offsets[row + 1]):
            total += entries[entry] * vector[columns[entry]]
        out[row] = total


@compiled
def times_matrix(moves: Moves, matrix: Floats, out: Floats) -> None:
    """out = moves @ matrix."""
    offsets, columns, entries, full = moves
    if len(full):
        np.dot(full, matrix, out)
        return
    for row in range(len(out)):
        total = out[row]
        total[:] = 0.0
        for entry in range(offsets[row], offsets[row + 1]):
            weight, source = entries[entry], matrix[columns[entry]]
            for index in range(len(total)):
                total[index] += weight * source[index]


def product(left: Floats, right: Floats) -> Floats:
    """left * right, where 0 times infinity is 0."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where((left == 0) | (right == 0), 0.0, left * right)
