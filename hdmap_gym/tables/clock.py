"""Real time against the wall clock, which daylight saving moves twice a year."""

from collections.abc import Iterator
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.durations import DAY, HOUR
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.tables.stamps import wall_text

# Between them, these have the dates and hours at which most of the world's clocks change.
_USUAL_ZONES = (
    "Europe/London",
    "Europe/Berlin",
    "Europe/Helsinki",
    "America/New_York",
    "Australia/Sydney",
)


class Clock(NamedTuple):
    """The wall clock is `offsets[i]` ahead of real time until the real time `changes[i]`."""

    changes: Ints
    offsets: Ints

    def wall(self, real: Ints) -> Ints:
        return real + self.offsets[np.searchsorted(self.changes, real, side="right")]


class _Change(NamedTuple):
    """The wall clock skips, or runs twice through, the times from `first` for `abs(step)`."""

    first: int
    step: int


def real_times(
    wall: Ints, offset: Floats, series: Ints | None, zone: str | None, notes: list[str]
) -> tuple[Ints, Clock]:
    """Each row's real time, and the clock by which hours of the day are told.

    `series` tells apart the rows of a table that may share a time; it is None for a log.
    """
    if not np.isnan(offset).any():
        real = wall - offset.astype(np.int64)
        if zone:
            return real, _zone_clock(zone, int(real.min()), int(real.max()))
        if not offset.any():
            notes.append("Times are in UTC, and so are the hours; --timezone gives local ones.")
        order = np.argsort(real, kind="stable")
        ahead = offset[order].astype(np.int64)
        moved = np.flatnonzero(np.diff(ahead)) + 1
        moments = np.maximum(real[order][moved] // HOUR * HOUR, real[order][moved - 1] + 1)
        return real, Clock(moments, ahead[np.append(0, moved)])

    if zone:
        found = list(_changes(zone, wall))
        for first, step in found:
            if step > 0 and _inside(wall, first, step).any():
                raise InputError(f"--timezone: {zone} has no {wall_text(first)}, but the file has")
    else:
        usual = {change for name in _USUAL_ZONES for change in _changes(name, wall)}
        by_day = {c.first // DAY: c for c in sorted(usual) if _shows(c, wall, series)}
        found = list(by_day.values())
    real, changes, offsets = wall.copy(), [], [0]
    for first, step in found:
        notes.append(
            f"The clock {'skips' if step > 0 else 'repeats'} the hour from {wall_text(first)}."
        )
        later = wall >= first + abs(step)
        if step < 0:
            inside = np.flatnonzero(_inside(wall, first, step))
            later[inside] = _second_pass(wall[inside], None if series is None else series[inside])
        real[later] -= step
        changes.append(first + max(-step, 0) - offsets[-1])
        offsets.append(offsets[-1] + step)
    return real, Clock(np.array(changes, np.int64), np.array(offsets))


def _zone_clock(zone: str, first: int, last: int) -> Clock:
    try:
        rules = ZoneInfo(zone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"--timezone: {brief(zone)} is no name such as Europe/London") from None
    hours = np.arange(first // HOUR - 48, last // HOUR + 48) * HOUR
    local = pd.to_datetime(hours, unit="s", utc=True).tz_convert(rules).tz_localize(None)
    offsets = local.to_numpy().astype("datetime64[s]").astype(np.int64) - hours
    moved = np.flatnonzero(np.diff(offsets)) + 1
    return Clock(hours[moved], offsets[np.append(0, moved)])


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
