"""Many sites as arrays, each with a price on its loss: what a plan or a target asks of them.

A site minimises payment + worth * loss + urgency * the share of time overdue. Its policy is
`firsts`: for each state and each vertex of that state's hull, the age from which that vertex or a
later one is taken, or `NEVER`. `steady_sites` and `clock/` each answer for their traffic, and
`MixedSites` for sites that differ in their loss or in when they are overdue.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.jit import Function, in_place
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.kinds.site.loss import Loss
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.problem import Problem
from hdmap_gym.kinds.site.solvers.batch import usable_cores
from hdmap_gym.kinds.site.solvers.hull import SLOPE, Workbench, empty_bench, small_hull
from hdmap_gym.kinds.site.solvers.moments import NEVER

PAYMENT, LOSS, AGE, OVERDUE = range(4)

Masks = NDArray[np.int16]


class Fleets(NamedTuple):
    """Arrival chances by site, state and type; qualities and costs by site and type."""

    arrivals: Floats
    qualities: Floats
    costs: Floats


@dataclass(frozen=True, eq=False)
class Choices:
    """A policy for each of some sites. Indexing selects or replaces sites, as with an array.

    Attributes:
        firsts: Shape (sites, states, vertices).
        figures: Shape (sites, 4): the exact long-run means of the payment, the loss and the age,
            and the share of time for which the map is overdue.
    """

    firsts: Ints
    figures: Floats

    def __len__(self) -> int:
        return len(self.figures)

    def __getitem__(self, sites: Ints | Mask | slice) -> "Choices":
        if isinstance(sites, slice) or sites.dtype == bool:
            return Choices(self.firsts[sites], self.figures[sites])
        return Choices(self.firsts.take(sites, 0), self.figures.take(sites, 0))  # twice as quick

    def __setitem__(self, sites: Ints | Mask, other: "Choices") -> None:
        self.firsts[sites], self.figures[sites] = other.firsts, other.figures

    def copy(self) -> "Choices":
        return Choices(self.firsts.copy(), self.figures.copy())

    @property
    def payment(self) -> Floats:
        return self.figures[:, PAYMENT]

    @property
    def loss(self) -> Floats:
        return self.figures[:, LOSS]

    @property
    def age(self) -> Floats:
        return self.figures[:, AGE]

    @property
    def overdue(self) -> Floats:
        return self.figures[:, OVERDUE]

    def harm(self, worth: Floats, urgency: Floats) -> Floats:
        """The loss and the overdue share in money, at these multipliers."""
        return weighted(worth, self.loss) + urgency * self.overdue


class Sites(ABC):
    """A method's `rows` say which sites are meant, and its other arrays have an entry for each row.

    Attributes:
        hulls: Shape (sites, states, vertices, 5), in money. A shorter hull repeats its last vertex
            at an infinite slope.
        actions: The mask of each vertex.
        tolerance: A relative gain that is not worth searching for.
        sample_size: How many sites give a fair estimate of the whole in a few seconds.
        rough: Sites that are far quicker to solve and give a first guess, if there are any.
        on_solved: Called with the size of each chunk of sites that is done.
    """

    hulls: Floats
    actions: Masks
    tolerance: float
    sample_size: int
    rough: "Sites | None" = None
    _chunk: int

    def __init__(self, fleets: Fleets, loss: Loss, overdue_after: int) -> None:
        self.fleets, self.loss, self.overdue_after = fleets, loss, overdue_after
        self.on_solved: Callable[[int], None] = lambda _: None

    def __len__(self) -> int:
        return len(self.hulls)

    @abstractmethod
    def best(self, rows: Ints, worth: Floats, urgency: Floats, near: Choices | None) -> Choices:
        """The best policies within the limit on ages. Policies that are `near` save time."""

    @abstractmethod
    def measure(self, rows: Ints, firsts: Ints) -> Choices:
        """The exact figures of those policies."""

    @abstractmethod
    def floor(self, rows: Ints, worth: Floats, urgency: Floats, near: Choices) -> Floats:
        """A certified lower bound on each site's minimum, over policies of any kind."""

    @abstractmethod
    def spending_by_type(self, rows: Ints, firsts: Ints) -> Floats:
        """Money a slot for each type, over all those sites."""

    @abstractmethod
    def least_overdue(self, rows: Ints, arrivals: Floats) -> Floats:
        """The overdue share if everybody were always paid, at these arrival chances."""

    def plainest(self, rows: Ints, choices: Choices) -> Choices:
        """Policies with practically the same figures, which are as simple to state as can be."""
        return choices

    def updates(self, row: int, firsts: Ints) -> Floats:
        """How often each slot updates one site's map, as against the others, until slots repeat."""
        return np.ones(1)

    def following(self, actions: Masks) -> Self:
        """The same sites, but only to measure rules whose steps take these actions."""
        other = copy(self)
        other.actions = actions
        return other

    def on_terms(self, loss: Loss, overdue_after: int) -> Self:
        """The same sites, with another loss and another age."""
        other = copy(self)
        other.loss, other.overdue_after = loss, overdue_after
        other.rough = None if self.rough is None else self.rough.on_terms(loss, overdue_after)
        return other

    def everybody(self, rows: Ints) -> Choices:
        """The policy that recruits everybody at every age, and so keeps the map freshest."""
        return self.measure(rows, np.where(self.hulls[rows, ..., SLOPE] < np.inf, 1, NEVER))

    def blank(self, count: int) -> Choices:
        """Room for that many sites' choices, yet to be filled in."""
        return Choices(np.empty((count, *self.actions.shape[1:]), np.int64), np.empty((count, 4)))

    def in_chunks(self, count: int, work: Callable[[slice], object]) -> None:
        for done in in_threads(count, self._chunk, work):
            self.on_solved(done)


class MixedSites(Sites):
    """Site i has the loss and the age `terms[group[i]]`. Guesses go by the first group's."""

    def __init__(self, sites: Sites, terms: Sequence[tuple[Loss, int]], group: Ints) -> None:
        super().__init__(sites.fleets, *terms[0])
        self.hulls, self.actions, self._group = sites.hulls, sites.actions, group
        self.tolerance, self.sample_size = sites.tolerance, sites.sample_size
        self.rough = None if sites.rough is None else MixedSites(sites.rough, terms, group)
        self._parts = [sites.on_terms(*one) for one in terms]

    def best(self, rows: Ints, worth: Floats, urgency: Floats, near: Choices | None) -> Choices:
        found = self.blank(len(rows))
        for part, at in self._split(rows):
            found[at] = part.best(rows[at], worth[at], urgency[at], near[at] if near else None)
        return found

    def measure(self, rows: Ints, firsts: Ints) -> Choices:
        found = self.blank(len(rows))
        for part, at in self._split(rows):
            found[at] = part.measure(rows[at], firsts[at])
        return found

    def plainest(self, rows: Ints, choices: Choices) -> Choices:
        found = self.blank(len(rows))
        for part, at in self._split(rows):
            found[at] = part.plainest(rows[at], choices[at])
        return found

    def floor(self, rows: Ints, worth: Floats, urgency: Floats, near: Choices) -> Floats:
        floors = np.empty(len(rows))
        for part, at in self._split(rows):
            floors[at] = part.floor(rows[at], worth[at], urgency[at], near[at])
        return floors

    def least_overdue(self, rows: Ints, arrivals: Floats) -> Floats:
        shares = np.empty(len(rows))
        for part, at in self._split(rows):
            shares[at] = part.least_overdue(rows[at], arrivals[at])
        return shares

    def spending_by_type(self, rows: Ints, firsts: Ints) -> Floats:
        return self._parts[0].spending_by_type(rows, firsts)

    def updates(self, row: int, firsts: Ints) -> Floats:
        return self._parts[0].updates(row, firsts)

    def _split(self, rows: Ints) -> Iterator[tuple[Sites, Ints]]:
        """Each group's sites, and the places of its rows."""
        order = np.argsort(self._group[rows], kind="stable")
        groups, starts = np.unique(self._group[rows[order]], return_index=True)
        for group, places in zip(groups, np.split(order, starts)[1:], strict=True):
            self._parts[group].on_solved, self._parts[group].tolerance = (
                self.on_solved,
                self.tolerance,
            )
            yield self._parts[group], places


def weighted(weights: ArrayLike, losses: Floats) -> Floats:
    """Weights times losses, where a weight of 0 gives 0 even if the loss is infinite."""
    with np.errstate(over="ignore"):
        return np.asarray(weights * np.where(np.asarray(weights) > 0, losses, 0.0))


def log_of_missing(chances: Floats) -> Floats:
    """log(1 - chance), kept finite at a chance of 1 so that sums of them can be subtracted."""
    return np.log1p(-np.minimum(chances, 1 - 2.0**-53))


def policy_of(firsts: Ints, actions: Sequence[Sequence[int]], problem: Problem) -> Policy:
    """One site's thresholds as a `Policy`. Of vertices that start at one age, the last is taken."""
    switches = {}
    for state, (ages, masks) in enumerate(zip(firsts.tolist(), actions, strict=True)):
        latest = dict(zip(ages, masks, strict=False))
        switches[state] = [(age, action) for age, action in latest.items() if age <= MAX_AGE]
    return Policy.from_switches(switches).named_for(problem)


def in_threads(count: int, chunk: int, work: Callable[[slice], object]) -> Iterator[int]:
    """Work through slices on all cores, and yield the size of each as it is done.

    Ctrl-C is seen between two slices.
    """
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
