"""Dates in their usual spellings, as days since 1970."""

import calendar
import datetime
import re

import numpy as np

from hdmap_gym.base.arrays import Floats, Mask
from hdmap_gym.base.durations import DAY, HOUR
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.tables.column import Column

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
