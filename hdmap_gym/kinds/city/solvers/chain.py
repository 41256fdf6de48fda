"""The Markov chain of a small city's ages: its relative values, and where it spends its time.

The chain is a sparse matrix P over the joint states. With costs c, Poisson's equation is

    h + g = c + P h,    with g standing in for h[0].

Ages mostly grow, so most of P leads to later states. That part is solved in one sweep, however long
the waits, and BiCGSTAB solves for the rest. The transposed system gives the stationary masses.

For any h, the cost g is the stationary mean of r = c + P h - h, so it lies between the least and
the greatest r. Rounding blurs r where c is huge. But the mean of c is g too, so for any small e

    min(r + e c) / (1 + e)  <=  g  <=  max(r - e c) / (1 - e).

From the start with every map fresh, the chain ends in one of the closed classes that the start
leads to, however unlikely the way there. That is read from its graph. If there are several, their
chances come from the chain that starts again whenever it enters one. Three methods find a class's
stationary distribution, and each knows when it has failed: elimination for small chains, iteration
with a certificate, and aggregation for chains that nearly fall apart.

One site that always recruits its type L, which updates it with chance 0.3:

>>> city = City(sites=["default"], cap=1, max_age=3)
>>> chain = transitions(city, update_chances(city, np.array([[1]])), np.zeros(3, np.int64))
>>> long_run_masses(city, chain, np.ones(3)).round(2).tolist()
[0.3, 0.21, 0.49]
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import LinearOperator, bicgstab

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.jit import compiled
from hdmap_gym.base.markov import TINY, balance, closed_class_of
from hdmap_gym.kinds.city.problem import City

Matrix = Any  # SciPy's sparse rows

MOST_ENTRIES = 50_000_000  # of a sparse matrix
SLACK = 1e-11  # the e above
TOLERANCE = 1e-9  # of an iterated cost, relative

_QUICK_ELIMINATION, _LONGEST_ELIMINATION = 3e8, 3e10  # multiplications
_LONGEST_ITERATION = 2e9  # transitions swept
_MOST_CLASSES = 1_000
_GROUPED_SITES = 8
_CELLS_PER_CALL = 2_000_000
_AGREEMENT = 1e-9


class OutOfReachError(Exception):
    """An exact figure would take too much work or memory. The message says why, as a clause."""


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


def summed_over_sites(by_age: Floats) -> Floats:
    """For a table of shape (sites, max_age), the sum of the sites' entries in each joint state."""
    total = np.zeros(1)
    for row in by_age:
        total = np.add.outer(total, row).ravel()
    return total


# Poisson's equation.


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


def poisson(
    chain: Matrix, split: SplitChain, costs: Floats, most: int
) -> tuple[Floats, tuple[float, float]] | None:
    """h with h[0] = 0, and tight bounds on g; or None. The chain's chances may be discounted."""
    values, residuals, width = np.zeros(len(costs)), costs, np.inf
    while True:
        low, high = bracket(residuals, costs)
        if high - low <= TOLERANCE * high:
            return values, (low, high)
        if not high - low < width / 10:
            return None
        width = high - low
        values += split.values(unexplained(residuals, costs), 1e-13, most)
        values -= values[0]
        residuals = chain @ values - values + costs


def most_iterations(chain: Matrix) -> int:
    """How long a linear solve may go on."""
    return int(_LONGEST_ITERATION / (chain.nnz + 100_000))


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


# The long run.


def long_run_masses(city: City, chain: Matrix, costs: Floats) -> Floats:
    """The long-run share of the slots in each joint state, or an `OutOfReachError`."""
    oldest = np.zeros((len(city.sites), city.max_age))
    oldest[:_GROUPED_SITES, -1] = 2 ** np.arange(len(oldest[:_GROUPED_SITES]))
    groups = summed_over_sites(oldest).astype(np.int64)

    passing, classes = _classes(chain)
    chances = _chances_of(chain, passing, classes, groups) if len(classes) > 1 else np.ones(1)
    masses = np.zeros(len(costs))
    for states, chance in zip(classes, chances, strict=True):
        inner = chain if len(states) == len(costs) else chain[states][:, states]
        masses[states] = chance * _stationary(inner, groups[states], costs[states])
    return masses


def _classes(chain: Matrix) -> tuple[Ints, list[Ints]]:
    """Of the states that the start leads to, the transient ones and the closed classes."""
    chain = chain.copy()
    chain.sum_duplicates()
    reached = np.sort(breadth_first_order(chain, 0, return_predecessors=False))
    labels = closed_class_of(chain)
    closed = reached[labels[reached] >= 0]
    names = np.flatnonzero(np.bincount(labels[closed]))
    if len(names) > _MOST_CLASSES:
        raise OutOfReachError(f"its chain can end in over {_MOST_CLASSES:,} separate classes")
    return reached[labels[reached] < 0], [closed[labels[closed] == name] for name in names]


def _chances_of(chain: Matrix, passing: Ints, classes: list[Ints], groups: Ints) -> Floats:
    """The chance that the chain ends in each of the closed classes."""
    size = len(passing) + len(classes)
    merged = np.zeros(chain.shape[0], np.int64)
    merged[passing] = np.arange(len(passing))
    for number, states in enumerate(classes, start=len(passing)):
        merged[states] = number
    moves, ends = chain[passing].tocoo(), np.arange(len(passing), size)
    rows, columns = np.append(moves.row, ends), np.append(merged[moves.col], 0 * ends)
    restarting = sparse.csr_array((np.append(moves.data, np.ones(len(ends))), (rows, columns)))
    entered = _stationary(restarting, np.append(groups[passing], -ends), None)[ends]
    if not entered.sum() > 1e-200:
        raise OutOfReachError("where its chain ends turns on chances too small for floating point")
    return np.asarray(entered / entered.sum())


def _stationary(chain: Matrix, groups: Ints, costs: Floats | None) -> Floats:
    """With no costs to certify, every mass must be right, however small."""
    split = SplitChain(chain)
    work, sweeps = elimination_work(split), most_iterations(chain)

    def attempts() -> Iterator[Floats | None]:
        if work <= _QUICK_ELIMINATION:
            yield by_elimination(split)
        if costs is not None:
            yield by_iteration(chain, split, costs, 50)
        yield by_aggregation(split, groups, min(sweeps, 300))
        if _QUICK_ELIMINATION < work <= _LONGEST_ELIMINATION:
            yield by_elimination(split)
        if costs is not None:
            yield by_iteration(chain, split, costs, sweeps)

    for masses in attempts():
        if masses is not None:
            return masses
    raise OutOfReachError("its chain mixes too slowly for the long run to be found")


def by_elimination(chain: SplitChain) -> Floats | None:
    """The stationary distribution of an irreducible chain, or None if it turns on an underflow.

    It watches the chain only in its hubs, the states that a move back leads to. Nothing is
    subtracted, so a chance of 1e-100 is as exact as any other, however slowly the chain mixes.
    """
    hubs = _hubs(chain)
    arriving = chain.back.T.tocsr()[hubs]
    between = np.empty((len(hubs), len(hubs)))
    width = 1 + _CELLS_PER_CALL // chain.size
    for first in range(0, len(hubs), width):
        part = hubs[first : first + width]
        entries = np.zeros((chain.size, len(part)))
        entries[part, np.arange(len(part))] = 1.0
        between[first : first + width] = (arriving @ chain.visits(entries)).T
    shares = balance(between)
    if shares is None:
        return None
    masses = chain.visits(np.bincount(hubs, shares, chain.size).astype(float))
    return np.asarray(masses / masses.sum())


def elimination_work(chain: SplitChain) -> int:
    """Roughly the multiplications that it takes."""
    hubs = len(_hubs(chain))
    return int(hubs * (chain.onward.nnz + chain.back.nnz) + hubs**3 // 3)


def _hubs(chain: SplitChain) -> Ints:
    return np.flatnonzero(np.bincount(chain.back.indices))


def by_iteration(chain: Matrix, split: SplitChain, costs: Floats, most: int) -> Floats | None:
    """Masses whose mean cost is certified. `most` limits the iterations of each linear solve."""
    solved = poisson(chain, split, costs, most)
    if solved is None:
        return None
    high, masses = solved[1][1], np.zeros(len(costs))
    for _ in range(3):
        missing = masses @ chain - masses
        missing[0] += 1 - masses.sum()
        masses += split.masses(missing, 1e-13, most)
        # Plain sweeps remove the rounding from states whose mass is tiny and whose cost is huge.
        settled = np.maximum(masses, 0.0)
        for _ in range(most):
            settled = split.visits(settled @ split.back)
            settled /= settled.sum() or 1.0
            if abs(settled @ chain - settled).sum() > 1e-11:
                break
            if abs(settled @ costs - high) <= 2 * TOLERANCE * high and settled.any():
                return settled
    return None


def by_aggregation(chain: SplitChain, groups: Ints, most_sweeps: int) -> Floats | None:
    """The stationary distribution of an irreducible chain, or None if two starts never agree.

    A policy may give a site up once it is very old, which is rare, and take it up again just as
    rarely. No iteration lives to see either. So the states are put in groups, by which sites are at
    `max_age`. Sweeps settle the masses within each group, and elimination balances the flows
    between the groups. Nothing is subtracted, so the smallest flows are as exact as the largest.

    If some group itself falls apart, the result depends on the start. So two starts must agree, in
    every state, however small its mass.
    """
    names, groups = np.unique(groups, return_inverse=True)
    count, moves = len(names), (chain.onward + chain.back).tocoo()
    crossing = groups[moves.row] != groups[moves.col]
    sources, chances = moves.row[crossing], moves.data[crossing]
    pairs = groups[sources] * count + groups[moves.col[crossing]]
    returning = chain.back.T

    def swept(masses: Floats) -> Floats | None:
        masses = chain.visits(returning @ masses)
        totals = np.bincount(groups, masses)
        if totals.min() < TINY:
            return None
        flows = np.bincount(pairs, masses[sources] * chances, count * count)
        shares = balance(flows.reshape(count, count) / totals[:, None])
        return None if shares is None else np.asarray(masses * (shares / totals)[groups])

    even = np.ones(chain.size)
    uneven = np.random.default_rng(0).exponential(size=chain.size) * np.linspace(1, 9, chain.size)
    for _ in range(most_sweeps):
        first, second = swept(even), swept(uneven)
        if first is None or second is None:
            return None
        if _agree(first, second) and _agree(first, even):
            return first
        even, uneven = first, second
    return None


def _agree(first: Floats, second: Floats) -> bool:
    return bool((abs(first - second) <= _AGREEMENT * first + TINY).all())
