"""Dates that lack a year or a month, put on a stretch of the calendar that agrees with them."""

import re
from collections.abc import Mapping
from functools import cache

import numpy as np
import pandas as pd

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.tables.cell_text import fold
from hdmap_gym.tables.column import Column, combination_codes, first_rows
from hdmap_gym.tables.dates import NO_DATE, month_named

_WEEKDAYS = (  # in English, German, French, Spanish, Italian and Dutch
    "mo|mon|monday|montag|lun|lundi|lunes|luned[iì]|ma|maandag",
    "tu|tues?|tuesday|di|dienstag|mar|mardi|martes|marted[iì]|dinsdag",
    "we|weds?|wednesday|mi|mittwoch|mer|mercredi|mi[eé](rcoles)?|mercoled[iì]|wo|woensdag",
    "th|thu(rs?)?|thursday|do|donnerstag|jeu|jeudi|jue|jueves|gio|gioved[iì]|donderdag",
    "fr|fri|friday|freitag|ven|vendredi|vie|viernes|venerd[iì]|vr|vrijdag",
    "sa|sat|saturday|samstag|sonnabend|sam|samedi|s[aá]b(ado|ato)?|za|zaterdag",
    "su|sun|sunday|so|sonntag|dim|dimanche|dom|domingo|domenica|zo|zondag",
)
LEAP_YEAR = "1980"  # for dates that have none
_UNKNOWN = -1
_FIRST_DAY, _CYCLE = 3_652, 10_227  # 1980; and 28 years, after which the calendar repeats
_MOST_STARTS = 60


def weekday_named(text: str) -> int | None:
    """0 for Monday."""
    word = fold(text)
    return next((at for at, names in enumerate(_WEEKDAYS) if re.fullmatch(names, word)), None)


def month_in(text: str) -> int | None:
    word = fold(text)
    if re.fullmatch(r"\d\d?", word):
        return int(word) if 1 <= int(word) <= 12 else None
    return month_named(word) if word.isalpha() else None


def day_in(text: str) -> tuple[int, int, int] | None:
    """The month, day and weekday of "9", "Mon 9th" or "9 May"; -1 for what is not said."""
    numbers, month, weekday = re.findall(r"\d+", fold(text)), _UNKNOWN, _UNKNOWN
    if len(numbers) != 1 or len(numbers[0]) > 2 or not 1 <= int(numbers[0]) <= 31:
        return None
    for word in re.findall(r"[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", fold(text))):
        if word != "mar" and (named := weekday_named(word)) is not None:
            weekday = named
        elif (named := month_named(word)) is not None:
            month = named
        else:
            return None
    return month, int(numbers[0]), weekday


def day_of_year_in(text: str) -> int | None:
    word = fold(text)
    return int(word) if re.fullmatch(r"\d{1,3}", word) and 1 <= int(word) <= 366 else None


def over_new_year(days: Floats, rows: Mask) -> Floats:
    """Days within the leap year 1980. A survey that runs over New Year goes on into the next."""
    met = np.unique(days[rows & ~np.isnan(days)])
    if len(met) < 2 or (gaps := np.diff(met)).max() <= 366 / 2:
        return days
    return np.where(days <= met[gaps.argmax()], days + 366, days)


def place_days(parts: Mapping[str, Column], rows: Mask) -> tuple[Floats, str]:
    """Each row's day since 1970 or NaN, and a format that spells only what the file says of it.

    `parts` has the columns of the "month", the "day" and the "weekday", or some of them.
    """
    known = np.full((len(rows), 3), float(_UNKNOWN))
    if "day" in parts:
        known[:] = parts["day"].map(lambda text: day_in(text) or (np.nan,) * 3, float)
    if "month" in parts and "day" in parts:
        known[:, 0] = parts["month"].map(month_in, float)
    if "weekday" in parts:
        known[:, 2] = parts["weekday"].map(weekday_named, float)
    usable = np.flatnonzero(rows & ~np.isnan(known).any(axis=1))
    days = np.full(len(rows), np.nan)
    if not len(usable):
        return days, NO_DATE
    codes = combination_codes(*known[usable].T)
    kinds = known[usable][first_rows(codes)].astype(np.int64)
    fits = np.array([((_calendar() == kind) | (kind == _UNKNOWN)).all(axis=1) for kind in kinds])
    opens = np.diff(codes, prepend=-1) != 0
    start = _start_of_unbroken_run(codes[opens], fits) if "day" in parts else None
    placed = _nearest_days(fits)[codes] if start is None else start + np.cumsum(opens) - 1
    days[usable] = _FIRST_DAY + placed
    month, day, weekday = (kinds != _UNKNOWN).all(axis=0).tolist()
    return days, "%a " * weekday + ("%d %b " if month else "day %d " * day) + NO_DATE


@cache
def _calendar() -> Ints:
    """The month, the day of the month and the weekday of each day."""
    dates = pd.to_datetime(_FIRST_DAY + np.arange(3 * _CYCLE), unit="D")
    return np.column_stack([dates.month, dates.day, dates.day_of_week]).astype(np.int64)


def _start_of_unbroken_run(sequence: Ints, fits: Mask) -> int | None:
    """Where the days fit the calendar one after another, as March's may repeat February's."""
    once = sequence[: len(fits)]
    if len(sequence) > _CYCLE or np.array_equal(
        sequence, np.tile(once, len(sequence) // len(once))
    ):
        return None  # the same days again are another series of them
    starts = _CYCLE + np.arange(_CYCLE)
    for step, kind in enumerate(sequence.tolist()):
        starts = starts[fits[kind, starts + step]]
    return int(starts[0]) if len(starts) else None


def _nearest_days(fits: Mask) -> Floats:
    """For each kind of day, one that is near the kind before, so that they span the least."""
    options = [np.flatnonzero(row) for row in fits]
    real = [at for at, days in enumerate(options) if len(days)]  # there is no 30 February
    placed = np.full((len(fits), _MOST_STARTS), np.nan)
    last = None
    for at in real:
        days = options[at]
        if last is None:
            last = np.resize(days[days >= _CYCLE], _MOST_STARTS)
        after = np.searchsorted(days, last).clip(1, len(days) - 1)
        last = days[after - (abs(last - days[after - 1]) < abs(days[after] - last))]
        placed[at] = last
    return placed[:, np.ptp(placed[real], axis=0).argmin() if real else 0]
