"""Each row's time on the wall clock, from whichever columns hold its date and its time of day."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.units import DAY, HOUR
from hdmap_gym.planner.counts.cells import Column, Table, fold, joined
from hdmap_gym.planner.counts.dates import (
    DAY_AND_MONTH,
    FULL_DATE,
    LEAP_YEAR,
    NO_DATE,
    day_of_year_in,
    full_year,
    month_in,
    over_new_year,
    place_days,
    read_dates,
    read_times_of_day,
    split_stamps,
    wall_text,
)
from hdmap_gym.planner.counts.time_columns import TimeColumns, named_as_ends, named_as_utc

_DAY_ONE = ("1900-01-01", "1899-12-31", "1904-01-02")  # a spreadsheet's 1.0, by who converts it


class RowTimes(NamedTuple):
    """The rows' times. `wall` and `offset` are by row, and the rest holds for the whole table.

    Attributes:
        wall: Seconds since 1970 on the wall clock. Parts of a date that the file lacks are made up.
        offset: From UTC, or NaN where it is not stated.
        order: How the dates were read, in words.
        marks_end: Whether a header says that times are ends, or days have a 24:00 but no 00:00.
        spelling: A format for as much of a time as the file says.
        length: Of a count, in seconds, if the first rows state it.
    """

    wall: Ints
    offset: Floats
    order: str
    marks_end: bool
    spelling: str
    length: int | None = None

    @property
    def dated(self) -> bool:
        return self.spelling == FULL_DATE

    @property
    def has_days(self) -> bool:
        return self.spelling != NO_DATE

    @property
    def knows_weekdays(self) -> bool:
        return self.dated or "%a" in self.spelling

    def text(self, wall: float) -> str:
        return wall_text(wall, self.spelling)

    def take(self, rows: Ints) -> "RowTimes":
        return self._replace(wall=self.wall[rows], offset=self.offset[rows])


def read_row_times(
    table: Table, found: TimeColumns, rows: Mask, order: str | None, whole_days: bool
) -> tuple[RowTimes, Mask]:
    """The times, and which rows have none. With `whole_days`, each is its day's midnight."""
    clocks = None if whole_days else _times_of_day(table, found, rows)
    seconds, offsets, marks_end = np.zeros(len(table)), np.full(len(table), np.nan), False
    if clocks is not None:
        read = read_times_of_day(clocks.values, set(clocks.used(rows)))
        seconds, offsets = read.seconds[clocks.codes], read.offsets[clocks.codes]
        marks_end = read.marks_end
        if any(named_as_utc(table.header[at]) for at in found.stamps):
            offsets = np.nan_to_num(offsets)
    rows = rows & ~np.isnan(seconds)
    parts = {part: table.column(at) for part, at in found.day_parts.items()}
    spelling = FULL_DATE
    if found.date is not None:
        dates = halves(table, found.date)[0]
        yearless = sum(bool(DAY_AND_MONTH.fullmatch(text)) for text in dates.values[:40])
        if 2 * yearless > len(dates.values[:40]):
            dates = dates.rewritten(lambda text: f"{text.rstrip('.')}/{LEAP_YEAR}")
            spelling = f"%d %b {NO_DATE}"
        days, how = read_dates(dates, rows, order, None if whole_days else seconds)
        if found.time is not None:
            days = _filled_down(days, dates, seconds)
        if spelling != FULL_DATE:
            days, how = over_new_year(days, rows), f"no year; {how}"
    elif "day of year" in parts:
        days, _ = read_dates(joined(list(parts.values()), _ordinal), rows, "ymd", None)
        how = "days of the year"
        if "year" not in parts:
            days, spelling = over_new_year(days, rows), f"day %j {NO_DATE}"
    elif "year" in parts:
        days, _ = read_dates(joined(list(parts.values()), _iso), rows, "ymd", None)
        how = "year, month and day in columns of their own"
    elif parts:
        days, spelling = place_days(parts, rows)
        how = "no year" if "%b" in spelling else "no month or year"
    else:
        days, how, spelling = np.zeros(len(table)), "no dates", NO_DATE
    if clocks is not None and len(clocks.values) <= DAY // 60:
        closing = _closing_midnights(days, seconds, rows)
        closing |= _closing_midnights(days[::-1], seconds[::-1], rows[::-1])[::-1]  # newest first
        seconds, marks_end = seconds + DAY * closing, marks_end or bool(closing.any())
    if not whole_days:
        marks_end |= named_as_ends(table.header[at] for at in found.all)
    wall = days * DAY + seconds
    times = RowTimes(np.nan_to_num(wall).astype(np.int64), offsets, how, marks_end, spelling)
    return times, np.isnan(wall)


def halves(table: Table, index: int) -> tuple[Column, Column]:
    """A column's dates and its times of day."""
    if index in table.stamps:
        return table.stamps[index]
    whole = table.column(index)
    dates, clocks, _ = split_stamps(np.array(whole.values, object))
    return Column.of(whole.codes, dates), Column.of(whole.codes, clocks)


def _times_of_day(table: Table, found: TimeColumns, rows: Mask) -> Column | None:
    own = None
    if found.date is not None:
        own = halves(table, found.date)[1]
        if "" in own.values:
            own = own.rewritten(lambda text: text or "0:00")
    if found.time is None:
        return own
    before, after = halves(table, found.time)
    # Among plain times, a spreadsheet's day 1 is 24:00.
    dated = {text for text in before.values if re.match(r"(1899|190[04])-", text)}
    one_day = {text for text in dated if text.strip(" T") in _DAY_ONE}
    if len(set(after.codes[before.map(one_day.__contains__, bool)].tolist())) > 1:
        one_day = set()

    def time_in(pieces: Sequence[str]) -> str:
        date, clock = pieces
        if date in one_day and not clock.strip("0:"):
            return "24:00"
        # A time with no colon, such as a bare hour, was not split off.
        return date + clock if re.fullmatch(r"\d\d? ?([ap]m)? ?- ?", date, re.I) else clock or date

    clocks = joined([before, after], time_in)
    if "minute" in found.parts:
        minutes = table.column(found.parts["minute"])
        clocks = joined([clocks, minutes], lambda at: f"{fold(at[0])}:{fold(at[1]):0>2}")
    if "half" in found.parts:
        clocks = _with_halves(clocks, table.column(found.parts["half"]))
    # The first rows, by which the columns were chosen, may all have had one time.
    if own is not None and len(clocks.used(rows)) == 1 < len(own.used(rows)):
        return own
    return clocks


def _filled_down(days: Floats, dates: Column, seconds: Floats) -> Floats:
    """Where only each day's first row has a date, it holds while the times go on rising."""
    if "" not in dates.values:
        return days
    blank = dates.codes == dates.values.index("")
    if blank.mean() < 0.5:
        return days
    goes_on = blank & (np.diff(seconds, prepend=np.nan) >= 0)
    return days[np.maximum.accumulate(np.arange(len(days)) * ~goes_on)]


def _with_halves(clocks: Column, halves: Column) -> Column:
    """The times with their AM or PM. Beside a clock of 24 hours, those only name periods."""
    hours = {int(found[0]) for text in clocks.values if (found := re.match(r"\d\d?", text))}
    spelled = any(re.search(r"\d ?[ap]\.?m", text, re.I) for text in clocks.values)
    both = {"a", "p"} <= {fold(text)[:1] for text in halves.values}
    twelve = both and not spelled and hours <= set(range(1, 13))
    return joined([clocks, halves], " ".join) if twelve else clocks


def _closing_midnights(days: Floats, seconds: Floats, rows: Mask) -> Mask:
    """The rows at 00:00 that mean 24:00, as is seen when each follows its own day's evening."""
    day, time = days[rows], seconds[rows]
    moves = (np.diff(day, prepend=np.nan) != 0) | (np.diff(time, prepend=np.nan) != 0)
    day, time = day[moves], time[moves]
    midnights = np.flatnonzero(time == 0)
    before, after = (midnights - 1).clip(min=0), np.append(time, 0)[midnights + 1]
    closing = (day[before] == day[midnights]) & (time[before] >= DAY - HOUR) & (after <= HOUR)
    usual = closing.sum() > 0.9 * len(midnights) and closing[0]
    return np.asarray(rows & (seconds == 0) & usual)


def _ordinal(cells: Sequence[str]) -> str:
    """A date as YYYY-DDD, from a day of the year and perhaps its year before it."""
    year, day = fold(cells[0]) if len(cells) > 1 else LEAP_YEAR, day_of_year_in(cells[-1])
    return f"{full_year(year)}-{day:03}" if day and re.fullmatch(r"\d\d?|\d{4}", year) else ""


def _iso(cells: Sequence[str]) -> str:
    year, month, day = map(fold, cells)
    if not re.fullmatch(r"\d\d?|\d{4}", year):
        return ""
    return f"{full_year(year)}-{month_in(month)}-{day}"
