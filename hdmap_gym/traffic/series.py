"""Which rows of a table of counts are the same lane, direction, site or class."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hdmap_gym.base.arrays import Ints
from hdmap_gym.tables.cell_text import fold
from hdmap_gym.traffic.row_selection import DIRECTION, Rows, listed


def series_of(rows: Rows, keys: Sequence[int], starts: Ints) -> Ints:
    """For each row, a code that is equal where the `keys` columns mean the same."""
    series = np.zeros(len(starts), np.int64)
    for key in keys:
        codes = pd.factorize(rows.column(key).map(fold, object))[0]
        if DIRECTION.fullmatch(fold(rows.header[key])):
            codes = _merge_renamed_directions(rows, key, codes, starts)
        series = pd.factorize(series * len(rows.column(key).values) + codes)[0]
    return series


def _merge_renamed_directions(rows: Rows, key: int, codes: Ints, starts: Ints) -> Ints:
    """Surveys may call one road's two ways N and S in one year, and E and W in another."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    used, firsts, direction = np.unique(codes[rows.keep], return_index=True, return_inverse=True)
    time = np.unique(starts[rows.keep], return_inverse=True)[1]
    counted = coo_array((np.ones(len(time)), (direction, time)))
    count, groups = connected_components(counted @ counted.T, directed=False)
    if count == 1 or (np.bincount(groups) != 2).any():
        return codes
    pairs = np.argsort(groups, kind="stable").reshape(-1, 2)
    examples = np.flatnonzero(rows.keep)[firsts]
    names = ["+".join(sorted(map(rows.column(key).text, examples[pair]))) for pair in pairs]
    rows.notes.append(
        f"The pairs {listed(sorted(names))} of {rows.header[key]} are never counted together, "
        "and are taken as the same road; --where picks one."
    )
    return np.isin(codes, used[pairs[:, 1]]).astype(np.int64)
