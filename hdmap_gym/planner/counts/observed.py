"""What any traffic file comes down to: spans of time, and the vehicles that passed in them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.units import DAY, HOUR, duration_text
from hdmap_gym.kinds.clock.hours import STATE_COUNTS, hours_text
from hdmap_gym.planner.counts.row_times import RowTimes
from hdmap_gym.planner.counts.wall_clock import WallClock


@dataclass(frozen=True)
class ObservedTraffic:
    """Observed spans of real time, in order. None crosses an hour of the wall clock.

    Attributes:
        starts, ends: In seconds.
        counts: Shape (spans, types); NaN where a type was not counted.
        passages: For a log of vehicles, each type's sorted times; None for a table of counts.
        interval: A table's interval, in seconds.
        understood: How the file was read, for the user to check.
        daily: Whether the file gives flows for whole days, and says so.
        knows_weekdays: False if the file does not say on which day of the week it counted.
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

    def rates(self, by: str) -> tuple[Floats, Floats]:
        """Vehicles per second (NaN if never observed) and seconds observed: (states, types)."""
        states, size = state_of(self.clock.wall(self.starts), by), STATE_COUNTS[by]
        seconds = (self.ends - self.starts)[:, None] * ~np.isnan(self.counts)
        observed, passed = (
            np.column_stack([np.bincount(states, column, size) for column in table.T])
            for table in (seconds, np.nan_to_num(self.counts))
        )
        return passed / np.where(observed > 0, observed, np.nan), observed.astype(float)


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


# Zeros that are more likely a counter that was not counting than a road with no traffic.

OUTAGE_VEHICLES = 30  # a time in which this many were due, and none came, is no lull
_SHORTEST_SPELL = 3 * HOUR


def false_zeros(
    name: str, times: RowTimes, starts: Ints, counts: Floats, series: Ints, interval: int
) -> tuple[Mask, list[str]]:
    """Which of one type's rows hold such zeros, and what to say of them. No count may be NaN."""
    found, hours = np.zeros(len(counts), bool), starts // HOUR % 24
    if not counts.any():
        return found, []
    spells = []
    order = np.lexsort((starts, series))
    for rows in np.split(order, np.flatnonzero(np.diff(series[order])) + 1):
        for spell, due in _spells(hours[rows], counts[rows], interval):
            found[rows[spell]] = True
            spells.append((due, starts[rows[spell][0]], starts[rows[spell][-1]] + interval))
    remarks = []
    if spells:
        due, first, last = max(spells)
        more = f", and in {len(spells) - 1:,} more such spells" if len(spells) > 1 else ""
        where = " in one of the series that are added up" if series.min() < series.max() else ""
        remarks.append(
            f"{name} is 0{where} for {duration_text(last - first)}, from {times.text(first)} to "
            f"{times.text(last)}, when about {due:,.0f} vehicles were due{more}"
        )
    if interval <= HOUR:
        due_by_hour = np.bincount(hours, minlength=24) * counts.mean()
        dead = (np.bincount(hours, counts, 24) == 0) & (due_by_hour >= OUTAGE_VEHICLES)
        if dead.any():
            found |= dead[hours]
            remarks.append(f"{name} is always 0 {hours_text(dead)}")
    return found, remarks


def _spells(hours: Ints, counts: Floats, interval: int) -> list[tuple[slice, float]]:
    """The long runs of zeros in one series, each with the vehicles that its hours usually have."""
    edges = np.flatnonzero(np.diff(counts == 0, prepend=False, append=False)).reshape(-1, 2)
    edges = edges[np.diff(edges)[:, 0] * interval >= _SHORTEST_SPELL]
    working = np.ones(len(counts), bool)
    for first, last in edges[np.diff(edges)[:, 0] * interval >= DAY].tolist():
        working[first:last] = False
    usual = np.bincount(hours, counts, 24) / np.bincount(hours, working, 24).clip(min=1)
    due = np.diff(np.append(0, np.cumsum(usual[hours]))[edges])[:, 0]
    return [
        (slice(*edge), vehicles)
        for edge, vehicles in zip(edges.tolist(), due.tolist(), strict=True)
        if vehicles >= OUTAGE_VEHICLES
    ]
