"""Times of day in their usual spellings, as seconds from midnight."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.durations import DAY, HOUR

TIME_OF_DAY = re.compile(
    r"(\d{1,2})(?:\s?[:.h]\s?(\d\d)?(?:[:.](\d\d))?)?\s*(?:([ap])\.?\s?m\.?|uhr|h)?\s*"
    r"(?:(z|utc|gmt)?\s*(?:([-+\N{EN DASH}]|to|bis)\s*(\d{1,2})[:.h]?(\d\d)?"
    r"(?::\d\d)?\s*(?:([ap])\.?\s?m\.?|uhr|h)?)?|[a-z]{3,4})",
    re.IGNORECASE,
)
COMPACT_PERIOD = re.compile(r"(\d\d)(\d\d)\s*-\s*(\d\d)(\d\d)")
INTERVALS_A_DAY = (24, 48, 72, 96, 144, 240, 288, 1440)  # where they are numbered from 0 or 1
HALF_DAY = DAY // 2


class TimesOfDay(NamedTuple):
    """Each text's time and its offset from UTC, in seconds; NaN where it does not give them."""

    seconds: Floats
    offsets: Floats
    marks_end: bool  # the day runs to 24:00 and has no 00:00


def read_times_of_day(texts: Sequence[str], used: set[str]) -> TimesOfDay:
    """Read each text. Whether a bare number is an hour, say, is told from the `used` ones."""
    bare = {
        text: float(text.replace(",", "."))
        for text in used
        if re.fullmatch(r"\d{1,6}([.,]\d+)?", text)
    }
    largest = max(bare.values(), default=0)
    fractional = any(value % 1 for value in bare.values())
    dotted = largest > 1 and fractional
    numbered = _numbered_interval(set(bare.values()))
    seconds, others, offsets = np.full((3, len(texts)), np.nan)
    for index, text in enumerate(texts):
        if text in bare and numbered:
            seconds[index] = bare[text] * numbered
        elif text in bare and largest <= 1 and fractional:  # a spreadsheet's share of the day
            seconds[index] = round(bare[text] * DAY)
        elif text in bare and not (dotted and re.fullmatch(r"\d\d?\.[0-5]\d", text)):
            seconds[index] = _bare_time(bare[text], largest, dotted)
        elif len(text) == 8 and text[2] == text[5] == ":" and text.replace(":", "", 2).isdecimal():
            # HH:MM:SS skips the pattern below, since a log may have 86,400 of them.
            seconds[index] = seconds_at(int(text[:2]), int(text[3:5]), int(text[6:]), None)
        elif found := TIME_OF_DAY.fullmatch(COMPACT_PERIOD.sub(r"\1:\2-\3:\4", text)):
            seconds[index], others[index], offsets[index] = _spelled_time(found)
    if len(set(offsets[~np.isnan(offsets)].tolist())) > 3:
        offsets[:] = np.nan  # "07:00-08:00" is a period, and no offset
    np.copyto(others, seconds, where=np.isnan(others))
    seconds = better_ordered(seconds, others)
    met = seconds[[text in used for text in texts]]
    return TimesOfDay(seconds, offsets, DAY in met and 0 not in met)


def seconds_at(hour: int, minute: int, second: int, half: str | None) -> float:
    """`half` is "a" or "p" on a clock of twelve hours. NaN if there is no such time."""
    if half and hour <= 12:
        hour = hour % 12 + 12 * (half.lower() == "p")
    total = hour * HOUR + minute * 60 + second
    return total if minute < 60 and second < 61 and total <= DAY else np.nan


def start_before(start: float, end: float) -> float:
    """The start of a period such as 11:00-12:00PM, where only the end's half of the day is said."""
    return (end - (end - start) % HALF_DAY) % DAY


def better_ordered(usual: Floats, other: Floats) -> Floats:
    """The usual reading of some times, unless only the other puts them in order, up or down."""

    def breaks(times: Floats) -> int:
        steps = np.diff(times[~np.isnan(times)])
        return int(min((steps < 0).sum(), (steps > 0).sum()))

    return other if breaks(other) < min(breaks(usual), 2) else usual


def _numbered_interval(numbers: set[float]) -> int | None:
    """The length of an interval, if the numbers count the day's intervals, as 1 to 96 do.

    Minutes or seconds since midnight count intervals too.
    """
    for count in INTERVALS_A_DAY[1:]:
        whole_day = max(numbers, default=0) in (count - 1, count) and len(numbers) > 0.7 * count
        if whole_day and not any(number % 1 for number in numbers):
            return DAY // count
    largest = max(numbers, default=0)
    unit, step = (60, 5) if largest <= DAY // 60 else (1, 300)
    if not 300 < largest <= DAY or any(number % step for number in numbers):
        return None
    no_times = sum(np.isnan(_bare_time(one, largest, False)) for one in numbers)
    return unit if no_times > len(numbers) / 5 else None


def _bare_time(value: float, largest: float, dotted: bool) -> float:
    """A plain number is an hour, HHMM or HHMMSS, by the column's range."""
    if largest <= 24:
        return np.nan if dotted and value % 1 else value * HOUR
    packed = int(value) * (100 if largest <= 2400 else 1)
    time = seconds_at(packed // 10_000, packed // 100 % 100, packed % 100, None)
    return time if largest >= 100 else np.nan


def _spelled_time(found: re.Match[str]) -> tuple[float, float, float]:
    """The time; another reading of it, if it has one; and its offset."""
    hour, minute, second = (int(part or 0) for part in found.groups()[:3])
    half, utc, sign, last_hour, last_minute, last_half = found.groups()[3:]
    time = seconds_at(hour, minute, second, half)
    if last_half and not half:
        end = seconds_at(int(last_hour), int(last_minute or 0), 0, last_half)
        return start_before(time, end), seconds_at(hour, minute, second, last_half), np.nan
    offset = 0.0 if utc else np.nan
    if sign in ("+", "-") and not last_half:
        offset = int(sign + "1") * (int(last_hour) * HOUR + int(last_minute or 0) * 60)
    return time, np.nan, offset
