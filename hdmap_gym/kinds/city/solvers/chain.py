"""The Markov chain of a small city's ages, as a sparse matrix over its joint states."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.jit import compiled
from hdmap_gym.kinds.city.problem import City

Matrix = Any  # SciPy's sparse rows


class OutOfReachError(Exception):
    """An exact figure would take too much work or memory. The message says why, as a clause."""


MOST_ENTRIES = 50_000_000  # of a sparse matrix


def check_entries(count: float) -> None:
    if count > MOST_ENTRIES:
        raise OutOfReachError(f"its chain has over {MOST_ENTRIES:,} transitions")


def update_chances(city: City, options: Ints) -> Matrix:
    """For each joint action, the chance of each set of sites being updated, by its bit mask."""
    _, success, fail = city.arrays.effects
    check_entries((2.0 ** np.count_nonzero(options, axis=1)).sum())
    rows = np.arange(len(options))
    updated, chances = np.zeros_like(rows), np.ones(len(rows))
    for site in range(len(city.sites)):
        masks = options[rows, site]
        hit, miss = success[site, masks] > 0, fail[site, masks] > 0
        rows = np.concatenate([rows[miss], rows[hit]])
        updated = np.concatenate([updated[miss], updated[hit] | 1 << site])
        chances = np.concatenate(
            [(chances * fail[site, masks])[miss], (chances * success[site, masks])[hit]]
        )
    return sparse.csr_array((chances, (rows, updated)), (len(options), 1 << len(city.sites)))


def transitions(city: City, updates: Matrix, choices: Ints) -> Matrix:
    """The chain in which state s has the chances of row `choices[s]` of `updates`."""
    starts = np.concatenate([[0], np.diff(updates.indptr)[choices].cumsum()])
    check_entries(starts[-1])
    targets, chances = np.empty(starts[-1], np.int32), np.empty(starts[-1])
    rows = updates.indptr.astype(np.int64), updates.indices.astype(np.int64), updates.data
    _fill(len(city.sites), city.max_age, *rows, choices, targets, chances)
    return sparse.csr_array((chances, targets, starts.astype(np.int32)), (len(choices),) * 2)


def summed_over_sites(by_age: Floats) -> Floats:
    """For a table of shape (sites, max_age), the sum of the sites' entries in each joint state."""
    total = np.zeros(1)
    for row in by_age:
        total = np.add.outer(total, row).ravel()
    return total


@compiled
def _fill(
    sites: int,
    max_age: int,
    starts: Ints,
    updated: Ints,
    weights: Floats,
    choices: Ints,
    targets: Any,
    chances: Floats,
) -> None:
    ages, offsets, strides = (
        np.zeros(sites, np.int64),
        np.ones(sites, np.int64),
        np.ones(sites, np.int64),
    )
    for site in range(sites - 2, -1, -1):
        offsets[site] = strides[site] = strides[site + 1] * max_age
    filled = 0
    for choice in choices:
        for entry in range(starts[choice], starts[choice + 1]):
            target = 0
            for site in range(sites):
                target += 0 if updated[entry] >> site & 1 else offsets[site]
            targets[filled], chances[filled] = target, weights[entry]
            filled += 1
        for site in range(sites - 1, -1, -1):
            ages[site] = ages[site] + 1 if ages[site] + 1 < max_age else 0
            offsets[site] = min(ages[site] + 1, max_age - 1) * strides[site]
            if ages[site]:
                break


# Poisson's equation for a chain P with costs c, and the certificate that its solution gives.
#
#     h + g = c + P h,    with g standing in for h[0].
#
# Ages mostly grow, so most of P leads to later states. That part is solved in one sweep, however
# long the waits, and BiCGSTAB solves for the rest. The transposed system gives the stationary
# masses.
#
# For any h, the cost g is the stationary mean of r = c + P h - h, so it lies between the least and
# the greatest r. Rounding blurs r where c is huge. But the mean of c is g too, so for any small e
#
#     min(r + e c) / (1 + e)  <=  g  <=  max(r - e c) / (1 - e).

SLACK = 1e-11  # e


def bracket(residuals: Floats, costs: Floats) -> tuple[float, float]:
    """Bounds on g. `costs` may be less than c, but not more."""
    slack = SLACK * costs
    low, high = (residuals + slack).min() / (1 + SLACK), (residuals - slack).max() / (1 - SLACK)
    return max(float(min(low, high)), 0.0), max(float(low), float(high), 0.0)


def unexplained(residuals: Floats, costs: Floats) -> Floats:
    """How far r is from one value, leaving out what may be rounding in the dearest states."""
    errors = residuals - residuals[costs.argmin()]
    return np.asarray(np.where(abs(errors) > SLACK / 8 * costs, errors, 0.0))


class SplitChain:
    """A chain as `onward` moves, to later states, and moves `back`. `sweeps` counts work."""

    def __init__(self, chain: Matrix) -> None:
        self.size, self.sweeps = chain.shape[0], 0
        sources = np.repeat(np.arange(self.size, dtype=np.int32), np.diff(chain.indptr))
        later = chain.indices > sources
        self.onward, self.back = _part(chain, later), _part(chain, ~later)
        self._rows = self.onward.indptr, self.onward.indices, self.onward.data

    def visits(self, entries: Floats) -> Floats:
        """The visits to each state until the next move back, for each column of entries."""
        visits = np.array(entries, order="C")
        _push(*self._rows, visits.reshape(self.size, -1))
        return visits

    def values(self, costs: Floats, accuracy: float, most: int) -> Floats:
        """h + g, or zeros if `most` iterations bring it no nearer."""

        def ahead(later: Floats) -> Floats:
            totals = later.copy()
            _pull(*self._rows, totals)
            return totals

        def apply(later: Floats) -> Floats:
            values = ahead(later)
            return np.asarray(later - self.back @ values + values[0])

        return ahead(self._solve(apply, costs, accuracy, most))

    def masses(self, inflow: Floats, accuracy: float, most: int) -> Floats:
        """The m with m - m P + (the sum of m, in state 0) = inflow; zeros as for `values`."""
        returning = self.back.T

        def apply(entries: Floats) -> Floats:
            visits = self.visits(entries)
            balance: Floats = entries - returning @ visits
            balance[0] += visits.sum()
            return balance

        return self.visits(self._solve(apply, inflow, accuracy, most))

    def _solve(
        self, apply: Callable[[Floats], Floats], target: Floats, accuracy: float, most: int
    ) -> Floats:
        def counted(vector: Floats) -> Floats:
            self.sweeps += 1
            return apply(vector)

        scale = float(abs(target).max()) or 1.0  # SciPy's tests for a breakdown are absolute
        target = target / scale
        operator = LinearOperator((self.size,) * 2, counted, dtype=float)
        with np.errstate(all="ignore"):
            found, _ = bicgstab(operator, target, rtol=accuracy, maxiter=most)
            nearer = np.linalg.norm(counted(found) - target) < np.linalg.norm(target)
        return np.asarray(found * scale if nearer else np.zeros(self.size))


def _part(chain: Matrix, kept: Any) -> Matrix:
    starts = np.concatenate([[0], kept.cumsum()])[chain.indptr].astype(np.int32)
    parts = chain.data[kept], chain.indices[kept].astype(np.int32), starts
    return sparse.csr_array(parts, chain.shape)


@compiled
def _pull(starts: Any, targets: Any, chances: Floats, totals: Floats) -> None:
    for state in range(len(totals) - 1, -1, -1):
        for entry in range(starts[state], starts[state + 1]):
            totals[state] += chances[entry] * totals[targets[entry]]


@compiled
def _push(starts: Any, targets: Any, chances: Floats, visits: Floats) -> None:
    for state in range(len(visits)):
        for entry in range(starts[state], starts[state + 1]):
            for column in range(visits.shape[1]):
                visits[targets[entry], column] += chances[entry] * visits[state, column]
