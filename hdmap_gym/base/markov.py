"""Markov chains, solved without subtraction so that tiny probabilities keep their digits.

This is the elimination of Grassmann, Taksar and Heyman. LAPACK's would form 1 - P[s, s], which
loses a chance of leaving of 1e-12 almost entirely.
"""

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints


def leaky_lu(flow: Floats, leak: Floats) -> Floats:
    """The LU factors of I - flow, packed in one matrix, where flow's rows sum to 1 - leak."""
    lu = -flow
    leak = leak.copy()
    for k in range(len(lu)):
        lu[k, k] = leak[k] - lu[k, k + 1 :].sum()
        rows = k + 1 + np.flatnonzero(lu[k + 1 :, k])
        if rows.size:
            lu[rows, k] /= lu[k, k]
            lu[rows, k + 1 :] -= np.outer(lu[rows, k], lu[k, k + 1 :])
            leak[rows] -= lu[rows, k] * leak[k]
    return lu


def stationary(transition: Floats) -> Floats:
    """The stationary distribution of a chain in which every state reaches every other."""
    lu = leaky_lu(transition, np.zeros(len(transition)))
    mass = np.ones(len(transition))
    for k in reversed(range(len(mass) - 1)):
        mass[k] = -mass[k + 1 :] @ lu[k + 1 :, k]
        mass[k:] /= mass[k:].sum()
    return mass


def dies_out(flow: Floats) -> bool:
    """Whether the spectral radius is below 1: then, and only then, I - flow has positive pivots."""
    rest = np.eye(len(flow)) - flow
    with np.errstate(over="ignore", invalid="ignore"):
        for k in range(len(rest)):
            if not rest[k, k] > 0:
                return False
            rows = k + 1 + np.flatnonzero(rest[k + 1 :, k])
            rest[rows, k + 1 :] -= np.outer(rest[rows, k] / rest[k, k], rest[k, k + 1 :])
    return True


def closed_classes(edges: NDArray[np.bool_]) -> list[Ints]:
    """The sets of states that reach each other and that the chain never leaves."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(csr_array(edges), connection="strong")
    source, target = np.nonzero(edges)
    left = labels[source[labels[source] != labels[target]]]
    return [np.flatnonzero(labels == label) for label in np.setdiff1d(np.arange(count), left)]
