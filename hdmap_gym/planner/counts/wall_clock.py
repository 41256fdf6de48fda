"""Real time against the wall clock, which daylight saving moves twice a year."""

import datetime
from bisect import bisect_left
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.units import DAY, HOUR, duration_text
from hdmap_gym.planner.counts.dates import wall_text

# Between them, these have the dates and hours at which most of the world's clocks change.
_USUAL_ZONES = (
    "Europe/London",
    "Europe/Berlin",
    "Europe/Helsinki",
    "America/New_York",
    "Australia/Sydney",
)
_BLOCK = 364 * DAY  # a zone's changes are looked up, and kept, for this long at a time


class WallClock(NamedTuple):
    """The wall clock is `offsets[i]` ahead of real time until the real time `changes[i]`."""

    changes: Ints
    offsets: Ints

    def wall(self, real: Ints) -> Ints:
        return real + self.offsets[np.searchsorted(self.changes, real, side="right")]


UNCHANGING = WallClock(np.empty(0, np.int64), np.zeros(1, np.int64))


class _Change(NamedTuple):
    """The wall clock skips, or runs twice through, the times from `first` for `abs(step)`."""

    first: int
    step: int


def zone_rules(zone: str) -> ZoneInfo:
    try:
        return ZoneInfo(zone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"--timezone: {brief(zone)} is no name such as Europe/London") from None


def skipped_times(wall: Ints, zone: str) -> Mask:
    """The times that the zone's clock never showed."""
    skipped = np.zeros(len(wall), bool)
    for first, step in _changes(zone, wall):
        skipped |= _inside(wall, first, step) & (step > 0)
    return skipped


def real_times(
    wall: Ints,
    offset: Floats,
    series: Ints | None,
    zone: str | None,
    notes: list[str],
    lead: int = 0,
) -> tuple[Ints, WallClock]:
    """Each row's real time, and the clock by which hours of the day are told.

    `series` tells apart the rows of a table that may share a time; it is None for a log. `lead` is
    how long before the file's own times these are, as starts are where the file gives ends.
    """
    if not np.isnan(offset).any():
        return _by_offsets(wall, offset.astype(np.int64), zone, notes)
    found = list(_changes(zone, wall)) if zone else _likeliest_changes(wall, series)
    real, changes, offsets = wall.copy(), [], [0]
    for first, step in found:
        seen = first  # where these times show the change
        if lead and not _shows(_Change(first, step), wall, series):
            seen -= lead * _shows(_Change(first - lead, step), wall, series)
        if step > 0 and _inside(wall, seen, step).any():
            raise InputError(
                f"--timezone: {zone} has no {wall_text(first)}, but the file has; if its times "
                "are local and ignore daylight saving, leave the flag out"
            )
        length = "hour" if abs(step) == HOUR else duration_text(abs(step))
        notes.append(
            f"The clock {'skips' if step > 0 else 'repeats'} the {length} from {wall_text(first)}."
        )
        later = wall >= seen + abs(step)
        if step < 0:
            inside = np.flatnonzero(_inside(wall, seen, step))
            later[inside] = _second_pass(wall[inside], None if series is None else series[inside])
        real[later] -= step
        changes.append(first + max(-step, 0) - offsets[-1])
        offsets.append(offsets[-1] + step)
    return real, WallClock(np.array(changes, np.int64), np.array(offsets))


def _by_offsets(
    wall: Ints, offset: Ints, zone: str | None, notes: list[str]
) -> tuple[Ints, WallClock]:
    real = wall - offset
    if zone:
        return real, _zone_clock(zone, int(real.min()), int(real.max()))
    if not offset.any():
        notes.append("Times are in UTC, and so are the hours; --timezone gives local ones.")
    order = np.argsort(real, kind="stable")
    ahead, times = offset[order], real[order]
    moved = np.flatnonzero(np.diff(ahead)) + 1
    on_the_hour = times[moved] - (times[moved] + ahead[moved]) % HOUR
    moments = np.maximum(on_the_hour, times[moved - 1] + 1)
    return real, WallClock(moments, ahead[np.append(0, moved)])


def _likeliest_changes(wall: Ints, series: Ints | None) -> list[_Change]:
    """The changes that the rows show, all from the one usual zone that agrees with them best.

    A repeated hour is better evidence than a missing one, and rows in an hour that a zone skips
    are evidence against it. Of zones that agree equally well, the one that changes first wins.
    """
    candidates = []
    for zone in _USUAL_ZONES:
        changes = list(_changes(zone, wall))
        shown = [change for change in changes if _shows(change, wall, series)]
        if shown:
            repeats = sum(step < 0 for _, step in shown)
            against = sum(step > 0 and _inside(wall, first, step).any() for first, step in changes)
            if (evidence := len(shown) + 2 * repeats - against) > 0 or repeats:
                candidates.append((evidence, -(shown[0].first // DAY), shown))
    return max(candidates)[2] if candidates else []


def _zone_clock(zone: str, first: int, last: int) -> WallClock:
    blocks = range((first - 2 * DAY) // _BLOCK, (last + 2 * DAY) // _BLOCK + 1)
    moments = [moment for block in blocks for moment in _moments_of_change(zone, block)]
    offsets = [_offset(zone, moment) for moment in [blocks[0] * _BLOCK, *moments]]
    return WallClock(np.array(moments, np.int64), np.array(offsets))


@lru_cache(maxsize=4096)
def _moments_of_change(zone: str, block: int) -> list[int]:
    moments = []
    for day in range(block * _BLOCK, (block + 1) * _BLOCK, DAY):
        if (after := _offset(zone, day + DAY)) != _offset(zone, day):
            seconds = range(day, day + DAY + 1)
            moments.append(
                day + bisect_left(seconds, True, key=lambda at: _offset(zone, at) == after)
            )
    return moments


def _offset(zone: str, real: int) -> int:
    moment = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC) + datetime.timedelta(seconds=real)
    return int(
        (moment.astimezone(zone_rules(zone)).utcoffset() or datetime.timedelta()).total_seconds()
    )


def _changes(zone: str, wall: Ints) -> Iterator[_Change]:
    earliest, latest = int(wall.min()), int(wall.max())
    changes, offsets = _zone_clock(zone, earliest, latest)
    for real, before, after in zip(
        changes.tolist(), offsets.tolist(), offsets[1:].tolist(), strict=False
    ):
        if earliest <= (first := real + min(before, after)) <= latest:
            yield _Change(first, after - before)


def _inside(wall: Ints, first: int, step: int) -> Mask:
    return (wall >= first) & (wall < first + abs(step))


def _shows(change: _Change, wall: Ints, series: Ints | None) -> bool:
    """Whether the rows themselves show that the clock changed there."""
    first, step = change
    near = np.flatnonzero(_inside(wall, first - HOUR, 3 * HOUR))
    times = wall[near]
    before, during, after = (_inside(times, first + hour * HOUR, HOUR) for hour in (-1, 0, 1))
    if step > 0:
        # In a log, an empty hour means something only where its neighbours are busy.
        return not during.any() and min(before.sum(), after.sum()) >= (3 if series is None else 1)
    if series is None:
        return int((np.diff(times) < 0).sum()) == 1 and bool((np.diff(times[during]) < 0).any())
    twice = pd.DataFrame({"time": times, "series": series[near]}).duplicated().to_numpy()
    return bool(twice[during].any() and not twice[~during].any())


def _second_pass(times: Ints, series: Ints | None) -> Mask:
    """Which rows of a repeated hour belong to its second run."""
    if series is not None:
        return pd.DataFrame({"time": times, "series": series}).duplicated().to_numpy()
    back = np.flatnonzero(np.diff(times) < 0)
    if len(back) == 1:
        return np.arange(len(times)) > int(back[0])
    ranks = np.argsort(np.argsort(times, kind="stable"))
    return (ranks % 2).astype(bool)  # the two runs were sorted together, so share the rows out
