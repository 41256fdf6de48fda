"""Running compiled loops over many sites on all cores, in parts between which Ctrl-C is seen."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.jit import Function, in_place
from hdmap_gym.kinds.site.loss import Loss
from hdmap_gym.kinds.site.solvers.batch import usable_cores
from hdmap_gym.kinds.site.solvers.hull import SLOPE, Workbench, empty_bench, small_hull
from hdmap_gym.kinds.site.solvers.moments import NEVER
from hdmap_gym.planner.multipliers import Choices


def in_threads(count: int, chunk: int, work: Callable[[slice], object]) -> Iterator[int]:
    """Work through slices on all cores, and yield the size of each as it is done."""
    parts = [slice(first, min(first + chunk, count)) for first in range(0, count, chunk)]
    pool = ThreadPoolExecutor(usable_cores())
    try:
        results = pool.map(work, parts) if len(parts) > 1 else map(work, parts)
        for part, _ in zip(parts, results, strict=True):
            yield part.stop - part.start
    finally:
        pool.shutdown(cancel_futures=True)


def uncompiled(function: Function) -> Function:
    """A compiled function as plain Python: Numba crashes if Ctrl-C meets a named tuple's return."""
    return getattr(function, "py_func", function)


# The vehicles of many sites as arrays, and the hulls of the actions worth taking at each.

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


# What a plan asks of its sites, whether their traffic is steady or follows the clock.


class Sites(ABC):
    """All of a network's sites. Each minimises payment + worth * loss + urgency * overdue share.

    A method's `rows` say which sites are meant, and its other arrays have an entry for each row.

    Attributes:
        hulls: Shape (sites, states, vertices, 5), in money. A shorter hull repeats its last vertex
            at an infinite slope.
        actions: The mask of each vertex.
        tolerance: A relative gain that is not worth searching for.
        sample_size: How many sites give a fair estimate of the whole in a few seconds.
        on_solved: Called with the size of each chunk of sites that is done.
    """

    tolerance: float
    sample_size: int
    _chunk: int

    def __init__(self, fleets: Fleets, loss: Loss, overdue_after: int) -> None:
        self.fleets, self.loss, self.overdue_after = fleets, loss, overdue_after
        self.on_solved: Callable[[int], None] = lambda _: None
        self.hulls, self.actions = hulls_of(fleets)

    def __len__(self) -> int:
        return len(self.hulls)

    @abstractmethod
    def best(self, rows: Ints, worth: Floats, urgency: Floats, near: Choices | None) -> Choices:
        """The best policies within the limit on ages. Policies that are `near` save time."""

    @abstractmethod
    def _measured(self, rows: Ints, firsts: Ints) -> tuple[Choices, Floats]:
        """The results of `measure` and of `time_shares`, which come from the same work."""

    @abstractmethod
    def floor(self, rows: Ints, worth: Floats, urgency: Floats, near: Choices) -> Floats:
        """A certified lower bound on each site's minimum, over policies of any kind."""

    @abstractmethod
    def least_overdue(self, rows: Ints, arrivals: Floats) -> Floats:
        """The overdue share if everybody were always paid, at these arrival chances."""

    def measure(self, rows: Ints, firsts: Ints) -> Choices:
        """The exact figures of those policies."""
        return self._measured(rows, firsts)[0]

    def time_shares(self, rows: Ints, firsts: Ints) -> Floats:
        """The share of time at each state and vertex. That of recruiting nobody may be left out."""
        return self._measured(rows, firsts)[1]

    def everybody(self, rows: Ints) -> Choices:
        """The policy that recruits everybody at every age, and so keeps the map freshest."""
        return self.measure(rows, np.where(self.hulls[rows, ..., SLOPE] < np.inf, 1, NEVER))

    def blank(self, count: int) -> Choices:
        """Room for that many sites' choices, yet to be filled in."""
        return Choices(np.empty((count, *self.actions.shape[1:]), np.int64), np.empty((count, 4)))

    def in_chunks(self, count: int, work: Callable[[slice], object]) -> None:
        for done in in_threads(count, self._chunk, work):
            self.on_solved(done)
