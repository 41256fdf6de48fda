"""Markov chains, solved without subtraction so that tiny probabilities keep their digits.

This is the elimination of Grassmann, Taksar and Heyman. Take a state k out of the chain, and pass
on whatever led to it:

    flow[i, j] += flow[i, k] * flow[k, j] / leaving[k],
    leaving[k] = the sum of flow[k, j] over the states j that remain.

LAPACK would use 1 - flow[k, k] for `leaving`, which loses a chance of 1e-12 almost entirely. A
state that is left with no way out remains, as the *root* of a class that the chain never leaves.

>>> stationary(np.array([[1.0, 1e-20], [3e-20, 1.0]])).round(12).tolist()
[0.75, 0.25]
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.jit import as_python, compiled, stretches

TINY = 1e-250  # below this, a chance may have lost terms that underflowed


@compiled
def eliminate(flow: Floats, leaving: Floats, low: int, high: int) -> None:
    """Take out the states from `low` up to `high`, and fill in their chances of `leaving`.

    Each keeps its inflow from the later states. Further rows of `flow` lead into the chain, and
    further columns out of it. Rows are added whole, so this is also quick as plain Python.
    """
    for state in range(low, high):
        onward = np.zeros(flow.shape[1])
        first, total = len(onward), 0.0
        for other in flow[state].nonzero()[0]:
            if other > state or (other < state and leaving[other] == 0):
                onward[other] = flow[state, other]
                first, total = min(first, other), total + onward[other]
        leaving[state] = total
        if total != 0:
            shares = onward[first:] / total
            for source in flow[:, state].nonzero()[0]:
                if source > state:
                    row = flow[source, first:]
                    np.add(row, flow[source, state] * shares, row)


@compiled
def rates_after(flow: Floats, leaving: Floats, length: Floats) -> Floats:
    """`visit_rates`, once all states are eliminated. The last row of `flow` is the first visit."""
    states = len(leaving)
    rates, visits = np.zeros(states), np.empty(states)
    for root in range(states):
        if leaving[root] > 0 or flow[states, root] == 0:
            continue
        visits[:] = 0.0
        visits[root] = 1.0
        for state in range(root - 1, -1, -1):
            inflow = 0.0
            for source in flow[: root + 1, state].nonzero()[0]:
                inflow += visits[source] * flow[source, state]  # the earlier ones have none yet
            if inflow > leaving[state] > 0:  # the largest stays at 1, so that none overflows
                visits *= leaving[state] / inflow
                visits[state] = 1.0
            elif leaving[state] > 0:
                visits[state] = inflow / leaving[state]
        slots = 0.0
        for state in range(states):
            slots += visits[state] * length[state]
        for state in range(states):
            rates[state] += flow[states, root] * visits[state] / slots
    return rates


def _eliminate_all(flow: Floats) -> Floats:
    leaving = np.zeros(min(flow.shape))
    for low, high in stretches(0, len(leaving), flow.size):
        eliminate(flow, leaving, low, high)
    return leaving


def visit_rates(transition: Floats, length: Floats, first: Floats) -> Floats:
    """How many visits a slot each state gets in the long run, if a visit lasts `length` slots.

    The chain starts as `first` has it. If it has several closed classes, each counts by the chance
    of falling into it.
    """
    flow = np.vstack([transition, first])
    return rates_after(flow, _eliminate_all(flow), length)


def stationary(transition: Floats) -> Floats:
    """The stationary distribution of a chain in which every state reaches every other."""
    states = len(transition)
    with as_python():  # an env needs this, and does not load Numba
        return visit_rates(transition, np.ones(states), np.full(states, 1 / states))


def balance(rates: Floats) -> Floats | None:
    """`stationary` as machine code, or None if it turns on an underflow. State 0 goes last."""
    states = len(rates)
    flow = np.vstack([rates[::-1, ::-1], np.full(states, 1 / states)])
    leaving = _eliminate_all(flow)
    if (leaving[:-1] < TINY).any():
        return None
    return rates_after(flow, leaving, np.ones(states))[::-1]


def leaky_lu(flow: Floats, leak: Floats) -> Floats:
    """The LU factors of I - flow, packed in one matrix, where flow's rows sum to 1 - leak."""
    if len(flow) <= 1:  # steady traffic need not wait for the compiler
        return np.diag(leak)
    eliminated = np.column_stack([flow, leak])
    leaving = _eliminate_all(eliminated)
    factors = -eliminated[:, :-1]
    np.divide(factors, leaving, out=factors, where=np.tril(factors != 0, -1))
    np.fill_diagonal(factors, leaving)
    return factors


def leaky_solve(factors: Floats, given: Floats, transposed: bool = False) -> Floats:
    """The x with (I - flow) x = given, from `leaky_lu`'s factors."""
    if len(factors) == 1:  # LAPACK's wrapper would take most of a steady policy's scoring
        with np.errstate(over="ignore"):
            return np.asarray(given / factors[0, 0])
    from scipy.linalg import lu_solve

    unswapped = np.arange(len(factors), dtype=np.int32)
    return np.asarray(lu_solve((factors, unswapped), given, int(transposed), check_finite=False))


def dies_out(flow: Floats) -> bool:
    """Whether the spectral radius is below 1: then, and only then, I - flow has positive pivots."""
    with as_python():  # a problem is checked with this, which does not load Numba
        return bool((leaky_lu(flow, 1 - flow.sum(axis=1)).diagonal() > 0).all())


def closed_class_of(chain: Any) -> Ints:
    """For each state of a sparse chain, a number for its closed class; -1 if it is in none.

    A closed class is a set of states that reach each other, and that the chain never leaves.
    """
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(chain, connection="strong")
    sources = np.repeat(labels, np.diff(chain.indptr))
    leaks = np.bincount(sources[sources != labels[chain.indices]], minlength=count) > 0
    return np.where(leaks[labels], -1, labels)


def closed_classes(edges: NDArray[np.bool_]) -> list[Ints]:
    """The states of each closed class, given which moves are possible."""
    from scipy.sparse import csr_array

    labels = closed_class_of(csr_array(edges))
    return [np.flatnonzero(labels == label) for label in np.unique(labels[labels >= 0])]
