"""What any traffic file comes down to: spans of time, and the vehicles that passed in them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.units import DAY, HOUR
from hdmap_gym.kinds.clock.hours import STATE_COUNTS
from hdmap_gym.planner.tables.zones import WallClock

OUTAGE_VEHICLES = 30  # a time in which this many were due, and none came, is no lull


@dataclass(frozen=True)
class ObservedTraffic:
    """Observed spans of real time, in order. None crosses an hour of the wall clock.

    Attributes:
        starts, ends: In seconds.
        counts: Shape (spans, types); NaN where a type was not counted.
        passages: For a log of vehicles, each type's sorted times; None for a table of counts.
        interval: A table's longest interval, in seconds.
        understood: How the file was read, for the user to check.
        daily: Whether the file gives flows for whole days, and says so.
        knows_weekdays: False if the file does not say on which day of the week it counted.
        in_utc: Whether the hours are those of UTC, and nothing says that the road's are.
    """

    starts: Ints
    ends: Ints
    counts: Floats
    clock: WallClock
    passages: list[Ints] | None
    interval: int | None
    understood: dict[str, Any] = field(default_factory=dict)
    daily: bool = False
    knows_weekdays: bool = True
    in_utc: bool = False

    def rates(self, by: str) -> tuple[Floats, Floats]:
        """Vehicles per second (NaN if never observed) and seconds observed: (states, types)."""
        states, size = state_of(self.clock.wall(self.starts), by), STATE_COUNTS[by]
        seconds = (self.ends - self.starts)[:, None] * ~np.isnan(self.counts)
        observed, passed = (
            np.column_stack([np.bincount(states, column, size) for column in table.T])
            for table in (seconds, np.nan_to_num(self.counts))
        )
        return passed / np.where(observed > 0, observed, np.nan), observed.astype(float)

    def mean_rates(self) -> Floats:
        """Vehicles per second while they were counted, with the hours of the day weighing alike.

        Where it makes no difference, this is the plain mean, which a user can check.
        """
        (rates, seconds), plain = self.rates("hour"), self.rates("none")[0][0]
        hours = np.nansum(rates, axis=0) / (seconds > 0).sum(axis=0).clip(min=1)
        return np.asarray(np.where(abs(hours - plain) > 0.005 * plain, hours, plain))

    def require_local_hours(self) -> None:
        if self.in_utc and (self.interval or 0) < DAY:
            raise InputError(
                "the file's times are in UTC, so its hours may not be the road's; name the road's "
                "zone, as in --timezone America/Los_Angeles, or say --timezone UTC"
            )


def state_of(wall: Ints, by: str) -> Ints:
    """Each wall time's state, from Monday's first hour. 1970 began on a Thursday."""
    return (wall + 3 * DAY) // HOUR % STATE_COUNTS[by]


def cut_at_hours(starts: Ints, ends: Ints, clock: WallClock) -> tuple[Ints, Ints, Ints]:
    """The pieces' starts and ends, and the span that each came from."""
    floors = starts - clock.wall(starts) % HOUR
    owners, steps = expand(-((floors - ends) // HOUR))
    hours = floors[owners] + steps * HOUR
    return np.maximum(hours, starts[owners]), np.minimum(hours + HOUR, ends[owners]), owners


def expand(sizes: Ints) -> tuple[Ints, Ints]:
    """For groups of those sizes laid end to end: each item's group, and its place in the group."""
    owners = np.repeat(np.arange(len(sizes)), sizes)
    return owners, np.arange(len(owners)) - (np.cumsum(sizes) - sizes)[owners]
