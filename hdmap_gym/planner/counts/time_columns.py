"""The interval that a row stands for: how long it is, and what the row's time says of it."""

import re
from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Ints, Mask
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.units import DAY
from hdmap_gym.planner.counts.cells import fold, header_words
from hdmap_gym.planner.counts.dates import (
    COMPACT_PERIOD,
    DAY_AND_MONTH,
    ORDERS,
    TIME_OF_DAY,
    day_in,
    day_number,
    day_of_year_in,
    month_in,
    read_times_of_day,
    split_stamps,
    weekday_named,
)
from hdmap_gym.planner.counts.table_file import TableFile

_START = re.compile(r"\b(start|begin|d[ée]but|ini[cz]io)|\b(from|von|van|fra|desde)\b")
_END = re.compile(r"^end|end(ing)?$|^he$|\b(end(s|e|ing)?|until|to|bis|fin|hasta|til|eind\w*)\b")


def usual_interval(times: Ints) -> int | None:
    """The commonest gap between distinct times in order; None if they are not evenly spaced."""
    gaps = np.diff(times)
    rounded = np.where(gaps > 110, (gaps + 30) // 60 * 60, gaps)  # loggers drift by seconds
    lengths, uses = np.unique(rounded, return_counts=True)
    usual = int(lengths[uses.argmax()])
    return None if usual > DAY or (len(gaps) > 2 and uses.max() < len(gaps) / 2) else usual


def named_as_ends(titles: Iterable[str]) -> bool:
    """Whether the headers call their times ends. One such as "start - end" is read by its start."""
    names = list(map(header_words, titles))
    return any(map(_END.search, names)) and not any(map(_START.search, names))


def named_as_utc(title: str) -> bool:
    return bool(re.search(r"\b(utc|gmt)\b(?! ?[-+/]| ?offset)", header_words(title)))


def interval_starts(
    wall: Ints, rows: Mask, interval: int, stamp: str | None, seem_ends: bool
) -> tuple[Ints, str]:
    """When each row's interval starts, and whether its time was taken as the "start" or "end".

    With no `stamp` to say which, it is told from the times and from `seem_ends`.
    """
    short = (-wall[rows]) % interval
    # A time such as 00:14 or 00:14:59 is the last minute or second of its interval. But a second
    # short among times that are exact is a clock that drifts.
    drifting = (short == 1) & ((short == 0).mean() > 0.001)
    closing = interval > 120 and (np.isin(short, (1, 60)) & ~drifting).mean() > 0.5
    stamp = stamp or ("end" if seem_ends or closing else "start")
    if closing and stamp == "end":
        return wall // interval * interval, stamp
    nearest = (wall + interval // 2) // interval * interval
    wall = np.where(abs(wall - nearest) <= min(5, interval // 20), nearest, wall)
    return wall - interval * (stamp == "end"), stamp


# Finds which columns of a table hold its dates and times, from its header and first rows.

_DATE = re.compile(
    r"date|time|day|datum|zeit|stamp|fecha|epoch|yy|ymd|^(ts?|dt|dat[ao]?|tag|dag|jour|giorno|pvm)$"
)
_AMOUNT = re.compile(r"(per |pro |/ ?)(day|tag)|total|volume|flow|average|weekday")
_HOUR = re.compile(r"\b(time|hour|hr|zeit|uhrzeit|stunde|heure|hora|ora|tijd|uur)\b")
_PERIOD = re.compile(r"\b(start|from|period|interval)\b")
_SHORT_HOUR = re.compile(
    r"hh?|he|hrs|hours|std|hh:?mm|von|(time|start|end) ?(period|slot|hour|time)"
    r"|hour(end(ing)?|begin(ning)?|start(ing)?|from|ofday)"
)
_BOOKKEEPING = re.compile(r"\b(updated?|modified|created|edited|added|(up)?loaded|exported)\b")
_DAY_OF_YEAR = r"doy|y(ear)? ?day|j ?day|day ?of ?(the )?year|(julian|ordinal)( ?(day|date))?"
_OF_THE_TIME = {"minute", "half"}
_PART = r"((count|obs|record|start|local) ?)?({})( ?(record|of data|of count|no|nr|num|number))?"
_PARTS: dict[str, tuple[str, Callable[[str], Any]]] = {  # a header, and a test of a cell
    "year": (
        "year|yr|y+|jahr|jj(jj)?|ann[eé]e|an|a[ñn]y?o|anno|jaar|år|aaaa",
        lambda cell: re.fullmatch(r"(19|20)?\d\d|\d", fold(cell)),
    ),
    "month": ("month|mon?|mm?|mn?th|monat|mois|mese?|maand|måned", month_in),
    "day of year": (_DAY_OF_YEAR, day_of_year_in),
    "day": ("day|dd?|dy|dom|day of (the )?month|date|datum|tag|tt|jour|d[ií]a|giorno|dag", day_in),
    "weekday": (".*", lambda cell: weekday_named(cell) is not None),
    "minute": ("minut[eo]?s?|mins?|mm?|mi|mn", lambda cell: re.fullmatch(r"[0-5]?\d", fold(cell))),
    "half": (".*", lambda cell: re.fullmatch(r"[ap]\.?m", fold(cell))),
}


class TimeColumns(NamedTuple):
    """The positions of the columns that say when a row was counted.

    Attributes:
        date: A column of whole dates, with or without times of day.
        parts: Those of "year", "month", "day", "day of year", "weekday", "minute" and "half" (AM
            or PM) that have their own column.
        time: A column of times of day.
    """

    date: int | None
    parts: dict[str, int]
    time: int | None

    @property
    def has_days(self) -> bool:
        return self.date is not None or bool(self.day_parts)

    @property
    def day_parts(self) -> dict[str, int]:
        return {part: at for part, at in self.parts.items() if part not in _OF_THE_TIME}

    @property
    def stamps(self) -> set[int]:
        """Those whose cells may hold both a date and a time."""
        return {at for at in (self.date, self.time) if at is not None}

    @property
    def all(self) -> tuple[int, ...]:
        found = (self.date, *self.day_parts.values(), self.time, *self.parts.values())
        return tuple(dict.fromkeys(at for at in found if at is not None))


def find_time_columns(
    file: TableFile,
    date: str | None,
    time: str | None,
    ignored: Collection[int] = (),
    days_only: bool = False,
) -> TimeColumns:
    """The named columns, or else those whose cells look like dates and times; perhaps none."""
    names = {at: fold(title) for at, title in enumerate(file.header) if at not in ignored}
    cells = {at: _first_cells(file, at) for at in names}
    kinds = {at: _kind(names[at], cells[at]) for at in names}
    # When a row was edited is not when it was counted, unless nothing else says that.
    rest = {at: kinds[at] for at in names if not _BOOKKEEPING.search(header_words(file.header[at]))}
    said = set(rest.values()) - {None}
    if "stamp" in said or (said & {"date", "fixed stamp"} and (days_only or len(said) > 1)):
        kinds = dict.fromkeys(kinds) | rest

    def of_kind(*wanted: str) -> list[int]:
        return [at for at, kind in kinds.items() if kind in wanted]

    def only(found: list[int], what: str, flag: str) -> int:
        starts = [
            at
            for at in found
            if re.search(r"\b(start|begin|from|von)|(start|begin|from|von)$", names[at])
        ]
        if len(found) > 1 and len(starts) != 1:
            titles = brief([file.header[at] for at in found])
            raise InputError(f"the columns {titles} all hold {what}; choose one with {flag}")
        return (starts or found)[0]

    times = of_kind("time with colon") or of_kind("hour", "period") or of_kind("short hour")
    plain = [at for at in times if _HOUR.fullmatch(names[at])]
    if plain and all(
        kinds[at] == "hour" and re.search(r"\bhr$", names[at]) for at in {*times} - {*plain}
    ):
        times = plain  # the others are amounts for the hour, such as "speed_hr"
    stamps, dates = of_kind("stamp", "fixed stamp"), of_kind("date")
    if days_only or (times and not dates and not of_kind("stamp") and len(stamps) == 1):
        stamps, dates = [], dates or stamps
    day = file.find(date, "--date-column") if date else None
    clock = file.find(time, "--time-column") if time else None
    if day is None and clock in of_kind("stamp", "fixed stamp", "date"):
        return TimeColumns(clock, {}, None)
    if day is None and clock is None and stamps:
        return TimeColumns(only(stamps, "times", "--time-column"), {}, None)
    if day is None and (dates or stamps):
        day = only(dates or stamps, "dates", "--date-column")

    parts = _parts(names, cells, {day, clock} - {None})
    if day is not None:
        by_month = _mostly(cells.get(day, []), day_in)
        if by_month and not re.fullmatch(_DAY_OF_YEAR, names[day]):
            parts, day = parts | {"day": day}, None
        elif _mostly(cells.get(day, []), day_of_year_in):
            parts, day = {"day of year": day} | {p: parts[p] for p in parts if "day" not in p}, None
    if day is None and not parts.keys() & {"day", "day of year"} and (times or days_only):
        day = next((at for at in names if not kinds[at] and _compact_dates(file, at)), None)
    order = ["year", "month", "day"] if {"year", "month", "day"} <= parts.keys() else []
    if not order and "day of year" in parts:
        order = ["year", "day of year"]
    if day is None and not order:
        order = ["month", "day", "weekday"] if "day" in parts else ["weekday"]
    chosen = {part: parts[part] for part in (order if day is None else ()) if part in parts}
    times = [at for at in times if at != day and at not in chosen.values()]
    if day is None and not chosen:  # with no date, a number headed "from" is not evidence enough
        times = [at for at in times if kinds[at] != "period"]
    if clock is None and times and not days_only:
        clock = only(times, "times", "--time-column")
    if clock is not None and "minute" in parts and not any(":" in c for c in cells.get(clock, [])):
        chosen["minute"] = parts["minute"]
    if clock is not None and "half" in parts and not days_only:
        chosen["half"] = parts["half"]
    return TimeColumns(day, chosen, None if days_only else clock)


def has_times_of_day(file: TableFile, ignored: Collection[int]) -> bool:
    """Whether the first rows differ in their times of day, as those of whole days do not."""
    for at in set(range(len(file.header))).difference(ignored):
        name, cells = fold(file.header[at]), _first_cells(file, at)
        if (
            _kind(name, cells) not in (None, "date", "fixed stamp", "period")
            and len(set(cells)) > 1
        ):
            about_the_day = re.search(r"peak|spitze|max|busiest|^[ap]m (time|hour)", name)
            if not (about_the_day or _BOOKKEEPING.search(header_words(file.header[at]))):
                return True
    return False


def _compact_dates(file: TableFile, index: int) -> bool:
    """Whether a column that no header calls a date holds days that follow each other, as 220509."""
    cells = {row[index] for row in file.sample if re.fullmatch(r"\d{6}|\d{8}", row[index])}
    for order in ORDERS:
        days = sorted(day_number(cell, order) or -1 for cell in cells)
        if days and days[0] > 0 and (1 in np.diff(days) or len(min(cells)) == 8):
            return 2 * sum(row[index] in cells for row in file.sample) > len(file.sample)
    return False


def _first_cells(file: TableFile, index: int) -> list[str]:
    return [row[index] for row in file.sample if row[index]][:40]


def _kind(name: str, cells: list[str]) -> str | None:
    """What a column seems to hold, from its folded header and its first cells.

    A "stamp" is a date with a time of day. A "fixed stamp" has the same time in all these rows, but
    not midnight. "hour", "short hour" and "period" are times with no colon, told by the header.
    """
    if not cells:
        return None
    dates, clocks, _ = split_stamps(np.array(cells, object)).tolist()
    named = _DATE.search(name) and not _AMOUNT.search(name)
    dated = [
        any(day_number(date, order) is not None for order in ORDERS)
        and bool(named or not re.fullmatch(r"[\d.,]{5,6}|\d+([.,]\d+)?", cell))
        and not date.startswith(("1899", "1900", "1904-01"))  # a spreadsheet's time alone
        for cell, date in zip(cells, dates, strict=True)
    ]
    if re.search(r"\b(date|datum|day|fecha)\b", name) and _mostly(cells, DAY_AND_MONTH.fullmatch):
        return "date"
    if _mostly(dated, bool):
        if all(re.fullmatch(r"(0?0:00(:00)?|12:00(:00)? ?AM)?", clock) for clock in clocks):
            return "date"
        return "stamp" if len(set(clocks)) > 1 else "fixed stamp"
    if _mostly(clocks, bool):
        return "time with colon" if any(":" in cell for cell in cells) else "hour"
    spellings = re.compile(r"[\d.,]+"), TIME_OF_DAY, COMPACT_PERIOD
    if not _mostly(cells, lambda cell: any(one.fullmatch(cell) for one in spellings)):
        return None
    if re.search(r"(per |pro |/ ?)(h|hr|hour|stunde)\b", name):
        return None
    if _HOUR.search(name) or _PERIOD.search(name):
        return "hour" if _HOUR.search(name) else "period"
    return "short hour" if _SHORT_HOUR.fullmatch(name) else None


def _parts(
    names: dict[int, str], cells: dict[int, list[str]], taken: set[int | None]
) -> dict[str, int]:
    """The first column that suits each part by both its header and its cells, as "MM" may two."""
    parts: dict[str, int] = {}
    for part, (header, suits) in _PARTS.items():
        for at, name in names.items():
            free = at not in taken and at not in parts.values()
            if part == "weekday" and not (_DATE.search(name) or len(set(cells[at])) > 2):
                free = free and bool(re.search(r"week|woch|wotag|dow|jour|d[ií]a|dag|tag", name))
            if part == "minute" and name in ("m", "mm") and "month" not in parts:
                continue
            if free and re.fullmatch(_PART.format(header), name) and _mostly(cells[at], suits):
                parts[part] = at
                break
    return parts


def _mostly(cells: list[Any], test: Callable[[Any], Any]) -> bool:
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


# How long a table's first rows say that their counts lasted, whatever their spacing.

_STATED_PERIOD = re.compile(r"(\d\d?:\d\d)\s*(?:[-\N{EN DASH}]|to|bis)\s*(\d\d?:\d\d)")
_MINUTES = re.compile(r"(count )?(duration|interval|length|period|dauer) \(?min(s|utes|uten)?\)?")


def stated_length(file: TableFile, found: TimeColumns) -> int | None:
    """In seconds: from periods such as 07:00-07:15, a column of ends, or one of minutes."""
    clock = found.date if found.time is None else found.time
    if clock is None or not file.sample:
        return None
    columns = [[row[at] for row in file.sample[:40]] for at in range(len(file.header))]
    periods = [match for cell in columns[clock] if (match := _STATED_PERIOD.fullmatch(cell))]
    # Among times with an offset, such as 07:00-05:00, the second part never changes.
    if len({match[2] for match in periods}) > 3:
        return _length([match[1] for match in periods], [match[2] for match in periods])
    for at, (title, cells) in enumerate(zip(file.header, columns, strict=True)):
        if at != clock and named_as_ends([title]):
            if length := _length(_clocks(columns[clock]), _clocks(cells)):
                return length
        elif _MINUTES.fullmatch(header_words(title)) and len(set(cells)) == 1:
            return 60 * int(cells[0]) if re.fullmatch(r"\d{1,4}", cells[0]) else None
    return None


def _clocks(cells: list[str]) -> list[str]:
    return list(split_stamps(np.array(cells, object))[1])


def _length(starts: list[str], ends: list[str]) -> int | None:
    """The length that most rows have. An end may be a minute or a second short, as 07:14 is."""
    first, last = (read_times_of_day(texts, set(texts)).seconds for texts in (starts, ends))
    seconds = (last - first) % DAY
    short = -seconds % 300
    lengths, uses = np.unique(seconds + short * np.isin(short, (1, 60)), return_counts=True)
    usual = lengths[uses.argmax()]
    return int(usual) if usual > 0 and 2 * uses.max() > len(starts) else None
