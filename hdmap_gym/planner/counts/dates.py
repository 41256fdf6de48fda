"""Dates in their usual spellings, as days since 1970."""

import calendar
import datetime
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from itertools import repeat
from operator import add, itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.units import DAY, HOUR
from hdmap_gym.planner.counts.cells import Column, combination_codes, first_rows, fold

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
EPOCH = datetime.date(1970, 1, 1).toordinal()
EXCEL_EPOCH = 25_569  # Excel's number for 1970-01-01
DAY_AND_MONTH = re.compile(r"\d\d?/\d\d?|\d\d?\.\d\d?\.")  # with no year
FULL_DATE, NO_DATE = "%Y-%m-%d %H:%M", "%H:%M"  # spellings of a time

_MONTHS = (  # how their names begin in English, German, French, Spanish, Italian and Dutch
    *("jan|jän|ene|gen", "feb|fév|fev", "mar|mär|mrz|maa|mrt", "apr|avr|abr", "may|mai|mei|mag"),
    *("jun|juin|giu", "jul|juil|lug", "aug|aoû|aou|ago", "sep|set", "oct|okt|ott", "nov"),
    "dec|dez|déc|dic",
)
_AROUND = " ,T_-@"  # what is left on a date when its time is cut off


def wall_text(seconds: float, spelling: str = FULL_DATE) -> str:
    moment = datetime.datetime.fromordinal(EPOCH) + datetime.timedelta(seconds=int(seconds))
    return moment.strftime(spelling)


def iso_moment(flag: str, text: str) -> int:
    """A flag's date, with or without a time, in seconds on the wall clock."""
    try:
        given = datetime.datetime.fromisoformat(text.strip())
    except ValueError:
        raise InputError(
            f"{flag}: must be like 2024-03-01 or 2024-03-01T06:00, not {brief(text)}"
        ) from None
    return int(given.replace(tzinfo=datetime.UTC).timestamp())


def month_named(word: str) -> int | None:
    return next((at for at, starts in enumerate(_MONTHS, 1) if re.match(starts, word)), None)


def day_number(text: str, order: str) -> int | None:
    """Days since 1970, or None if the text is no date in that order."""
    text = text.strip(_AROUND).casefold()
    if len(text) > 60:
        return None
    if re.fullmatch(r"[2-6]\d{4}([.,]0+)?", text):
        return int(text[:5]) - EXCEL_EPOCH
    if compact := re.fullmatch(r"(\d{5,8})([.,]0+)?", text):
        return _compact_day(compact[1], order)
    if ordinal := re.fullmatch(r"(\d{4})-(\d{3})", text):
        return _day_of_year(int(ordinal[1]), int(ordinal[2]))
    numbers = re.findall(r"\d+", text)
    months = list(filter(None, map(month_named, re.findall(r"[^\W\d_]{3,}", text))))
    if months and len(numbers) == 2:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return _day(year, str(months[-1]), day)  # a weekday such as "mardi" comes first
    if len(numbers) != 3:
        return None
    fields = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
    return _day(fields["y"], fields["m"], fields["d"])


def _compact_day(digits: str, order: str) -> int | None:
    """220509 or 09052022, perhaps without its leading zero. 20220509 is the same in any order."""
    digits = digits.zfill(len(digits) + len(digits) % 2)
    if len(digits) == 8 and (day := _day(digits[:4], digits[4:6], digits[6:])) is not None:
        return day
    if len(digits) == 8 and order == "ymd":
        return None
    fields = dict(zip(order, (digits[:2], digits[2:4], digits[4:]), strict=True))
    return _day(fields["y"], fields["m"], fields["d"])


def _day_of_year(year: int, day: int) -> int | None:
    if not (1900 < year < 2200 and 1 <= day <= 365 + calendar.isleap(year)):
        return None
    return datetime.date(year, 1, 1).toordinal() - EPOCH + day - 1


def full_year(year: str) -> int:
    return int(year) if len(year) == 4 else 1900 + int(year) + 100 * (int(year) < 70)


def _day(year: str, month: str, day: str) -> int | None:
    if len(year) not in (2, 4) or len(day) > 2 or len(month) > 2:
        return None
    full = full_year(year)
    if not (1900 < full < 2200 and 1 <= int(month) <= 12):
        return None
    if not 1 <= int(day) <= calendar.monthrange(full, int(month))[1]:
        return None
    return datetime.date(full, int(month), int(day)).toordinal() - EPOCH


def read_dates(
    dates: Column, rows: Mask, order: str | None, clock: Floats | None
) -> tuple[Floats, str]:
    """Each row's day or NaN, and in words how the order of day, month and year was told.

    `clock` is each row's time of day, or None where a row covers its whole day.
    """
    dates = _with_leading_zeros(dates)
    used = np.bincount(dates.codes[rows], minlength=len(dates.values)) > 0
    days = {
        one: np.array([day_number(text, one) for text in dates.values], float) for one in ORDERS
    }
    readable = {one: used & ~np.isnan(days[one]) for one in ORDERS}
    everything = np.logical_or.reduce(list(readable.values()))
    fitting = [one for one in ORDERS if (readable[one] == everything).all()]

    def misfit(one: str) -> str:
        return brief(dates.values[int((everything & ~readable[one]).argmax())].strip())

    if order is None and not fitting:
        raise InputError(f"the dates mix two orders, as in {misfit('mdy')} and {misfit('dmy')}")
    if order is not None and order not in fitting:
        raise InputError(f"--date-order: {misfit(order)} is not a date with the {ORDERS[order]}")
    if order is not None:
        return days[order][dates.codes], f"{ORDERS[order]}, as given"

    texts = sorted(dates.values[at].strip() for at in np.flatnonzero(everything))
    readings = {days[one][everything].tobytes(): one for one in reversed(fitting)}
    if len(readings) == 1:
        spelled = any(re.search(r"[^\W\d_T]{3}", text) for text in texts)
        year_first = len(fitting) == len(ORDERS) and texts and re.match(r"\d{4}", texts[0])
        how = "months by name" if spelled else ORDERS["ymd" if year_first else fitting[0]]
        return days[fitting[0]][dates.codes], how
    candidates = {one: days[one][dates.codes] for one in readings.values()}
    order, how = _settle_order(candidates, rows, clock, texts[0])
    return candidates[order], ORDERS[order] + how


def _with_leading_zeros(dates: Column) -> Column:
    """Put back the zero that a compact date lost, or it would pass for Excel's number of a day."""
    bare = [text.strip(_AROUND) for text in dates.values]
    short = {text for text in bare if re.fullmatch(r"\d{5}", text)}
    compact = any(re.fullmatch(r"\d{6}|[1789]\d{4}", text) for text in bare)
    if not compact or not all(any(_compact_day(text, one) for one in ORDERS) for text in short):
        return dates
    return dates.rewritten(lambda text: "0" + text if text.strip(_AROUND) in short else text)


def _settle_order(
    days: dict[str, Floats], rows: Mask, clock: Floats | None, example: str
) -> tuple[str, str]:
    """Of several orders that fit every date, the one that makes sense of the rows; and why."""
    running_on = [one for one in days if _runs_over_midnight(days[one], rows, clock)]
    if len(running_on) == 1:
        return running_on[0], ", as only then does the log run on over midnight"
    # With slashes or dots, a two-digit year comes last.
    usual = [one for one in days if one != "ymd" or not re.search(r"\d[/. ]+\d", example)]
    if len(usual) == 1:
        return usual[0], ""
    daily = [one for one in usual if not _one_a_year(days[one][rows])]
    if len(daily) == 1 and _runs_over_midnight(days[daily[0]], rows, None):
        return daily[0], ", as the days then follow each other"
    raise InputError(
        f"dates such as {brief(example)} can be read with the "
        f"{' or the '.join(ORDERS[one] for one in sorted(usual))}; say which with --date-order "
        f"{' or '.join(sorted(usual))}"
    )


def _runs_over_midnight(days: Floats, rows: Mask, clock: Floats | None) -> bool:
    """Whether some night's gap is no longer than the gaps within days."""
    wall = (days * DAY + (0 if clock is None else clock.clip(max=DAY - 1)))[rows]
    wall = np.unique(wall[~np.isnan(wall)])
    gaps, overnight = np.diff(wall), np.diff(wall // DAY) > 0
    allowed = min(max(HOUR, 2 * gaps[~overnight].max(initial=0)), DAY / 2)
    return bool((gaps[overnight] <= (DAY if clock is None else allowed)).any())


def _one_a_year(days: Floats) -> bool:
    """Whether the days are a year apart, as a run of days is when the day is read as the year."""
    gaps = np.diff(np.unique(days[~np.isnan(days)]))
    return len(gaps) >= 4 and bool(np.median(gaps) >= 365)


# Times of day in their usual spellings, as seconds from midnight.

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


# Cuts a time stamp, in any of its usual spellings, into its date and its time of day.

_CLOCK_WITHOUT_COLON = re.compile(
    r"(.*\d)(?:T|,?\s+)(\d{1,2}(?:[.h]\d\d(?:\.\d\d)?|h|\s?[ap]m)|\d{6}Z?)", re.I
)
# A fraction of a second; or the year, or the whole date, where it comes last.
_AFTER_CLOCK = re.compile(r"(?<=:\d\d)[.,]\d+| \d{4}$|,? \d+[-/.]\d+[-/.]\d+$")
_NO_DIGITS = str.maketrans("123456789", "0" * 9)
_MONTH_DAY = r"(?:0[1-9]|1[0-2])(?:[0-2]\d|3[01])"
# As Unix times, the two forms of ten digits would be in 2033 or later.
_COMPACT = (
    re.compile(r"((?:19|20)\d{6})[ T_-]?(\d{4}|\d{6})Z?"),
    re.compile(rf"((?:199|20[0-4])\d{_MONTH_DAY})[ T_-]?([01]\d|2[0-4])"),
    re.compile(rf"([2-6]\d{_MONTH_DAY})((?:[01]\d|2[0-4])[0-5]\d)"),
    re.compile(r"(\d{6}|\d{8})[ T_](\d{4})"),
)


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
    if re.fullmatch(r"\d\d?[-/]?[a-zA-Z]{3}[-/]?\d+", shape[:colon]):  # 13MAY2024:08:00:00
        return cut(0, colon), cut(colon + 1), nothing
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
    unix = text[:2] < "19" and text.isdigit() and len(text) in (10, 13)
    for pattern in () if unix else (*_COMPACT, _CLOCK_WITHOUT_COLON):
        if found := pattern.fullmatch(text):
            digits = re.fullmatch(r"(\d\d)(\d\d)?(\d\d)?Z?", found[2])
            return found[1], ":".join(digits.groups("00")) if digits else found[2], ""
    if found := re.fullmatch(r"(\d{10})(\d{3})?(?:\.(\d*))?", text):  # Unix time
        days, seconds = divmod(int(found[1]), DAY)
        return _iso(days), _hms(seconds) + "Z", (found[2] or found[3] or "").rstrip("0")
    if re.fullmatch(r"[2-6]\d{4}([.,]\d+)", text):  # Excel's days
        days, seconds = divmod(round((float(text.replace(",", ".")) - EXCEL_EPOCH) * DAY), DAY)
        return _iso(days), _hms(seconds), ""
    return text, "", ""


def _iso(days: int) -> str:
    return datetime.date.fromordinal(EPOCH + days).isoformat()


def _hms(seconds: int) -> str:
    return f"{seconds // HOUR}:{seconds // 60 % 60:02}:{seconds % 60:02}"


# Dates that lack a year or a month, put on a stretch of the calendar that agrees with them.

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
