"""A stationary distribution by elimination, after Grassmann, Taksar and Heyman.

Watch the chain only in its hubs, the states that a move back leads to. Then take the hubs out one
at a time, and pass on whatever led to each. Nothing is subtracted, so a chance of 1e-100 is as
exact as any other, and it does not matter how slowly the chain mixes.
"""

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.solvers.city.poisson import SplitChain
from hdmap_gym.solvers.jit import compiled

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
