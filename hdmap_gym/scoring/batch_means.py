"""The standard error of a long-run mean, by the method of batch means.

Slots in a row are correlated, so their own spread says little. The means of long stretches are
nearly independent and nearly normal, and the spread of those is used instead.
"""

import numpy as np
from numpy.typing import ArrayLike

BATCHES = 40  # enough for 1.96 standard errors to be close to Student's 95% interval


def mean_and_error(batches: ArrayLike) -> tuple[float, float]:
    """The mean and its standard error, from the means of equally long stretches."""
    means = np.asarray(batches, float).ravel()
    return float(means.mean()), float(means.std(ddof=1) / np.sqrt(len(means)))
