"""Where a small city spends its time in the long run, from the start with every map fresh.

The chain ends in one of the closed classes that the start leads to, however unlikely the way there.
That is read from its graph. Each class has a stationary distribution. If there are several, their
chances come from the chain that starts again whenever it enters one.

Three methods find a stationary distribution, and each knows when it has failed: elimination for
small chains, iteration with a certificate, and aggregation for chains that nearly fall apart.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.jit import compiled
from hdmap_gym.kinds.city.problem import City
from hdmap_gym.kinds.city.solvers.chain import (
    Matrix,
    OutOfReachError,
    SplitChain,
    bracket,
    summed_over_sites,
    unexplained,
)

TOLERANCE = 1e-9  # of an iterated cost, relative

_QUICK_ELIMINATION, _LONGEST_ELIMINATION = 3e8, 3e10  # multiplications
_LONGEST_ITERATION = 2e9  # transitions swept
_MOST_CLASSES = 1_000
_GROUPED_SITES = 8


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
    count, labels = connected_components(chain, connection="strong")
    sources = np.repeat(labels, np.diff(chain.indptr))
    leaks = np.bincount(sources[sources != labels[chain.indices]], minlength=count) > 0
    closed = reached[~leaks[labels[reached]]]
    names = np.flatnonzero(np.bincount(labels[closed]))
    if len(names) > _MOST_CLASSES:
        raise OutOfReachError(f"its chain can end in over {_MOST_CLASSES:,} separate classes")
    return reached[leaks[labels[reached]]], [closed[labels[closed] == name] for name in names]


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
    work, sweeps = elimination_work(split), int(_LONGEST_ITERATION / (chain.nnz + 100_000))

    def attempts() -> Iterator[Floats | None]:
        if work <= _QUICK_ELIMINATION:
            yield by_elimination(split)
        if costs is not None:
            yield _by_iteration(chain, split, costs, 50)
        yield by_aggregation(split, groups, min(sweeps, 300))
        if _QUICK_ELIMINATION < work <= _LONGEST_ELIMINATION:
            yield by_elimination(split)
        if costs is not None:
            yield _by_iteration(chain, split, costs, sweeps)

    for masses in attempts():
        if masses is not None:
            return masses
    raise OutOfReachError("its chain mixes too slowly for the long run to be found")


def _by_iteration(chain: Matrix, split: SplitChain, costs: Floats, most: int) -> Floats | None:
    """Masses whose mean cost is certified. `most` limits the iterations of each linear solve."""
    values, residuals, width = np.zeros(len(costs)), costs, np.inf
    while True:
        low, high = bracket(residuals, costs)
        if high - low <= TOLERANCE * high:
            break
        if not high - low < width / 10:
            return None
        width = high - low
        values += split.values(unexplained(residuals, costs), 1e-13, most)
        residuals = chain @ (values - values[0]) - (values - values[0]) + costs

    masses = np.zeros(len(costs))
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


# A stationary distribution by elimination, after Grassmann, Taksar and Heyman.
#
# Watch the chain only in its hubs, the states that a move back leads to. Then take the hubs out one
# at a time, and pass on whatever led to each. Nothing is subtracted, so a chance of 1e-100 is as
# exact as any other, and it does not matter how slowly the chain mixes.

TINY = 1e-250  # below this, a chance may have lost terms that underflowed

_CELLS_PER_CALL = 2_000_000


def elimination_work(chain: SplitChain) -> int:
    """Roughly the multiplications that it takes."""
    hubs = len(_hubs(chain))
    return int(hubs * (chain.onward.nnz + chain.back.nnz) + hubs**3 // 3)


def by_elimination(chain: SplitChain) -> Floats | None:
    """The stationary distribution of an irreducible chain, or None if it turns on an underflow."""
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


def balance(rates: Floats) -> Floats | None:
    """The stationary distribution of a dense chain, which is used up; its diagonal is ignored."""
    count, leaving = len(rates), np.ones(len(rates))
    for last in range(count - 1, 0, -1):
        leaving[last] = rates[last, :last].sum()
        if leaving[last] < TINY:
            return None
        _take_out(rates, last, leaving[last])
    shares = np.ones(count)
    for state in range(1, count):
        shares[state] = shares[:state] @ rates[:state, state] / leaving[state]
        shares[: state + 1] /= shares[: state + 1].sum()
    return shares


def _hubs(chain: SplitChain) -> Ints:
    return np.flatnonzero(np.bincount(chain.back.indices))


@compiled
def _take_out(rates: Floats, last: int, leaving: float) -> None:
    onward = rates[last]
    for state in range(last):
        row, share = rates[state], rates[state, last] / leaving
        for target in range(last if share else 0):
            row[target] += share * onward[target]


# A stationary distribution by iterative aggregation, for chains that nearly fall apart.
#
# A policy may give a site up once it is very old, which is rare, and take it up again just as
# rarely. No iteration lives to see either. So the states are put in groups, by which sites are at
# `max_age`. Sweeps settle the masses within each group, and elimination balances the flows between
# the groups. Nothing is subtracted, so the smallest flows are as exact as the largest.
#
# If some group itself falls apart, the result depends on the start. So two starts must agree, in
# every state, however small its mass.

_AGREEMENT = 1e-9


def by_aggregation(chain: SplitChain, groups: Ints, most_sweeps: int) -> Floats | None:
    """The stationary distribution of an irreducible chain, or None if the starts never agree."""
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
