"""The vehicles of many sites as arrays, and the hulls of the actions worth taking at each."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.planning.network.threads import in_threads, uncompiled
from hdmap_gym.solvers.hull import small_hull
from hdmap_gym.solvers.jit import in_place
from hdmap_gym.solvers.monotone_chain import Workbench, empty_bench
from hdmap_gym.solvers.vertices import SLOPE

Masks = NDArray[np.int16]


class Fleets(NamedTuple):
    """Arrival chances by site, state and type; qualities and costs by site and type."""

    arrivals: Floats
    qualities: Floats
    costs: Floats


def log_of_missing(chances: Floats) -> Floats:
    """log(1 - chance), kept finite at a chance of 1 so that sums of them can be subtracted."""
    return np.log1p(-np.minimum(chances, 1 - 2.0**-53))


def hulls_of(fleets: Fleets) -> tuple[Floats, Masks]:
    """The `hulls` and the `actions` of `Sites`. If a hull needs more room, all are made again."""
    count, states, types = fleets.arrivals.shape
    width, needed = 0, min(1 << types, 2 * types)
    sizes = np.empty(count, np.int64)

    def fill(part: slice) -> None:
        # Copies have one layout, so the kernel is compiled once whatever was passed in.
        arrivals, qualities, costs = (np.array(array[part], float, order="C") for array in fleets)
        _fill_hulls(
            arrivals,
            qualities,
            costs,
            hulls[part],
            actions[part],
            sizes[part],
            uncompiled(empty_bench)(1 << types, 1),
        )

    while width < needed:
        width = needed
        hulls = np.empty((count, states, width, 5))
        actions = np.empty((count, states, width), np.int16)
        list(in_threads(count, 16_384 // states, fill))
        needed = int(sizes.max())
    return hulls, actions


@in_place
def _fill_hulls(
    arrivals: Floats,
    qualities: Floats,
    costs: Floats,
    hulls: Floats,
    actions: Masks,
    sizes: Ints,
    bench: Workbench,
) -> None:
    for site in range(len(hulls)):
        sizes[site] = 0
        for state in range(hulls.shape[1]):
            size = small_hull(0.0, arrivals[site, state], qualities[site], costs[site], bench)
            sizes[site] = max(sizes[site], size)
            for vertex in range(hulls.shape[2]):
                kept = min(vertex, size - 1)
                actions[site, state, vertex] = bench.words[kept, 0]
                for column in range(5):
                    hulls[site, state, vertex, column] = bench.vertices[kept, column]
                if vertex >= size:
                    hulls[site, state, vertex, SLOPE] = np.inf
