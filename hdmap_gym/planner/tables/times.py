"""Dates and times of day in their usual spellings.

A stamp is cut into its date and its time of day, which repeat far more often than the whole. Each
distinct date is then read as days since 1970, and each time of day as seconds from midnight.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.units import DAY, HOUR
from hdmap_gym.planner.tables.cells import TEXT, Cells, Column, encoded, fold, joined

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
INTERVALS_A_DAY = (24, 48, 72, 96, 144, 240, 288, 1440)  # where they are numbered from 0 or 1

# In English, German, French, Spanish, Italian and Dutch. A month is known by how its name begins.
_MONTHS = (
    *("jan|jän|ene|gen", "feb|fév|fev", "mar|mär|mrz|maa|mrt", "apr|avr|abr", "may|mai|mei|mag"),
    *("jun|juin|giu", "jul|juil|lug", "aug|aoû|aou|ago", "sep|set", "oct|okt|ott", "nov"),
    "dec|dez|déc|dic",
)
_WEEKDAYS = (
    "mo|mon|monday|montag|lun|lundi|lunes|luned[iì]|ma|maandag",
    "tu|tues?|tuesday|di|dienstag|mar|mardi|martes|marted[iì]|dinsdag",
    "we|weds?|wednesday|mi|mittwoch|mer|mercredi|mi[eé](rcoles)?|mercoled[iì]|wo|woensdag",
    "th|thu(rs?)?|thursday|do|donnerstag|jeu|jeudi|jue|jueves|gio|gioved[iì]|donderdag",
    "fr|fri|friday|freitag|ven|vendredi|vie|viernes|venerd[iì]|vr|vrijdag",
    "sa|sat|saturday|samstag|sonnabend|sam|samedi|s[aá]b(ado|ato)?|za|zaterdag",
    "su|sun|sunday|so|sonntag|dim|dimanche|dom|domingo|domenica|zo|zondag",
)
_MONTH_DAY = r"(?:0[1-9]|1[0-2])(?:[0-2]\d|3[01])"
_WITHOUT_COLON = [  # a date and a time, in a stamp that has no colon to cut it at
    re.compile(r"((?:19|20)\d{6})[ T_-]?(\d{4}|\d{6})Z?"),
    re.compile(rf"((?:199|20[0-4])\d{_MONTH_DAY})[ T_-]?([01]\d|2[0-4])"),
    re.compile(rf"([2-6]\d{_MONTH_DAY})((?:[01]\d|2[0-4])[0-5]\d)"),
    re.compile(r"(\d{6}|\d{8})[ T_](\d{4})"),
    re.compile(r"(\d{4}-\d\d-\d\d)[ T](\d\d)Z?"),
    re.compile(r"(.*\d)(?:T|,?\s+)(\d\d?(?:[.h]\d\d(?:\.\d\d)?|h|\s?[ap]m)|\d{6}Z?)", re.I),
]
_SERIALS = {  # stamps that are numbers: seconds in their unit, their number for 1970, and a zone
    r"1[0-8]\d{8}(\.\d*)?": (1, 0, "Z"),
    r"1[0-8]\d{11}(\.0)?": (0.001, 0, "Z"),
    r"[2-6]\d{4}([.,]\d+)?": (DAY, 25_569, ""),  # a spreadsheet's
}
_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d{1,6})?")
_BARE = re.compile(r"[0-9]{1,6}([.,][0-9]+)?")
_CLOCK = (
    r"(\d\d?)(?:(?:\s?[:.h]\s?|(?<=\d\d))(\d\d)?(?:[:.](\d\d))?)?\s*(?:([ap])\.?\s?m\.?|uhr|h)?"
)
_TIME_OF_DAY = re.compile(  # and after it an offset or an end, or a zone's name
    rf"{_CLOCK}\s*(?:(z|utc|gmt)?\s*(?:([-+\N{{EN DASH}}]|to|bis)\s*{_CLOCK})?|[a-z]{{3,4}})", re.I
)


def month_named(word: str) -> int | None:
    return next((at for at, starts in enumerate(_MONTHS, 1) if re.match(starts, word)), None)


def weekday_named(text: str) -> int | None:
    """0 for Monday."""
    word = fold(text)
    return next((at for at, names in enumerate(_WEEKDAYS) if re.fullmatch(names, word)), None)


def split_stamps(cells: Cells) -> tuple[Column, Column]:
    """The dates and the times of day, without fractions of a second. Either may be empty."""
    numbers = [text for text in cells[:100].to_pylist() if text[:1].isdigit()]
    for pattern, serial in _SERIALS.items():
        if numbers and all(re.fullmatch(pattern, text) for text in numbers):
            return _split_serials(cells, pattern, *serial)
    if numbers and all(map(_ISO.fullmatch, numbers)):
        with suppress(pa.ArrowInvalid):  # Arrow is quicker, but takes all cells or none
            moments = np.asarray(cells.cast(pa.timestamp("us")))
            return _split_seconds(moments.view(np.int64) // 1_000_000)
    # Either side of the first colon has few distinct texts, however many rows there are.
    sides = pc.split_pattern(cells, ":", max_splits=1)
    (codes, distinct), starts = encoded(sides.values), np.asarray(sides.offsets)
    whole = Column.coded(pc.replace_substring_regex(distinct, r"^(\d\d:\d\d)[.,]\d+", r"\1"))
    texts, colons = [*whole.values, ""], np.diff(starts) > 1
    heads, pairs = pd.factorize(2 * codes[starts[:-1]] + colons)
    before = [_cut_head(distinct[one // 2].as_py() + ":" * (one % 2)) for one in pairs.tolist()]
    tails, used = pd.factorize(np.where(colons, whole.codes[codes[starts[1:] - 1]], -1))
    after = [_cut_tail(texts[one]) for one in used.tolist()]
    dates, clocks = (
        joined([Column.of(heads, first), Column.of(tails, second)], "")
        for first, second in zip(zip(*before, strict=True), zip(*after, strict=True), strict=True)
    )
    return dates, clocks


def _cut_head(text: str) -> tuple[str, str]:
    """The date and the start of the time, in a stamp up to its first colon."""
    if re.fullmatch(r"\d\d?[-/]?[a-zA-Z]{3}[-/]?\d+:", text):  # 13MAY2024:08:00:00
        return text[:-1], ""
    if found := re.fullmatch(r"(.*?)((?:(?<![\d/.-])\d\d? ?(?:[ap]m)? ?- ?)?\d\d?:)", text, re.I):
        return found[1].rstrip(" ,T_-@"), found[2]
    for pattern in _WITHOUT_COLON:
        if found := pattern.fullmatch(text):
            digits = re.fullmatch(r"(\d\d)(\d\d)?(\d\d)?Z?", found[2])
            clock = ":".join(digits.groups("00")) if digits else found[2]
            return found[1], clock + "Z" * text.endswith("Z")
    return text, ""


def _cut_tail(text: str) -> tuple[str, str]:
    """The year or the date if it comes last, and the rest of the time."""
    clock, *date = re.split(r"( \d{4}|,? \d+[-/.]\d+[-/.]\d+)$", text)
    return "".join(date), clock


def _split_serials(
    cells: Cells, pattern: str, unit: float, origin: int, zone: str
) -> tuple[Column, Column]:
    valid = pc.match_substring_regex(cells, f"^{pattern}$")
    numbers = pc.if_else(valid, pc.replace_substring(cells, ",", "."), "nan").cast(pa.float64())
    return _split_seconds(((np.asarray(numbers) - origin) * unit + 0.02 * (unit > 1)) // 1, zone)


def _split_seconds(moments: Floats | Ints, zone: str = "") -> tuple[Column, Column]:
    """From seconds since 1970, or NaN."""
    seconds, columns = moments % DAY, []
    for part, cut, end in ((moments - seconds, slice(10), ""), (seconds, slice(11, None), zone)):
        codes, distinct = pd.factorize(part, use_na_sentinel=False)
        stamps = np.datetime_as_string(distinct.astype("datetime64[s]")).tolist()
        columns.append(Column(codes, ["" if one == "NaT" else one[cut] + end for one in stamps]))
    return columns[0], columns[1]


def read_days(texts: Sequence[str], order: str) -> Floats:
    """Days since 1970, or NaN for a text that is no date in that order."""
    spellings: dict[str, dict[int, str]] = defaultdict(dict)
    for at, text in enumerate(texts):
        if fields := _date_fields(text, order):
            form = " ".join("%Y" if len(one) == 4 else f"%{key}" for key, one in fields.items())
            spellings[form][at] = " ".join(fields.values())
    days = np.full(len(texts), np.nan)
    for form, spelled in spellings.items():
        dates = pd.to_datetime(list(spelled.values()), format=form, errors="coerce")
        sound = (dates.year > 1904) & (dates.year < 2200)  # a spreadsheet's day 0 is no date
        days[np.array(list(spelled))[sound]] = dates[sound].to_numpy("datetime64[D]").astype(int)
    return days


def are_dates(texts: Sequence[str]) -> Mask:
    """Which texts are dates in some order."""
    return np.asarray(~np.isnan([read_days(texts, order) for order in ORDERS]).all(axis=0))


def _date_fields(text: str, order: str) -> dict[str, str] | None:
    """A date's digits by their letters in `strptime`: y, m and d, or y and j."""
    numbers, words = re.findall(r"[0-9]+", text), re.findall(r"[^\W\d_]{3,}", text.casefold())
    months = list(filter(None, map(month_named, words)))
    if compact := re.fullmatch(r"(\d{5,8})([.,]0+)?", text):  # perhaps without its leading zero
        digits = compact[1].zfill(len(compact[1]) + len(compact[1]) % 2)
        cut = 4 if re.fullmatch(rf"(19|20)\d\d{_MONTH_DAY}", digits) else 2
        numbers = [digits[:cut], digits[cut : cut + 2], digits[cut + 2 :]]
    elif len(words) > 2 or len(text) > 60:
        return None
    elif months and len(numbers) == 2:  # a weekday such as "mardi" comes before the month
        numbers, order = [numbers[0], str(months[-1]), numbers[1]], "dmy"
    elif re.fullmatch(r"\d{4}-\d{3}", text):
        return dict(zip("yj", numbers, strict=True))
    if len(numbers) != 3:
        return None
    fields = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
    return fields if len(fields["y"]) in (2, 4) and len(fields["m"] + fields["d"]) < 5 else None


def read_dates(dates: Column, order: str | None, clock: Floats | None) -> tuple[Floats, str]:
    """Each row's day or NaN, and in words how the order of day, month and year was told.

    `clock` is each row's time of day, or None where a row covers its whole day.
    """
    days = {one: read_days(dates.values, one) for one in ORDERS}
    readable = ~np.isnan(list(days.values())).all(axis=0)
    misfits = {one: np.flatnonzero(readable & np.isnan(days[one])) for one in ORDERS}
    examples = {one: brief(dates.values[at[0]]) for one, at in misfits.items() if len(at)}
    if order in examples:
        raise InputError(f"--date-order: {examples[order]} is not a date with the {ORDERS[order]}")
    if order:
        return days[order][dates.codes], f"{ORDERS[order]}, as given"
    if len(examples) == len(ORDERS):
        raise InputError(f"the dates mix two orders, as in {examples['mdy']} and {examples['dmy']}")
    fitting = [one for one in ORDERS if one not in examples]
    readings = {days[one][readable].tobytes(): one for one in reversed(fitting)}
    example = dates.values[int(readable.argmax())]
    if len(readings) == 1:
        how = ORDERS["ymd" if re.match(r"\d{4}", example) and not examples else fitting[0]]
        named = re.search(r"[^\W\d_]{3}", example) and not examples
        return days[fitting[0]][dates.codes], "months by name" if named else how
    candidates = {one: days[one][dates.codes] for one in readings.values()}
    order, why = _settle_order(candidates, clock, example)
    return candidates[order], ORDERS[order] + why


def _settle_order(days: dict[str, Floats], clock: Floats | None, example: str) -> tuple[str, str]:
    """Of several orders that fit every date, the one that makes sense of the rows; and why."""
    running_on = [one for one in days if _runs_over_midnight(days[one], clock)]
    if len(running_on) == 1:
        return running_on[0], ", as only then does the log run on over midnight"
    # With slashes or dots, a two-digit year comes last.
    usual = sorted(one for one in days if one != "ymd" or not re.search(r"\d[/. ]+\d", example))
    if len(usual) == 1:
        return usual[0], ""
    gaps = {one: np.diff(np.unique(days[one][~np.isnan(days[one])])) for one in usual}
    # A run of days is a run of years if the day is read as the year.
    daily = [one for one in usual if len(gaps[one]) < 4 or np.median(gaps[one]) < 365]
    if len(daily) == 1 and 1 in gaps[daily[0]]:
        return daily[0], ", as the days then follow each other"
    raise InputError(
        f"dates such as {brief(example)} can be read with the "
        f"{' or the '.join(map(ORDERS.__getitem__, usual))}; say which with --date-order "
        f"{' or '.join(usual)}"
    )


def _runs_over_midnight(days: Floats, clock: Floats | None) -> bool:
    """Whether some night's gap is no longer than the gaps within days."""
    wall = days * DAY + (0 if clock is None else clock.clip(max=DAY - 1))
    wall = np.unique(wall[~np.isnan(wall)])
    gaps, overnight = np.diff(wall), np.diff(wall // DAY) > 0
    allowed = min(max(HOUR, 2 * gaps[~overnight].max(initial=0)), DAY / 2)
    return bool((gaps[overnight] <= (DAY if clock is None else allowed)).any())


class TimesOfDay(NamedTuple):
    """In seconds, or NaN: each text's time, its offset from UTC, and its length as a period."""

    seconds: Floats
    offsets: Floats
    lengths: Floats


def read_times_of_day(texts: Sequence[str]) -> TimesOfDay:
    """Read each text. Whether a bare number is an hour, say, is told from all of them."""
    # A log has up to 86,400 times, nearly always like 08:15:30, which are read all at once.
    plain = pc.strptime(pa.array(texts, TEXT), "%H:%M:%S", "s", error_is_null=True)
    seconds = np.asarray(plain.cast(pa.int64()), float) % DAY
    rest = np.flatnonzero(np.isnan(seconds)).tolist()
    read, bare = np.outer(seconds, [1, 1, np.nan, np.nan]), np.zeros(len(texts), bool)
    read[rest] = np.reshape([_spelled_time(texts[at]) for at in rest], (-1, 4))
    bare[rest] = [_BARE.fullmatch(texts[at]) is not None for at in rest]
    seconds, others, offsets, lengths = read.T
    if bare.any():
        numbers = np.array(
            [float(texts[at].replace(",", ".")) for at in np.flatnonzero(bare).tolist()]
        )
        seconds[bare] = others[bare] = _bare_times(numbers, seconds[bare])
    # Among times with an offset, such as 07:00-05:00, the second part hardly changes.
    periods = len(np.unique(offsets[~np.isnan(offsets)])) > 3
    offsets = offsets + (np.nan if periods else 0)
    lengths = np.where(np.isnan(offsets), whole_length(lengths), np.nan)
    return TimesOfDay(_better_ordered(seconds, others), offsets, lengths)


def whole_length(seconds: Floats) -> Floats:
    """From a start to an end, which may be a minute or a second short, as 07:14 is."""
    short = -seconds % 300
    return seconds + short * (np.isin(short, (1, 60)) & (seconds > 200))


def _spelled_time(text: str) -> tuple[float, float, float, float]:
    """The time, another reading of it, its offset, and its length as a period."""
    if not (found := _TIME_OF_DAY.fullmatch(text)):
        return np.nan, np.nan, np.nan, np.nan
    *start, half, utc, sign = found.groups("")[:6]
    time = _seconds(start, half)
    if not sign:
        return time, time, 0 if utc else np.nan, np.nan
    *last, last_half = found.groups("")[6:]
    end = _seconds(last, last_half)
    if last_half and not half:  # as in 11-12PM, where PM is the end's, or else the start's
        length = (end - time) % (DAY / 2) or DAY / 2
        return (end - length) % DAY, _seconds(start, last_half), np.nan, length
    offset = {"+": end, "-": -end}.get(sign, np.nan) if not last_half else np.nan
    return time, time, offset, (end - time) % DAY or DAY


def _seconds(fields: Sequence[str], half: str) -> float:
    hour, minute, second = int(fields[0]), int(fields[1] or 0), int(fields[2] or 0)
    if half and hour <= 12:
        hour = hour % 12 + 12 * (half in "pP")
    total = hour * HOUR + minute * 60 + second
    return total if minute < 60 and second < 61 and total <= DAY else np.nan


def _bare_times(numbers: Floats, spelled: Floats) -> Floats:
    """Plain numbers as times, by their range. `spelled` reads 8.15 as a quarter past."""
    largest, whole = numbers.max(), not (numbers % 1).any()
    for count in INTERVALS_A_DAY[1:]:
        if whole and largest in (count - 1, count) and len(set(numbers)) > 0.7 * count:
            return numbers * (DAY // count)
    if largest <= 1 and not whole:  # a spreadsheet's share of the day
        return (numbers * DAY).round()
    if largest <= 24 and not (numbers % 0.25).any() and (numbers % 1 == 0.75).any():
        return numbers * HOUR
    if largest < 100:
        return np.where(numbers % 1, spelled, numbers * HOUR) + (np.nan if largest >= 25 else 0)
    hours, rest = np.divmod(numbers // 1 * (100 if largest <= 2400 else 1), 10_000)  # HHMM, HHMMSS
    packed = hours * HOUR + rest // 100 * 60 + rest % 100
    packed[(rest >= 6000) | (rest % 100 > 60) | (packed > DAY)] = np.nan
    unit = 60 if largest <= DAY // 60 else 1  # or else minutes or seconds since midnight
    counted = 300 < largest <= DAY and not (numbers * unit % 300).any()
    return numbers * unit if counted and np.isnan(packed).mean() > 0.2 else packed


def _better_ordered(usual: Floats, other: Floats) -> Floats:
    """The usual reading of some times, unless only the other puts them in order, up or down."""

    def breaks(times: Floats) -> int:
        steps = np.diff(times[~np.isnan(times)])
        return int(min((steps < 0).sum(), (steps > 0).sum()))

    return other if breaks(other) < min(breaks(usual), 2) else usual
