"""A problem's traffic and loss, in the forms that compiled loops take.

Traffic moves by P whatever is done. From age d in state s, the age goes to 1 with the action's
chance of success, and to d + 1 otherwise.

Under the loss exp(c d) - 1, an age can be too unlikely for a float and too dear for one, and still
add a fair part of the cost. So chances are then *inflated* by exp(c d), and what they multiply is
*deflated* by as much. Under any other loss, both words mean no change.
"""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.core import markov
from hdmap_gym.core.loss import loss_of
from hdmap_gym.core.problem import Problem
from hdmap_gym.solvers.jit import compiled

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
        self.moves = _compressed(self.transition)
        self.transposed = _compressed(self.transition.T)
        self.move_count = len(self.moves[1])
        self.inflation = max(self.loss.rate, 0.0)
        self.growth = math.exp(self.inflation)
        self.idle_cost = self.beta * self.loss.limit  # of never recruiting
        self.last_run = int(self.loss.starts[-1])  # from this age on, the loss has one formula
        self._staleness = np.empty(0)

    @cached_property
    def stationary(self) -> Floats:
        return markov.stationary(self.transition)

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


def _compressed(matrix: Floats) -> Moves:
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
