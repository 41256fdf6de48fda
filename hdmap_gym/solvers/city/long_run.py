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
from hdmap_gym.core.city import City
from hdmap_gym.solvers.city.aggregation import by_aggregation
from hdmap_gym.solvers.city.elimination import by_elimination, elimination_work
from hdmap_gym.solvers.city.poisson import SplitChain, bracket, unexplained
from hdmap_gym.solvers.city.transitions import Matrix, OutOfReachError, summed_over_sites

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
