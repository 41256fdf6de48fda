"""What a plan asks of its sites, whether their traffic is steady or follows the clock."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.core.loss import Loss
from hdmap_gym.planning.choices import Choices
from hdmap_gym.planning.network.fleets import Fleets, hulls_of
from hdmap_gym.planning.network.threads import in_threads
from hdmap_gym.solvers.moments import NEVER
from hdmap_gym.solvers.vertices import SLOPE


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
