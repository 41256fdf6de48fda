"""The kinds of array that the package passes around, and the look-up of a row by age."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


def rows_in_force(starts: ArrayLike, ages: ArrayLike) -> Ints:
    """The row that holds at each of the ages, where row i holds from age `starts[i]`."""
    return np.asarray(np.searchsorted(np.asarray(starts), np.asarray(ages), side="right") - 1)
