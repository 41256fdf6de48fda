"""What a plan asks of its sites, whether their traffic is steady or follows the clock."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.core.loss import Loss
from hdmap_gym.planning.choices import Choices
from hdmap_gym.solvers.batch import usable_cores
from hdmap_gym.solvers.hull import SLOPE, small_hull
from hdmap_gym.solvers.jit import Function, in_place
from hdmap_gym.solvers.monotone_chain import Workbench, empty_bench
from hdmap_gym.solvers.renewal import NEVER

Masks = NDArray[np.int16]


class Fleets(NamedTuple):
    """Arrival chances by site, state and type; qualities and costs by site and type."""

    arrivals: Floats
    qualities: Floats
    costs: Floats


class Sites(ABC):
    """`rows` selects sites. Each minimises payment + worth * loss + urgency * overdue share.

    Attributes:
        hulls: Shape (sites, states, vertices, 5), in money. A shorter hull repeats its last vertex
            at an infinite slope.
        actions: The mask of each vertex.
        tolerance: A relative gain that is not worth searching for.
        sample_size: How many sites give a fair estimate of the whole in a few seconds.
        on_solved: Told of each number of sites that have been worked on.
    """

    tolerance: float
    sample_size: int
    _chunk: int

    def __init__(self, fleets: Fleets, loss: Loss, overdue_after: int) -> None:
        self.fleets, self.loss, self.overdue_after = fleets, loss, overdue_after
        self.on_solved: Callable[[int], None] = lambda _: None
        self.hulls, self.actions = _hulls(fleets)

    def __len__(self) -> int:
        return len(self.hulls)

    @abstractmethod
    def best(self, rows: Ints, worth: Floats, urgency: Floats, near: Choices | None) -> Choices:
        """The best policies within the limit on ages. Policies that are `near` save time."""

    @abstractmethod
    def _measured(self, rows: Ints, firsts: Ints) -> tuple[Choices, Floats]:
        """What `measure` and `time_shares` give."""

    @abstractmethod
    def floor(self, rows: Ints, worth: Floats, urgency: Floats, near: Choices) -> Floats:
        """What no policy of any kind can undercut, certified."""

    @abstractmethod
    def least_overdue(self, rows: Ints, arrivals: Floats) -> Floats:
        """The overdue share if everybody were always paid, at these arrival chances."""

    def measure(self, rows: Ints, firsts: Ints) -> Choices:
        return self._measured(rows, firsts)[0]

    def time_shares(self, rows: Ints, firsts: Ints) -> Floats:
        """The share of time at each state and vertex. That of recruiting nobody may be left out."""
        return self._measured(rows, firsts)[1]

    def everybody(self, rows: Ints) -> Choices:
        """Always the last vertex: the freshest that a map can be."""
        return self.measure(rows, np.where(self.hulls[rows, ..., SLOPE] < np.inf, 1, NEVER))

    def blank(self, count: int) -> Choices:
        return Choices(np.empty((count, *self.actions.shape[1:]), np.int64), np.empty((count, 4)))

    def in_chunks(self, count: int, work: Callable[[slice], object]) -> None:
        for done in in_threads(count, self._chunk, work):
            self.on_solved(done)


def uncompiled(function: Function) -> Function:
    """For one that returns a named tuple, which crashes Numba if a Ctrl-C is waiting."""
    return getattr(function, "py_func", function)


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


def _hulls(fleets: Fleets) -> tuple[Floats, Masks]:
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
