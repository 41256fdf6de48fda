"""Finds which columns of a table hold its dates and times."""

import re
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.tables.cell_text import fold
from hdmap_gym.tables.stamps import CLOCK, ORDERS, day_number, split_stamps
from hdmap_gym.tables.table_file import TableFile

_CLOCK_NAMES = (
    r"\b(time|hour|hr|start|from|period|interval|zeit|uhrzeit|stunde|heure|hora|ora|tijd|uur)\b"
)


class TimeColumns(NamedTuple):
    """Positions. `date` is empty if `time` holds both, and three long for year, month and day."""

    date: tuple[int, ...]
    time: int


def find_time_columns(source: TableFile, date: str | None, time: str | None) -> TimeColumns:
    """The named columns, or else those whose cells look like dates and times."""
    names = [fold(title) for title in source.header]
    dates: list[int] = []
    stamps: list[int] = []
    clocks: list[int] = []
    for index, name in enumerate(names):
        cells = [row[index] for row in source.sample if row[index]][:40]
        pieces = split_stamps(np.array(cells, object)).T.tolist() if cells else []
        named_date = re.search(r"date|time|day|datum|zeit|stamp|fecha|epoch|^ts?$", name)
        dated = [
            any(day_number(piece[0], order) is not None for order in ORDERS)
            and bool(named_date or not re.fullmatch(r"[\d.,]{5,6}|\d+([.,]\d+)?", cell))
            for cell, piece in zip(cells, pieces, strict=True)
        ]
        timed = [bool(piece[1]) for piece in pieces]
        excel_clock = sum(piece[0].startswith(("1899", "1900")) for piece in pieces) * 2 > len(
            cells
        )
        if 2 * sum(dated) > len(cells) and not excel_clock:
            whole_days = all(re.fullmatch(r"(0?0:00(:00)?|12:00(:00)? ?AM)?", p[1]) for p in pieces)
            (dates if whole_days else stamps).append(index)
        elif 2 * sum(timed) > len(cells) or (
            re.search(_CLOCK_NAMES, name)
            and 2 * sum(bool(re.fullmatch(r"[\d.,]+", c) or CLOCK.fullmatch(c)) for c in cells)
            > len(cells)
        ):
            clocks.append(index)

    def only(found: list[int], what: str, flag: str) -> int:
        starts = [at for at in found if re.search(r"\b(start|begin|from|von)", names[at])]
        if len(found) > 1 and len(starts) != 1:
            titles = brief([source.header[at] for at in found])
            raise InputError(f"the columns {titles} all hold {what}; choose one with {flag}")
        return (starts or found)[0]

    chosen = source.find(time, "--time-column") if time else None
    day: tuple[int, ...] = (source.find(date, "--date-column"),) if date else ()
    if not day and (chosen in stamps + dates or (chosen is None and stamps)):
        return TimeColumns((), only(stamps, "times", "--time-column") if chosen is None else chosen)
    if not day and dates:
        day = (only(dates, "dates", "--date-column"),)
    if not day and all(part in names for part in ("year", "month", "day")):
        day = tuple(names.index(part) for part in ("year", "month", "day"))
    if not day:
        raise InputError("found no column of dates; name it with --date-column")
    if chosen is None and not clocks and len(day) == 1:
        return TimeColumns((), day[0])
    if chosen is None and not clocks:
        raise InputError("found no column of times; name it with --time-column")
    with_colons = [at for at in clocks if any(":" in row[at] for row in source.sample[:40])]
    return TimeColumns(
        day, only(with_colons or clocks, "times", "--time-column") if chosen is None else chosen
    )
