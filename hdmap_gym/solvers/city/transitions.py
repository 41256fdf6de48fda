"""The Markov chain of a small city's ages, as a sparse matrix over its joint states."""

from typing import Any

import numpy as np
from scipy import sparse

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.core.city import City
from hdmap_gym.solvers.jit import compiled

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
