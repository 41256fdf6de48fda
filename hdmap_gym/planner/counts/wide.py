"""Finds the columns of a wide table that stand for the intervals of a day.

Headers that are alike but for their numbers form a family. A family stands for intervals if its
numbers can be read as periods, as times of day or as the intervals' places, evenly spaced.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.units import DAY, HOUR
from hdmap_gym.planner.counts.dates import (
    HALF_DAY,
    INTERVALS_A_DAY,
    better_ordered,
    seconds_at,
    start_before,
)

_NUMBER = re.compile(r"(\d+)(?:(?:[\s_.]*([ap])[._]?m|([ap]))(?![a-z]))?")
_UNTIL = re.compile(r"[-\N{EN DASH}\N{EM DASH}]|(?<![a-z])(to|bis|tot|[aà])(?![a-z])")
_HOURS = re.compile(r"(^|\b|_)(h|hh|he|hrs?|hours?|std|stunde|uhr|u|uur|heures?|hor|h?ora)(\b|_)")
_ENDS = re.compile(r"\b(he|end|ending|to|bis)\b")
_SPREADSHEET_DAY = re.compile(r"(1899-12-3[01]|1900-01-01|1904-01-0[12])[ t]?")
_FEWEST = 4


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


class _Number(NamedTuple):
    digits: str
    half: str | None  # "a" or "p"
    opens_end: bool  # a dash or "to" comes before it


def interval_columns(
    header: Sequence[str], among: Iterable[int] | None = None, length: int | None = None
) -> list[IntervalColumns]:
    """The families that stand for intervals. Given a `length`, numbers need not fill a day."""
    texts = {at: _plain(header[at]) for at in (range(len(header)) if among is None else among)}
    texts |= _shares_of_a_day(texts)
    divided = {found[1] for text in texts.values() if (found := re.fullmatch(r"(.*h)\d\d", text))}
    texts = {at: text + "00" * (text in divided) for at, text in texts.items()}  # 8h beside 8h15
    families: dict[tuple[str, bool], dict[int, list[_Number]]] = defaultdict(dict)
    for at, text in texts.items():
        words, numbers = _words_and_numbers(text)
        if numbers and len(numbers) < 9 and all(len(one.digits) < 7 for one in numbers):
            families[words, any(one.opens_end for one in numbers)][at] = numbers
    return [
        family
        for (words, _), members in families.items()
        for family in _families(words, members, length)
    ]


def _shares_of_a_day(texts: dict[int, str]) -> dict[int, str]:
    """Headers such as 0, 15, 30 that step through a day in any unit, rewritten as times."""
    numbers = {at: float(one) for at, one in texts.items() if re.fullmatch(r"\d{1,4}(\.\d+)?", one)}
    if len(numbers) not in INTERVALS_A_DAY:
        return {}
    length, values = DAY // len(numbers), np.array(list(numbers.values()))
    for unit in {DAY, HOUR, 60} - {length}:
        for first in (0, 1):
            times = (first + np.arange(len(values))) * length
            if np.allclose(values * unit, times, rtol=0, atol=10):
                pairs = zip(numbers, times.tolist(), strict=True)
                return {at: f"{time // HOUR}:{time // 60 % 60:02}" for at, time in pairs}
    return {}


def _plain(title: str) -> str:
    """A header in lower case, with its odd spellings of times made regular."""
    text = unicodedata.normalize("NFKC", title).casefold()
    if _SPREADSHEET_DAY.match(text):
        return _SPREADSHEET_DAY.sub("", text) or "24:00:00"
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text)
    text = re.sub(r"(12(:00)?\s*)?(midnight|\bmid\b)", "12:00am", text)
    text = re.sub(r"(12(:00)?\s*)?(\bnoon|midday)", "12:00pm", text)
    return re.sub(r"(?<![a-z])([ap]m)[\s_]*(\d+(:\d\d)?)$", r"\2\1", text, count=text[:1].isalpha())


def _words_and_numbers(text: str) -> tuple[str, list[_Number]]:
    """The words before and after the numbers, as "before|after"."""
    matches = list(_NUMBER.finditer(text))
    numbers, words = [], [text[: matches[0].start()] if matches else ""]
    for before, match in zip([None, *matches], matches, strict=False):
        between = text[before.end() : match.start()] if before else ""
        numbers.append(_Number(match[1], match[2] or match[3], bool(_UNTIL.search(between))))
        words.append(_HOURS.sub("", _UNTIL.sub("", between)))
    words += ["|", text[matches[-1].end() :] if matches else ""]
    return " ".join(re.findall(r"[^\W\d_]+|\|", " ".join(words))), numbers


def _families(
    words: str, members: dict[int, list[_Number]], length: int | None
) -> list[IntervalColumns]:
    """Read the headers that share these words as places, as periods or as times, in that order."""
    columns, rows = list(members), list(members.values())
    if len(rows) < _FEWEST:
        return []
    found = _places(words, columns, rows, length) or _periods(columns, rows)
    if found := found or _times(columns, rows):
        said_to_end = found.stamp == "start" and _ENDS.search(words)
        return [found._replace(stamp="end") if said_to_end else found]
    # A first or last number may be part of the name, as in "R1 08:00" and "R2 08:00".
    for side, rest in ((0, slice(1, None)), (-1, slice(-1))) if min(map(len, rows)) > 1 else ():
        named: dict[str, dict[int, list[_Number]]] = defaultdict(dict)
        for at, row in members.items():
            named[row[side].digits][at] = row[rest]
        if len(named) == 1 or min(map(len, named.values())) >= 24:
            parts = [_families(words, part, length) for part in named.values()]
            if all(parts):
                return [family for part in parts for family in part]
    return []


def _places(
    words: str, columns: list[int], rows: list[list[_Number]], length: int | None
) -> IntervalColumns | None:
    """Headers that number the intervals: V00 to V95, h07 to h18, or by hour as 1_1 to 24_4."""
    if any(one.half for row in rows for one in row) or set(map(len, rows)) not in ({1}, {2}):
        return None
    numbers = np.array([[int(one.digits) for one in row] for row in rows])
    places, first = numbers[:, 0], numbers.min(axis=0)
    if numbers.shape[1] == 2:
        parts = len(rows) // 24
        if first.max() > 1 or len(rows) % 24 or parts < 2 or np.ptp(numbers[:, 1]) >= parts:
            return None
        places, length = (numbers - first) @ [parts, 1], None
    low, high = int(places.min()), int(places.max())
    if sorted(places.tolist()) != list(range(low, high + 1)):
        return None
    if low <= 1 and len(rows) in INTERVALS_A_DAY:
        length = length or DAY // len(rows)
    elif _HOURS.search(words) or (words == "|" and low > 1):
        length = length or HOUR
    if length is None or max(high, len(rows)) * length > DAY:
        return None
    # Hours from 1 to 12 may be the morning's, by their starts; no day has one that starts at 24.
    ends = low > 0 and (high * length == DAY or (low == 1 and length != HOUR))
    return IntervalColumns(columns, places * length, length, "end" if ends else "start")


def _periods(columns: list[int], rows: list[list[_Number]]) -> IntervalColumns | None:
    """Headers such as 8:00-9:00AM or 0800_0815. A longer period among them is a total."""
    starts, others, lengths = np.full((3, len(rows)), np.nan)
    for at, row in enumerate(rows):
        cuts = [place for place, one in enumerate(row) if one.opens_end and place]
        if len(cuts) != 1 and len(row) % 2:
            return None
        cut = cuts[0] if len(cuts) == 1 else len(row) // 2
        start, end = _time(row[:cut]), _time(row[cut:])
        starts[at] = others[at] = start
        lengths[at] = (end - start) % DAY or DAY
        if row[-1].half and not row[cut - 1].half:
            starts[at], others[at] = start_before(start, end), _time(row[:cut], row[-1].half)
            lengths[at] = (end - start) % HALF_DAY or HALF_DAY
    if np.isnan(lengths).any():
        return None
    lengths = np.ceil(lengths / 300) * 300 if lengths.min() > 200 else lengths  # 00:00-00:14
    usual = np.flatnonzero(lengths == np.sort(lengths)[len(lengths) // 3])
    if 3 * len(usual) < 2 * len(rows):
        return None
    found = _evenly_spaced(
        [columns[at] for at in usual], better_ordered(starts[usual], others[usual])
    )
    return found._replace(stamp="period") if found and found.length == lengths[usual[0]] else None


def _times(columns: list[int], rows: list[list[_Number]]) -> IntervalColumns | None:
    """Headers such as 08:15, 8AM or 0815."""
    if all(len(row) == 1 and not row[0].half and len(row[0].digits) < 3 for row in rows):
        return None
    times = np.array([_time(row) for row in rows])
    # A time such as 00:14 is its interval's last minute.
    if np.isin(-times % 300, (1, 60)).all() and len(rows) < 1440:
        found = _evenly_spaced(columns, times + -times % 300)
        return found and found._replace(stamp="end")
    found = _evenly_spaced(columns, times)
    ends = found and found.times.max() == DAY and found.times.min() > 0
    return found._replace(stamp="end") if found and ends else found


def _time(numbers: Sequence[_Number], half: str | None = None) -> float:
    if not 1 <= len(numbers) <= 3:
        return np.nan
    parts = [int(one.digits) for one in numbers]
    if len(numbers) == 1 and len(numbers[0].digits) > 2:
        parts = list(divmod(parts[0], 100))
    hour, minute, second = [*parts, 0, 0][:3]
    return seconds_at(hour, minute, second, numbers[-1].half or half)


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
