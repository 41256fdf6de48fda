"""A stationary distribution by iterative aggregation, for chains that nearly fall apart.

A policy may give a site up once it is very old, which is rare, and take it up again just as rarely.
No iteration lives to see either. So the states are put in groups, by which sites are at `max_age`.
Sweeps settle the masses within each group, and elimination balances the flows between the groups.
Nothing is subtracted, so the smallest flows are as exact as the largest.

If some group itself falls apart, the result depends on the start. So two starts must agree, in
every state, however small its mass.
"""

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.solvers.city.elimination import TINY, balance
from hdmap_gym.solvers.city.poisson import SplitChain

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
