"""Finds the columns of a wide table that stand for the intervals of a day.

Headers that are alike but for their numbers form a family. A family stands for intervals if its
numbers can be read as the intervals' places, as periods or as times of day, evenly spaced.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.units import DAY, HOUR
from hdmap_gym.planner.tables.times import INTERVALS_A_DAY, read_times_of_day, whole_length

_UNTIL = r"[-\N{EN DASH}\N{EM DASH}]|(?<![a-z])(to|bis|tot|[aà])(?![a-z])"
_RESPELLINGS = (
    (r"^1900-01-01$", "24:00:00"),  # as a spreadsheet may have its times
    (r"^(1899-12-3[01]|1900-01-01|1904-01-0[12])[ t]?", ""),
    (r"(?<=\d)(st|nd|rd|th)\b", ""),
    (r"(12(:00)?\s*)?(midnight|\bmid\b)", "12:00am"),
    (r"(12(:00)?\s*)?(\bnoon|midday)", "12:00pm"),
    (r"^(\D*(?<![a-z]))([ap]m)[\s_]*(\d+(:\d\d)?)$", r"\1\3\2"),
    (r"(?<=\d)(?:[\s_.]*([ap])[._]?m|([ap]))(?![a-z])", r"\1\2m"),
)
_NUMBER = r"(?:^\d\d?\.\d+$|\d{1,6}(?:[ap]m)?)"
_HOURS = re.compile(r"\b(h|hh|he|hrs?|hours?|std|stunde|uhr|u|uur|heures?|hor|h?ora)\b")
_ENDS = re.compile(r"\b(he|end|ending|to|bis)\b")
_FEWEST = 4

_Family = dict[int, list[str]]  # each header's numbers, by its column


class IntervalColumns(NamedTuple):
    """A family of columns, one for each interval of the day.

    Attributes:
        columns: Their positions.
        times: What each header says, in seconds from the day's midnight.
        length: Of one interval, in seconds.
        stamp: Whether the times seem to be the "start" or the "end"; "period" if both are said.
    """

    columns: list[int]
    times: Ints
    length: int
    stamp: str


def interval_columns(
    header: Sequence[str], among: Iterable[int] | None = None, length: int | None = None
) -> list[IntervalColumns]:
    """The families that stand for intervals. Given a `length`, numbers need not fill a day."""
    families: dict[tuple[str, bool], _Family] = defaultdict(dict)
    for at in range(len(header)) if among is None else among:
        text = unicodedata.normalize("NFKC", header[at]).casefold()
        text += "00" * (text.endswith("h") and f"{header[at]}30" in header)  # 8h beside 8h30
        for pattern, spelling in _RESPELLINGS:
            text = re.sub(pattern, spelling, text)
        if numbers := re.findall(_NUMBER, text):
            before, *between, after = re.split(_NUMBER, text.replace("_", " "))
            inner, until = re.subn(_UNTIL, "", " ".join(between))
            words = re.findall(r"[^\W\d]+|\|", f"{before} {_HOURS.sub('', inner)}|{after}")
            families[" ".join(words), until > 0][at] = numbers
    return [one for (words, _), family in families.items() for one in _read(words, family, length)]


def _read(words: str, family: _Family, length: int | None) -> list[IntervalColumns]:
    if len(family) < _FEWEST:
        return []
    if found := _places(words, family, length) or _periods(family) or _times(family):
        said_to_end = found.stamp == "start" and _ENDS.search(words)
        return [found._replace(stamp="end") if said_to_end else found]
    # A first or last number may be part of the name, as in "R1 08:00" and "R2 08:00".
    for side, rest in ((0, slice(1, None)), (-1, slice(-1))):
        named: dict[str, _Family] = defaultdict(dict)
        for at, numbers in family.items():
            named[numbers[side]][at] = numbers[rest]
        whole = len(named) == 1 or min(map(len, named.values())) >= 24
        if whole and min(map(len, family.values())) > 1:
            parts = [_read(words, part, length) for part in named.values()]
            if all(parts):
                return [one for part in parts for one in part]
    return []


def _places(words: str, family: _Family, length: int | None) -> IntervalColumns | None:
    """Headers that number the intervals: V00 to V95, h07 to h18, or by hour as 1_1 to 24_4."""
    rows = list(family.values())
    if set(map(len, rows)) not in ({1}, {2}) or not all("".join(row).isdigit() for row in rows):
        return None
    numbers, count = np.array(rows, np.int64), len(rows)
    places, first = numbers[:, 0], numbers.min(axis=0)
    if numbers.shape[1] == 2:
        if first.max() > 1 or count % 24 or not 0 < np.ptp(numbers[:, 1]) < count // 24:
            return None
        places, length = (numbers - first) @ [count // 24, 1], None
    low, high = int(places.min()), int(places.max())
    if low <= 1 and count in INTERVALS_A_DAY:
        length = length or DAY // count
    elif _HOURS.search(words) or (words == "|" and low > 1):
        length = length or HOUR
    if not length or max(high, count) * length > DAY or sorted(places) != [*range(low, high + 1)]:
        return None
    # Hours from 1 to 12 may be the morning's, by their starts; no day has one that starts at 24.
    ends = low > 0 and (high * length == DAY or (low == 1 and length != HOUR))
    return IntervalColumns(list(family), places * length, length, "end" if ends else "start")


def _periods(family: _Family) -> IntervalColumns | None:
    """Headers such as 8:00-9:00AM or 0800_0815. A longer period among them is a total."""
    halves = ((row[: len(row) // 2], row[len(row) // 2 :]) for row in family.values())
    texts = np.array([f"{_clock(start)} to {_clock(end)}" for start, end in halves])
    lengths = read_times_of_day(texts.tolist()).lengths
    usual = lengths == (length := np.sort(lengths)[len(lengths) // 3])
    if usual.mean() < 2 / 3:
        return None
    starts = read_times_of_day(texts[usual].tolist()).seconds
    found = _evenly_spaced(np.array(list(family))[usual].tolist(), starts)
    return found._replace(stamp="period") if found and found.length == length else None


def _times(family: _Family) -> IntervalColumns | None:
    """Headers such as 08:15, 8AM or 0815; or minutes or shares of the day."""
    bare = all(len(row) == 1 and row[0][-1].isdigit() for row in family.values())
    texts = [row[0] if bare else _clock(row) for row in family.values()]
    if max(map(len, texts)) < 3:
        return None
    times = read_times_of_day(texts).seconds
    rounded = whole_length(times + HOUR) - HOUR
    closing = (rounded > times).all()  # a time such as 00:14 is its interval's last minute
    found = _evenly_spaced(list(family), rounded if closing else times)
    ends = found and (closing or (found.times.max() == DAY and found.times.min() > 0))
    return found._replace(stamp="end") if found and ends else found


def _clock(numbers: list[str]) -> str:
    """The time of day that the numbers spell, as a cell would have it."""
    return re.sub(r"^(\d\d?)(\d\d)(?=[ap]m|$)", r"\1:\2", ":".join(numbers))


def _evenly_spaced(columns: list[int], times: Floats) -> IntervalColumns | None:
    if len(times) < _FEWEST or np.isnan(times).any() or len(set(times % DAY)) < len(times):
        return None
    back = np.diff(times, prepend=0) < 0
    if back.sum() == 1 and times[-1] < times[0]:  # the columns run on past midnight
        times = times + DAY * np.cumsum(back)
    steps = np.diff(np.sort(times))
    length = int(steps.min())
    # Without these checks, years or names such as R1_00 and R2_00 would pass for minutes.
    if np.ptp(times) < HOUR or (steps == length).mean() < (0.7 if length >= 300 else 1):
        return None
    if length < 60 or DAY % length or (steps % length).any():
        return None
    return IntervalColumns(columns, times.astype(np.int64), length, "start")
