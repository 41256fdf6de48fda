"""Real time against the wall clock, which daylight saving moves twice a year."""

from functools import cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.units import DAY, HOUR, duration_text
from hdmap_gym.planner.tables.cells import are_first, combined

# Between them, these have the dates and hours at which most of the world's clocks change.
_USUAL_ZONES = (
    *("Europe/London", "Europe/Berlin", "Europe/Helsinki"),
    *("America/New_York", "Australia/Sydney"),
)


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

    def holds(self, wall: Ints) -> Mask:
        return (wall >= self.first) & (wall < self.first + abs(self.step))


def wall_text(seconds: float, spelling: str = "%Y-%m-%d %H:%M") -> str:
    return pd.Timestamp(int(seconds), unit="s").strftime(spelling)


def check_zone(zone: str) -> None:
    try:
        ZoneInfo(zone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"--timezone: {brief(zone)} is no name such as Europe/London") from None


def skipped_times(wall: Ints, zone: str) -> Mask:
    """The times that the zone's clock never showed."""
    skips = [change.holds(wall) for change in _changes(zone, wall) if change.step > 0]
    return np.asarray(np.any([np.zeros(len(wall), bool), *skips], axis=0))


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
        real = wall - offset.astype(np.int64)
        return real, _zone_clock(zone, real) if zone else _stated_clock(real, wall - real)
    real, changes, offsets = wall.copy(), [], [0]
    for change in _changes(zone, wall) if zone else _likeliest_changes(wall, series):
        first, step = seen = change  # where these times show the change
        if lead and not _shows(change, wall, series):
            seen = _Change(first - lead * _shows(_Change(first - lead, step), wall, series), step)
        inside = seen.holds(wall)
        if step > 0 and inside.any():
            raise InputError(
                f"--timezone: {zone} has no {wall_text(first)}, but the file has; if its times "
                "are local and ignore daylight saving, leave the flag out"
            )
        length = "hour" if abs(step) == HOUR else duration_text(abs(step))
        notes.append(
            f"The clock {'skips' if step > 0 else 'repeats'} the {length} from {wall_text(first)}."
        )
        later = wall >= seen.first + abs(step)
        if inside.any():
            later[inside] = _second_pass(wall[inside], None if series is None else series[inside])
        real[later] -= step
        changes.append(first + max(-step, 0) - offsets[-1])
        offsets.append(offsets[-1] + step)
    return real, WallClock(np.array(changes, np.int64), np.array(offsets))


def _zone_clock(zone: str, times: Ints) -> WallClock:
    first, last = (int(wall_text(one, "%Y")) for one in (times.min() - DAY, times.max() + DAY))
    years = [_clock_of_year(zone, year) for year in range(first, last + 1)]
    return WallClock(
        np.concatenate([year.changes for year in years]),
        np.concatenate([years[0].offsets[:1], *(year.offsets[1:] for year in years)]),
    )


@cache
def _clock_of_year(zone: str, year: int) -> WallClock:
    real = pd.date_range(str(year), str(year + 1), freq="15min", unit="s")
    wall = real.tz_localize("UTC").tz_convert(ZoneInfo(zone)).tz_localize(None)
    ahead = (wall - real).to_numpy().astype(np.int64)
    moved = np.flatnonzero(np.diff(ahead)) + 1
    return WallClock(real.to_numpy().astype(np.int64)[moved], ahead[np.append(0, moved)])


def _stated_clock(real: Ints, offset: Ints) -> WallClock:
    """The clock that has those offsets at those times, and changes on the hour between them."""
    order = np.argsort(real, kind="stable")
    ahead, times = offset[order], real[order]
    moved = np.flatnonzero(np.diff(ahead)) + 1
    on_the_hour = times[moved] - (times[moved] + ahead[moved]) % HOUR
    return WallClock(np.maximum(on_the_hour, times[moved - 1] + 1), ahead[np.append(0, moved)])


def _changes(zone: str, wall: Ints) -> list[_Change]:
    span = np.array([wall.min(), wall.max()])
    moments, offsets = _zone_clock(zone, span)
    firsts = moments + np.minimum(offsets[:-1], offsets[1:])
    within = (span[0] <= firsts) & (firsts <= span[1])
    return list(map(_Change, firsts[within].tolist(), np.diff(offsets)[within].tolist()))


def _likeliest_changes(wall: Ints, series: Ints | None) -> list[_Change]:
    """The changes that the rows show, all from the one usual zone that agrees with them best.

    A repeated hour is better evidence than a missing one, and rows in an hour that a zone skips
    are evidence against it. Of zones that agree equally well, the one that changes first wins.
    """
    candidates = []
    for zone in _USUAL_ZONES:
        changes = _changes(zone, wall)
        shown = [change for change in changes if _shows(change, wall, series)]
        repeats = sum(change.step < 0 for change in shown)
        against = sum(one.step > 0 and one.holds(wall).any() for one in changes if shown)
        if (evidence := len(shown) + 2 * repeats - against) > 0 or repeats:
            candidates.append((evidence, -(shown[0].first // DAY), shown))
    return max(candidates)[2] if candidates else []


def _shows(change: _Change, wall: Ints, series: Ints | None) -> bool:
    """Whether the rows themselves show that the clock changed there."""
    near = np.flatnonzero(_Change(change.first - HOUR, 3 * HOUR).holds(wall))
    times, hour = wall[near], (wall[near] - change.first) // HOUR + 1
    before, during, after = np.bincount(hour, minlength=3)
    if change.step > 0:
        # In a log, an empty hour means something only where its neighbours are busy.
        return bool(not during and min(before, after) >= (3 if series is None else 1))
    if series is None:
        return bool((np.diff(times) < 0).sum() == 1 and (np.diff(times[hour == 1]) < 0).any())
    return bool(during and set(hour[_second_pass(times, series[near])]) == {1})


def _second_pass(times: Ints, series: Ints | None) -> Mask:
    """Which rows of a repeated hour belong to its second run."""
    if series is not None:
        return ~are_first(combined(times, series))
    back = np.flatnonzero(np.diff(times) < 0)
    if len(back) == 1:
        return np.arange(len(times)) > int(back[0])
    ranks = np.argsort(np.argsort(times, kind="stable"))
    return (ranks % 2).astype(bool)  # the two runs were sorted together, so share the rows out
