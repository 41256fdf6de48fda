"""Dates and times of day in their usual spellings, as seconds on the wall clock."""

import calendar
import datetime
import re
from collections.abc import Iterable, Sequence
from itertools import repeat
from operator import add, itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Mask
from hdmap_gym.base.durations import DAY, HOUR
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.tables.column import Column

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

_EPOCH = datetime.date(1970, 1, 1).toordinal()
_EXCEL_EPOCH = 25_569  # Excel's number for 1970-01-01
_MONTHS = (  # how their names begin in English, German, French, Spanish, Italian and Dutch
    *("jan|ene|gen", "feb|fév|fev", "mar|mär|mrz|maa|mrt", "apr|avr|abr", "may|mai|mei|mag"),
    *(
        "jun|juin|giu",
        "jul|juil|lug",
        "aug|aoû|aou|ago",
        "sep|set",
        "oct|okt|ott",
        "nov",
        "dec|dez|déc|dic",
    ),
)
CLOCK = re.compile(
    r"(\d{1,2})(?:\s?[:.h]\s?(\d\d)?(?:[:.](\d\d))?)?\s*(?:([ap])\.?\s?m\.?|uhr|h)?\s*"
    r"(?:(z|utc|gmt)?\s*(?:([-+\N{EN DASH}]|to)\s*(\d{1,2}):?(\d\d)?"
    r"(?::\d\d)?(?:\s*[ap]m)?)?|[a-z]{3,4})",
    re.IGNORECASE,
)
_CLOCK_WITHOUT_COLON = re.compile(
    r"(.*\d)(?:T|,?\s+)(\d{1,2}(?:[.h]\d\d(?:\.\d\d)?|h|\s?[ap]m)|\d{6}Z?)", re.I
)
# A fraction of a second; or the year, or the whole date, where it comes last.
_AFTER_CLOCK = re.compile(r"(?<=:\d\d)[.,]\d+| \d{4}$|,? \d+[-/.]\d+[-/.]\d+$")
_NO_DIGITS = str.maketrans("123456789", "0" * 9)


class Stamps(NamedTuple):
    """For each row; NaN where it has no readable time, or no stated offset from UTC."""

    wall: Floats
    offset: Floats
    order: str
    marks_end: bool  # the day runs to 24:00 and has no 00:00


def split_stamps(texts: NDArray[Any]) -> NDArray[Any]:
    """Shape (3, texts): the date, the time of day, and the fraction of a second.

    Texts that differ only in their digits are cut at the same places, so all in one go.
    """
    shapes = "\0".join(texts.tolist()).translate(_NO_DIGITS).split("\0")
    if len(shapes) != len(texts):
        raise InputError("a column of times holds the character NUL")
    codes, distinct = pd.factorize(np.array(shapes, object))
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    pieces = np.empty((3, len(texts)), object)
    for shape, rows in zip(distinct, groups, strict=True):
        alike = texts[rows].tolist()
        if ":" in shape:
            found = _split_at_colon(shape, alike)
        else:
            found = tuple(zip(*map(_split_without_colon, alike), strict=True))
        for piece, values in zip(pieces, found, strict=True):
            piece[rows] = np.fromiter(values, object, len(rows))
    return pieces


def _split_at_colon(shape: str, texts: list[str]) -> tuple[Iterable[str], ...]:
    def cut(first: int, last: int | None = None) -> Iterable[str]:
        return map(itemgetter(slice(first, last)), texts)

    colon, nothing = shape.index(":"), repeat("")
    start = colon - 2 if shape[colon - 2 : colon].isdigit() else max(colon - 1, 0)
    found = _AFTER_CLOCK.search(shape, start) if len(shape) - start > 8 else None
    if not found:
        return cut(0, start), cut(start), nothing
    clocks = map(add, cut(start, found.start()), cut(found.end()))
    if found[0][0] in ".," and found[0][1] != " ":
        fractions = map(str.rstrip, cut(found.start() + 1, found.end()), repeat("0"))
        return cut(0, start), clocks, fractions
    return map(add, cut(0, start), cut(*found.span())), clocks, nothing


def _split_without_colon(text: str) -> tuple[str, str, str]:
    if found := re.fullmatch(r"(\d{10})(\d{3})?(?:\.(\d*))?", text):  # Unix time
        days, seconds = divmod(int(found[1]), DAY)
        return _iso(days), _hms(seconds) + "Z", (found[2] or found[3] or "").rstrip("0")
    if re.fullmatch(r"[2-6]\d{4}([.,]\d+)", text):  # Excel's days
        days, seconds = divmod(round((float(text.replace(",", ".")) - _EXCEL_EPOCH) * DAY), DAY)
        return _iso(days), _hms(seconds), ""
    found = re.fullmatch(r"((?:19|20)\d{6})[ T]?(\d{4}|\d{6})Z?", text)
    if found := found or _CLOCK_WITHOUT_COLON.fullmatch(text):
        digits = re.fullmatch(r"(\d\d)(\d\d)(\d\d)?Z?", found[2])
        return found[1], ":".join(filter(None, digits.groups())) if digits else found[2], ""
    return text, "", ""


def _iso(days: int) -> str:
    return datetime.date.fromordinal(_EPOCH + days).isoformat()


def _hms(seconds: int) -> str:
    return f"{seconds // HOUR}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def wall_text(seconds: float) -> str:
    days, rest = divmod(int(seconds), DAY)
    return f"{_iso(days)} {rest // HOUR:02}:{rest // 60 % 60:02}"


def read_stamps(
    dates: Column, clocks: Column, rows: Mask, order: str | None, combined: bool
) -> Stamps:
    """Interpret the chosen rows. With `combined`, a date with no time is midnight."""
    seconds, offsets, marks_end = _clock_values(clocks.values, set(clocks.used(rows)), combined)
    clock = seconds[clocks.codes]
    used = dates.used(rows & ~np.isnan(clock))
    days = {
        one: np.array([day_number(text, one) for text in dates.values], float) for one in ORDERS
    }
    readable = {one: {text for text in used if day_number(text, one) is not None} for one in ORDERS}
    everything = set().union(*readable.values())
    fitting = [one for one in ORDERS if readable[one] == everything]
    if order is None and not fitting:
        first, second = min(everything - readable["mdy"]), min(everything - readable["dmy"])
        raise InputError(f"the dates mix two orders, as in {brief(first)} and {brief(second)}")
    if order is not None and order not in fitting:
        misfit = min(everything - readable[order])
        raise InputError(f"--date-order: {brief(misfit)} is not a date with the {ORDERS[order]}")
    how = f"{ORDERS[order]}, as given" if order else ""
    if order is None:
        order, how = _settle_order(fitting, days, dates, clock, rows, sorted(everything))
    return Stamps(days[order][dates.codes] * DAY + clock, offsets[clocks.codes], how, marks_end)


def _settle_order(
    fitting: list[str],
    days: dict[str, Floats],
    dates: Column,
    clock: Floats,
    rows: Mask,
    texts: list[str],
) -> tuple[str, str]:
    readings = {tuple(day_number(text, one) for text in texts): one for one in reversed(fitting)}
    if len(readings) == 1:
        spelled = any(re.search(r"[^\W\d_T]{3}", text) for text in texts)
        first = "ymd" if texts and re.match(r"\d{4}", texts[0]) else fitting[0]
        return fitting[0], "months by name" if spelled else ORDERS[first]
    timed = rows & ~np.isnan(clock)
    running_on = [
        one
        for one in readings.values()
        if _runs_over_midnight((days[one][dates.codes] * DAY + clock)[timed])
    ]
    if len(running_on) == 1:
        return running_on[
            0
        ], f"{ORDERS[running_on[0]]}, as only then does the log run on over midnight"
    # With slashes or dots, a two-digit year comes last.
    usual = [one for one in readings.values() if one != "ymd" or "-" in texts[0]]
    if len(usual) == 1:
        return usual[0], ORDERS[usual[0]]
    raise InputError(
        f"dates such as {brief(texts[0].strip())} can be read with the "
        f"{' or the '.join(ORDERS[one] for one in sorted(usual))}; say which with --date-order "
        f"{' or '.join(sorted(usual))}"
    )


def _runs_over_midnight(wall: Floats) -> bool:
    """Whether some night's gap is no longer than the gaps within days."""
    wall = np.unique(wall[~np.isnan(wall)])
    gaps, overnight = np.diff(wall), np.diff(wall // DAY) > 0
    allowed = min(max(HOUR, 2 * gaps[~overnight].max(initial=0)), DAY / 2)
    return bool((gaps[overnight] <= allowed).any())


def day_number(text: str, order: str) -> int | None:
    """Days since 1970, or None if the text is no date in that order."""
    text = text.strip(" ,T_-@").casefold()
    if len(text) > 60:
        return None
    if re.fullmatch(r"[2-6]\d{4}([.,]0+)?", text):
        return int(text[:5]) - _EXCEL_EPOCH
    if packed := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", text):
        text = "-".join(packed.groups())
    numbers = re.findall(r"\d+", text)
    months = [
        number
        for word in re.findall(r"[^\W\d_]{3,}", text)
        for number, starts in enumerate(_MONTHS, start=1)
        if re.match(starts, word)
    ]
    if months and len(numbers) == 2:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        month = str(months[-1])  # a weekday such as "mardi" comes first
    elif len(numbers) == 3:
        fields = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
        year, month, day = fields["y"], fields["m"], fields["d"]
    else:
        return None
    if len(year) not in (2, 4) or len(day) > 2 or len(month) > 2:
        return None
    full = int(year) if len(year) == 4 else 1900 + int(year) + 100 * (int(year) < 70)
    if not (1900 < full < 2200 and 1 <= int(month) <= 12):
        return None
    if not 1 <= int(day) <= calendar.monthrange(full, int(month))[1]:
        return None
    return datetime.date(full, int(month), int(day)).toordinal() - _EPOCH


def _clock_values(
    texts: Sequence[str], used: set[str], combined: bool
) -> tuple[Floats, Floats, bool]:
    bare = {
        text: float(text.replace(",", "."))
        for text in used
        if re.fullmatch(r"\d{1,6}([.,]\d+)?", text)
    }
    largest = max(bare.values(), default=0)
    dotted = largest >= 1 and any(value % 1 for value in bare.values())
    seconds, offsets = np.full(len(texts), np.nan), np.full(len(texts), np.nan)
    for index, text in enumerate(texts):
        if text in bare and not (dotted and re.fullmatch(r"\d\d?\.[0-5]\d", text)):
            seconds[index] = _bare_clock(bare[text], largest, dotted)
        elif found := CLOCK.fullmatch(text):
            seconds[index], offsets[index] = _spelled_clock(found)
        elif combined and not text:
            seconds[index] = 0
    if len(set(offsets[~np.isnan(offsets)].tolist())) > 3:
        offsets[:] = np.nan  # "07:00-08:00" is a period, and no offset
    met = seconds[[text in used for text in texts]]
    return seconds, offsets, DAY in met and 0 not in met


def _bare_clock(value: float, largest: float, dotted: bool) -> float:
    """A plain number is a share of the day, an hour, HHMM or HHMMSS, by the column's range."""
    if largest < 1:
        return round(value * DAY)
    if largest <= 24:
        return np.nan if dotted and value % 1 else value * HOUR
    packed = int(value) * (100 if largest <= 2400 else 1)
    hour, minute, second = packed // 10_000, packed // 100 % 100, packed % 100
    valid = minute < 60 and second < 60 and packed <= 240_000 and largest >= 100
    return hour * HOUR + minute * 60 + second if valid else np.nan


def _spelled_clock(found: re.Match[str]) -> tuple[float, float]:
    hour, minute, second = (int(part or 0) for part in found.groups()[:3])
    half, utc, sign, offset_hours, offset_minutes = found.groups()[3:]
    if half and hour <= 12:
        hour = hour % 12 + 12 * (half.lower() == "p")
    total = hour * HOUR + minute * 60 + second
    offset = 0.0 if utc else np.nan
    if sign in ("+", "-"):
        offset = int(sign + "1") * (int(offset_hours) * HOUR + int(offset_minutes or 0) * 60)
    return total if minute < 60 and second < 61 and total <= DAY else np.nan, offset
