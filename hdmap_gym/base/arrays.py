"""The kinds of array that the package passes around, and two ways of picking from them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


def rows_in_force(starts: ArrayLike, ages: ArrayLike) -> Ints:
    """The row that holds at each of the ages, where row i holds from age `starts[i]`."""
    return np.asarray(np.searchsorted(np.asarray(starts), np.asarray(ages), side="right") - 1)


def drawn(chances: NDArray[Any], rng: np.random.Generator) -> Ints:
    """An index along the last axis, drawn by its chances. They need not sum to exactly 1."""
    edges = chances.cumsum(axis=-1)
    return np.asarray((edges <= rng.random((*edges.shape[:-1], 1)) * edges[..., -1:]).sum(axis=-1))
