"""When each row was counted: which columns say so, and the time on the wall clock that they give.

Where a file has no whole dates, as for "Mon 9th" or a typical day, its days are made up.
"""

import re
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from hdmap_gym.base.arrays import Floats, Mask
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.units import DAY, HOUR
from hdmap_gym.planner.counts.rows import Rows
from hdmap_gym.planner.tables.cells import (
    TEXT,
    Column,
    fold,
    header_words,
    is_total,
    joined,
    listed,
    mostly,
)
from hdmap_gym.planner.tables.numbers import parse_numbers
from hdmap_gym.planner.tables.table import Table
from hdmap_gym.planner.tables.times import (
    ORDERS,
    are_dates,
    month_named,
    read_dates,
    read_days,
    read_times_of_day,
    split_stamps,
    weekday_named,
    whole_length,
)

TimeColumns = dict[str, int]  # by role: "date", "time", or one of `_PARTS`

_DATE = re.compile(
    r"date|time|day|datum|zeit|stamp|fecha|epoch|yy|ymd|^(ts?|dt|dat[ao]?|tag|dag|jour|giorno|pvm)$"
)
_AMOUNT = re.compile(
    r"(per |pro |/ ?)(day|tag|h|hr|hour|stunde)\b|total|volume|flow|average|weekday"
)
_HOUR = re.compile(r"\b(time|hour|hr|zeit|uhrzeit|stunde|heure|hora|ora|tijd|uur)\b")
_HOURLY = {  # headers under which a bare number is a time of day
    "hour": _HOUR,
    "short hour": re.compile(
        r"^(hh?|he|hrs|hours|std|hh:?mm|von|(time|start|end) ?(period|slot|hour|time)"
        r"|hour(end(ing)?|begin(ning)?|start(ing)?|from|ofday))$"
    ),
    "period": re.compile(r"\b(start|from|period|interval)\b"),
}
_UTC = re.compile(r"\b(utc|gmt)\b(?! ?[-+/]| ?offset)")
_START = re.compile(r"\b(start|begin|d[ée]but|ini[cz]io)|\b(from|von|van|fra|desde)\b|start$")
_END = re.compile(r"^end|end(ing)?$|^he$|\b(end(s|e|ing)?|until|to|bis|fin|hasta|til|eind\w*)\b")
_ASIDE = re.compile(  # times that are not when the row was counted
    r"\b(updated?|modified|created|edited|added|(up)?loaded|exported|duration|travel|headway)\b"
    r"|peak|spitze|max|busiest|^[ap]m (time|hour)"
)
_MINUTES = re.compile(r"(count )?(duration|interval|length|period|dauer) \(?min(s|utes|uten)?\)?")
_DAY_ZERO = re.compile(r"(1899-12|1900-01|1904-01)-\d\d")  # before a spreadsheet's time alone
_MOST_UNREADABLE = 0.05  # of the rows of counts, in which a lost row changes no rate
_MOST_LOST = 0.001  # of the rows of a log, in which it does


def _number_up_to(most: int) -> Callable[[str], bool]:
    return lambda cell: bool(re.fullmatch(r"[0-9]{1,4}", fold(cell))) and int(fold(cell)) <= most


def _is_month(cell: str) -> bool:
    return _number_up_to(12)(cell) or bool(fold(cell).isalpha() and month_named(fold(cell)))


def _is_day(cell: str) -> bool:
    """Whether the text names a day but no year, as "9", "Mon 9th", "9 May" and "31/12" do."""
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", fold(cell))
    words = re.findall(r"[^\W\d_]+", text)
    known = all(weekday_named(word) is not None or month_named(word) for word in words)
    days = re.findall(r"\d+", text) if words else re.split(r"[/.]", text, maxsplit=1)
    some = 1 <= len(days) <= 2 - bool(words) or weekday_named(text) is not None
    return known and some and all(map(_number_up_to(31), days))


_PARTS: dict[str, tuple[str, Callable[[str], Any]]] = {  # a header, and a test of a cell
    "year": ("year|yr|y+|jahr|jj(jj)?|ann[eé]e|an|a[ñn]y?o|anno|jaar|år|aaaa", _number_up_to(2200)),
    "month": ("month|mon?|mm?|mn?th|monat|mois|mese?|maand|måned", _is_month),
    "day of year": (
        r"doy|y(ear)? ?day|j ?day|day ?of ?(the )?year|(julian|ordinal)( ?(day|date))?",
        _number_up_to(366),
    ),
    "day": (
        "day|dd?|dy|dom|day of (the )?month|date|datum|tag|tt|jour|d[ií]a|giorno|dag",
        lambda cell: _is_day(cell) and weekday_named(cell) is None,
    ),
    "weekday": (".*", lambda cell: weekday_named(cell) is not None),
    "minute": ("minut[eo]?s?|mins?|mm?|mi|mn", _number_up_to(59)),
    "half": (".*", lambda cell: re.fullmatch(r"[ap]\.?m", fold(cell))),
}
_PART = r"((count|obs|record|start|local) ?)?({})( ?(record|of data|of count|no|nr|num|number))?"
_DAY_ROLES = ("date", "year", "month", "day of year", "day", "weekday")
_CLOCKS = ("clock", *_HOURLY, "other clock")  # the likeliest kind first


class Calendar(NamedTuple):
    """How the times were read. `order` is in words, and `ends` says that they end their counts."""

    columns: list[int]
    order: str
    ends: bool
    knows_weekdays: bool


def has_days(found: TimeColumns) -> bool:
    return any(role in found for role in _DAY_ROLES)


def find_time_columns(rows: Rows, days_only: bool) -> TimeColumns:
    """The columns that the flags name, and else those that look like dates and times, if any."""
    table, options, sample = rows.table, rows.options, rows.table.sample()
    given = {"date": options.date_column, "time": options.time_column}
    found = {role: table.find(name, f"--{role}-column") for role, name in given.items() if name}
    free = (at for at in rows.others() if at not in rows.named_by)
    cells = {at: list(filter(None, sample[at])) for at in [*free, *found.values()]}
    names = {at: header_words(table.header[at]) for at in cells}
    kinds = {at: kind for at in cells if (kind := _kind(names[at], cells[at]))}
    aside = {at for at in kinds if _ASIDE.search(names[at]) and at not in found.values()}
    kinds = {at: kind for at, kind in kinds.items() if at not in aside} or kinds

    def choose(role: str, *ranked: str) -> None:
        for kind in ranked:
            places = [at for at in kinds if kinds[at] == kind and at not in found.values()]
            places = [at for at in places if _START.search(names[at])] or places
            places = [at for at in places if _HOUR.fullmatch(names[at])] or places
            if len(places) > 1 and role not in found:
                what = "date" if kind == "date" else "time"
                titles = brief([table.header[at] for at in places])
                raise InputError(f"{titles} all hold {what}s; choose one with --{what}-column")
            if places:
                found.setdefault(role, places[0])

    if "date" not in found and kinds.get(found.get("time", -1)) in ("stamp", "date"):
        return {"date": found["time"]}
    choose("date", *(("date", "stamp") if days_only or "time" in found else ("stamp", "date")))
    date = found.get("date", -1)
    if kinds.get(date) == "stamp" and "time" not in found:
        return found
    parts = _parts(names, {at: some for at, some in cells.items() if at != found.get("time")})
    if "date" not in found or date in parts.values():
        found = {role: at for role, at in found.items() if role != "date"} | _day_parts(parts)
    ranked = [kind for kind in _CLOCKS if has_days(found) or kind != "period"]
    if date >= 0 and len(set(sample[date])) == len(sample[date]) and not options.interval:
        # No date has several rows. If the user named their column, it is all that we need.
        ranked = [] if given["date"] else ranked[:-1]
    if not days_only:
        choose("time", *ranked)
    if "time" not in found:
        return found
    more = ["half"] if any(":" in cell for cell in cells[found["time"]]) else ["minute", "half"]
    return found | {role: parts[role] for role in more if role in parts}


def has_times_of_day(table: Table, ignored: Collection[int]) -> bool:
    """Whether the rows differ in their times of day, as those of whole days do not."""
    named = zip(map(header_words, table.header), table.sample(), strict=True)
    return any(
        _kind(name, list(filter(None, cells))) in ("stamp", "clock", "hour", "short hour")
        for at, (name, cells) in enumerate(named)
        if at not in ignored and len(set(cells)) > 1 and not _ASIDE.search(name)
    )


def _kind(name: str, cells: list[str]) -> str | None:
    """A "stamp" is a date with a time of day that varies. The others are "date" and `_CLOCKS`."""
    if not mostly(re.compile(r"\d").search, cells):
        return None
    hourly = next((kind for kind, header in _HOURLY.items() if header.search(name)), None)
    named, hourly = (None, None) if _AMOUNT.search(name) else (_DATE.search(name), hourly)
    plain = mostly(re.compile(r"[\d.,]{5,6}|\d+([.,]\d+)?").fullmatch, cells)
    if plain and not named and not hourly:  # dates only if they are days that follow each other
        compact = list({cell for cell in cells if re.fullmatch(r"\d{6}|\d{8}", cell)})
        days = np.sort([read_days(compact, order) for order in ORDERS])
        return "date" if 1 in np.diff(days) and np.isfinite(days).all(axis=1).any() else None
    dates, clocks = split_stamps(pa.array(cells, TEXT))
    dated = are_dates(dates.values)[dates.codes].mean() > 0.5 and (named or not plain)
    if dated or (named and not plain and mostly(_is_day, dates.values)):
        return "stamp" if len(clocks.values) > 1 else "date"
    if plain:
        return hourly
    times = _clock_alone(dates, clocks)
    if np.isnan(read_times_of_day(times.values).seconds)[times.codes].mean() >= 0.5:
        return None
    return "clock" if named or hourly else "other clock" if any(clocks.values) else None


def _parts(names: dict[int, str], cells: dict[int, list[str]]) -> TimeColumns:
    """The first column that suits each part by both its header and its cells, as "MM" may two."""
    parts: TimeColumns = {}
    for part, (header, suits) in _PARTS.items():
        for at in (at for at in cells if at not in parts.values() and part not in parts):
            few = part == "weekday" and len(set(cells[at])) <= 2  # a direction may be "Do" or "So"
            pattern = ".*(da[yg]|week|wo|dow|jour|d[ií]a|tag).*" if few else _PART.format(header)
            suited = re.fullmatch(pattern, names[at]) and mostly(suits, cells[at])
            if suited and not (part == "weekday" and _stand_in_for_weekdays(cells[at])):
                parts[part] = at
    return parts


def _stand_in_for_weekdays(cells: list[str]) -> bool:
    """Whether a label such as "Mon-Fri" stands for weekdays that have no rows of their own."""
    days = {weekday_named(cell) for cell in cells if not is_total(cell)}
    return None in days and len(days) <= 5


def _day_parts(parts: TimeColumns) -> TimeColumns:
    """Those of the parts that together tell a day."""
    for roles in (("year", "month", "day"), ("year", "day of year")):
        if set(roles) <= parts.keys():
            return {role: parts[role] for role in roles}
    day = ["day of year"] if "day of year" in parts else ["month", "day"] * ("day" in parts)
    return {role: parts[role] for role in (*day, "weekday") if role in parts}


def read_row_times(rows: Rows, found: TimeColumns, whole_days: bool, is_log: bool) -> Calendar:
    """Give the rows their times, and drop those with none. `whole_days` gives each its midnight."""
    of_days = [found[role] for role in _DAY_ROLES if role in found]
    averaged = [rows.table.find(name, "--mean-over") for name in rows.options.mean_over]
    columns = list(dict.fromkeys([*of_days, *found.values(), *averaged]))
    names = [header_words(rows.header[at]) for at in columns]
    rows.spoken_for |= set(columns)
    for at in of_days * ("time" in found):  # a sum of the hours would make them all look like HHMM
        rows.drop(rows.table.column(at).map(is_total), "totals")

    dates = clocks = Column(np.zeros(len(rows), np.int32), [""])
    if "date" in found:
        dates, clocks = split_stamps(rows.table.cells(found["date"]))
    if "time" in found and not whole_days:
        clocks = _times_of_day(rows.table, found)
    elif whole_days or "" in clocks.values:
        clocks = clocks.rewritten(lambda text: text if text and not whole_days else "0:00")
    read = read_times_of_day(clocks.values)
    seconds, rows.offset, rows.length = (part[clocks.codes] for part in read)
    if any(map(_UTC.search, names)):
        rows.offset = np.nan_to_num(rows.offset)
    if "time" in found:
        dates = _filled_down(dates, seconds)
    days, order, weekdays = _days(rows, found, averaged, dates, None if whole_days else seconds)

    if not (is_log or whole_days):
        if np.isnan(rows.length).all():
            rows.length = _stated_lengths(rows, dates, seconds)
        if _midnight_closes(days, seconds) or _midnight_closes(days[::-1], seconds[::-1]):
            seconds = np.where(seconds == 0, DAY, seconds)
    ends = (DAY in seconds and 0 not in seconds) or (_are_ends(names) and not whole_days)
    wall = days * DAY + seconds
    timeless = np.isnan(wall)
    rows.wall = np.where(timeless, 0, wall).astype(np.int64)
    if timeless.any():
        _drop_timeless(rows, timeless, columns, is_log)
    return Calendar(columns, order, ends, weekdays)


def _are_ends(names: list[str]) -> bool:
    """Whether the headers call their times ends. One such as "start - end" is read by its start."""
    return any(map(_END.search, names)) and not any(map(_START.search, names))


def _times_of_day(table: Table, found: TimeColumns) -> Column:
    clocks = _clock_alone(*split_stamps(table.cells(found["time"])))
    if "minute" in found:
        minutes = table.column(found["minute"]).rewritten(lambda text: f"{fold(text):0>2}")
        clocks = joined([clocks.rewritten(fold), minutes], ":")
    # Beside a clock of 24 hours, AM and PM only name parts of the day.
    if "half" in found and not any(
        re.match(r"0+\b|1[3-9]\b|.*m", one, re.I) for one in clocks.values
    ):
        clocks = joined([clocks, table.column(found["half"])])
    return clocks


def _clock_alone(dates: Column, clocks: Column) -> Column:
    """The cells of a column of times, less any date. Other text stays, and so is no time."""
    known = are_dates(dates.values) | [bool(_DAY_ZERO.fullmatch(text)) for text in dates.values]
    known &= [any(clocks.values) or not text.isdigit() for text in dates.values]
    rest = Column.of(dates.codes, np.where(known, "\n", dates.values).tolist())
    return joined([rest, clocks], "").rewritten(lambda text: text.strip() or "0:00" * bool(text))


def _filled_down(dates: Column, seconds: Floats) -> Column:
    """Where only each day's first row has a date, it holds while the times go on rising."""
    if (blank := dates.map(lambda text: not text)).mean() < 0.5:
        return dates
    goes_on = blank & (np.diff(seconds, prepend=np.nan) >= 0)
    return dates.take(np.maximum.accumulate(np.arange(len(blank)) * ~goes_on))


def _days(
    rows: Rows, found: TimeColumns, averaged: list[int], dates: Column, seconds: Floats | None
) -> tuple[Floats, str, bool]:
    """Each row's day or NaN, in words how it was told, and whether its weekday is the true one."""
    parts = {role: _part(rows, found, role) for role in _DAY_ROLES[1:] if role in found}
    if "year" in parts:
        days = read_dates(joined(list(parts.values()), "-"), "ymd", None)[0]
        return days, "year and day in columns of their own", True
    if "date" in found:
        days, order = read_dates(dates, rows.options.date_order, seconds)
        are_labels = rows.options.date_column or mostly(_is_day, dates.values)
        if np.isnan(days).mean() < 0.5 or not are_labels:
            return days, order, True
    labels = [*parts.values(), *[dates] * ("date" in found), *map(rows.table.column, averaged)]
    rows.day_names, days, weekdays = {}, np.zeros(len(rows)), False
    for column in labels:
        days[column.map(lambda text: not text or is_total(text))] = np.nan
    if labels and (named := days == 0).any():
        days[named], weekdays = _made_up_days(joined(labels).take(named), rows.day_names)
    return days, "no whole dates" if labels else "no dates", weekdays


def _part(rows: Rows, found: TimeColumns, role: str) -> Column:
    """A part of the dates, empty where it does not suit, and in digits if there is a year."""

    def spelled(text: str) -> str:
        if not _PARTS[role][1](text):
            return ""
        digits = str(month_named(fold(text)) or fold(text)).zfill(3 if role == "day of year" else 2)
        return "20" * (role == "year" and len(digits) == 2) + digits if "year" in found else text

    return rows.table.column(found[role]).rewritten(spelled)


def _made_up_days(labels: Column, names: dict[int, str]) -> tuple[Floats, bool]:
    """A day for each label, in their order and on the weekdays that they name, if they all do."""
    opens = np.diff(labels.codes, prepend=-1) != 0
    runs, once = labels.codes[opens], np.arange(len(labels.values))
    # "Sat 1" may come again in the next month. But the same days all over are another series.
    numbers = np.array([int([0, *re.findall(r"\d\d?", text)][-1]) for text in labels.values])[runs]
    unbroken = ((np.diff(numbers) == 1) | ((numbers[1:] == 1) & (numbers[:-1] >= 28))).all()
    run_on = unbroken and not np.array_equal(runs, np.tile(once, len(runs) // len(once)))
    order, place = (runs, np.cumsum(opens) - 1) if run_on else (once, labels.codes)
    weekdays = np.array(list(map(_weekday_in, labels.values)), float)[order]
    known = not np.isnan(weekdays).any()
    steps = (np.diff(weekdays, prepend=3) - 1) % 7 + 1 if known else np.ones(len(order))
    days = steps.cumsum()  # from a Thursday, as 1970 began
    names |= {int(day): labels.values[at] for day, at in zip(days, order, strict=True)}
    return days[place], known


def _weekday_in(label: str) -> int | None:
    words = re.findall(r"(?<!\d)[^\W\d_]+", label)
    named = [weekday_named(word) for word in words if fold(word) != "mar" or len(words) == 1]
    return next((one for one in named if one is not None), None)


def _midnight_closes(days: Floats, seconds: Floats) -> bool:
    """Whether 00:00 means 24:00, as is seen when it follows its own day's evening."""
    moves = (np.diff(days, prepend=np.nan) != 0) | (np.diff(seconds, prepend=np.nan) != 0)
    day, time = days[moves], seconds[moves]
    midnights = np.flatnonzero(time == 0)
    before, after = (midnights - 1).clip(min=0), np.append(time, 0)[midnights + 1]
    closing = (day[before] == day[midnights]) & (time[before] >= DAY - HOUR) & ~(after > HOUR)
    return bool(closing.sum() > 0.9 * len(midnights) and closing[0])


def _stated_lengths(rows: Rows, dates: Column, seconds: Floats) -> Floats:
    """How long each row counted, from a column of minutes or of the times at which they end."""
    for at in rows.others():
        if _MINUTES.fullmatch(name := header_words(rows.header[at])):
            minutes = rows.table.column(at)
            lengths = 60 * parse_numbers(minutes.values, ".")[0][minutes.codes].round(1)
        elif _are_ends([name]):
            last_dates, clocks = split_stamps(rows.table.cells(at))
            ends = read_times_of_day(clocks.values).seconds[clocks.codes]
            other_day = joined([dates, last_dates], "\n").map(re.compile(r"(.+)\n(?!\1$).").match)
            lengths = whole_length((ends - seconds) % DAY) * ~(other_day & (ends > seconds))
        else:
            continue
        if (lengths > 0).mean() > 0.9:
            rows.spoken_for.add(at)
            return np.where(lengths > 0, lengths, np.nan)
    return rows.length


def _drop_timeless(rows: Rows, timeless: Mask, columns: list[int], is_log: bool) -> None:
    """Drop the rows with no time, unless so many are garbled that the reading is wrong."""
    lost, totals = rows.table.take(timeless), np.zeros(len(rows), bool)
    cells = [Column.coded(lost.cells(at)) for at in [*columns, *rows.others()]]
    totals[timeless] = np.any([column.map(is_total) for column in cells], axis=0)
    texts, left = joined(cells[: len(columns)]), ~totals[timeless]
    garbled = left & (is_log or texts.map(re.compile(r"\s*\d").match))
    first = (garbled if garbled.any() else left).argmax()
    example = f"{brief(texts.text(first).strip())} in row {lost.number(first)}"
    if garbled.sum() > max(2, (_MOST_LOST if is_log else _MOST_UNREADABLE) * len(rows)):
        named = rows.options.date_column or rows.options.time_column
        raise InputError(
            f"{garbled.sum():,} rows have no readable time, such as {example} under "
            f"{listed([rows.header[at] for at in columns])}; a time may be written like 2024-03-01 "
            "08:00" + ("" if named else ", and --date-column and --time-column can name others")
        )
    rows.drop(totals, "totals")
    rows.drop(timeless[~totals], f"without a readable time (first: {example})")
