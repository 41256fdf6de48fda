"""Which columns of a file hold each type's counts, and in which unit."""

import re
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.durations import HOUR, duration_text
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.tables.cell_text import fold
from hdmap_gym.tables.dates import ORDERS, day_number
from hdmap_gym.tables.interval_columns import IntervalColumns, interval_columns
from hdmap_gym.tables.partial_dates import weekday_named
from hdmap_gym.tables.table_file import TableFile
from hdmap_gym.tables.time_columns import has_times_of_day
from hdmap_gym.traffic.rate_units import Unit, unit_in
from hdmap_gym.traffic.user_options import ReadingOptions, TypeSource

_NO_INTERVAL = re.compile(r"class|klasse|lane ?\d+$|speed|mph|km/?h|axle|length|detector ?\d+$")


class CountColumns(NamedTuple):
    """The parts that are added up for each type; none in a log of vehicles.

    Attributes:
        parts: By type. A part is one column, or in a wide file one for each interval of the day.
        units: By type and part.
        intervals: In a wide file, the intervals for which the parts' columns stand.
        unused_intervals: Columns for intervals that no type names.
    """

    parts: list[list[list[int]]]
    units: list[list[Unit | None]]
    intervals: IntervalColumns | None
    unused_intervals: list[int]

    @property
    def all(self) -> list[int]:
        return sorted({at for parts in self.parts for part in parts for at in part})


def find_count_columns(
    file: TableFile, types: Sequence[TypeSource], options: ReadingOptions
) -> CountColumns:
    by_class = [source.classes is not None for source in types]
    if any(by_class) and not all(by_class):
        raise InputError("--type: give either column= or class= for all types")
    families = day_families(file)
    if not all(by_class):
        wanted = [(source.column or "", f"--type {source.name}") for source in types]
    elif options.count_column or families:
        wanted = [(options.count_column or "*", "--count-column")] * len(types)
    else:
        return CountColumns([], [], None, [])
    found = [_parts(file, text, flag, families, options) for text, flag in wanted]

    wide = [part for parts in found for part in parts if isinstance(part, IntervalColumns)]
    for part in (part for parts in found for part in parts) if wide else ():
        if isinstance(part, int) or not np.array_equal(part.times, wide[0].times):
            title = file.header[part if isinstance(part, int) else part.columns[0]]
            raise InputError(
                f"--type: {brief(title)} does not count the same intervals as "
                f"{brief(file.header[wide[0].columns[0]])} and the columns after it"
            )
    parts = [[[one] if isinstance(one, int) else one.columns for one in some] for some in found]
    units = [[_unit(file, part[0], bool(wide)) for part in some] for some in parts]
    used = {at for some in parts for part in some for at in part}
    unused = [at for family in families for at in family.columns if at not in used]
    return CountColumns(parts, units, wide[0] if wide else None, unused)


def day_families(file: TableFile) -> list[IntervalColumns]:
    """The families of columns for intervals, unless the rows have times of day of their own."""
    among = [at for at, title in enumerate(file.header) if not _NO_INTERVAL.search(fold(title))]
    families = interval_columns(file.header, among)
    columns = {at for family in families for at in family.columns}
    return [] if not families or has_times_of_day(file, columns) else families


def _parts(
    file: TableFile, text: str, flag: str, families: list[IntervalColumns], options: ReadingOptions
) -> list[int | IntervalColumns]:
    """The columns, or families of columns, that a `column=` names."""
    titles = set(map(fold, file.header))
    parts: list[int | IntervalColumns] = [
        _matching(file, name, flag, options)
        if "*" in name and fold(name) not in titles
        else file.find(name, flag)
        for name in ([text] if fold(text) in titles else text.split("+"))
    ]
    single = {part for part in parts if isinstance(part, int)}
    _refuse_sum_of_days([file.header[at] for at in sorted(single)], flag)
    for family in families:
        if single == set(family.columns):
            return [family]
        if (some := single & set(family.columns)) and options.interval is None:
            raise InputError(
                f"{flag}: {brief(file.header[min(some)])} is only one of {len(family.columns)} "
                f"columns for the day's intervals of {duration_text(family.length)}; take them "
                f"all with column={_pattern(file, family, families)}"
            )
    return parts


def _refuse_sum_of_days(titles: list[str], flag: str) -> None:
    def is_day(title: str) -> bool:
        text = title.removesuffix(" 00:00:00")
        if re.search(r"\d[-/. ]\w+[-/. ]\d", text) and ":" not in text:
            return any(day_number(text, order) for order in ORDERS)
        return len(text) > 2 and weekday_named(text) is not None

    if len(days := list(filter(is_day, titles))) > 1:
        raise InputError(
            f"{flag}: {brief(days[0])} and {brief(days[1])} are different days, whose counts do "
            "not add up; name one day's column or one of their mean, or save the table with a row "
            "for each day"
        )


def _matching(file: TableFile, pattern: str, flag: str, options: ReadingOptions) -> IntervalColumns:
    """The one family among the columns that match a pattern such as "car_*"."""

    def plain(text: str) -> str:
        return re.sub(r"[\s_]+", " ", text.casefold())

    pieces = [re.escape(plain(piece)) for piece in re.split(r"\*+", pattern.strip(), maxsplit=4)]
    among = [
        at
        for at, title in enumerate(file.header)
        if re.fullmatch(".*".join(pieces), plain(title)) and not _NO_INTERVAL.search(fold(title))
    ]
    found = interval_columns(file.header, among, int(options.interval or 0) or None)
    if len(found) == 1:
        return found[0]
    if found:
        patterns = " or ".join(f'"{_pattern(file, family, found)}"' for family in found[:6])
        raise InputError(f"{flag}: several sets of columns stand for intervals; choose {patterns}")
    _refuse_sum_of_days([file.header[at] for at in among], flag)
    numbered = [file.header[at] for at in among if re.search(r"\d", file.header[at])]
    seen = f", from {brief(numbered[0])} to {brief(numbered[-1])}" if len(numbered) > 1 else ""
    fix = "" if seen else "; to add up other columns, join their names with +"
    if interval_columns(file.header, among, 60):
        fix = "" if options.interval else "; give the intervals' length with --interval"
    raise InputError(
        f"{flag}: {brief(pattern)} stands for a column for each interval of the day, headed like "
        f"V00, h08, 08:15 or 8-9AM, but the headers are not one such run{seen}{fix}"
    )


def _pattern(file: TableFile, family: IntervalColumns, families: list[IntervalColumns]) -> str:
    """What to type after `column=` to choose that family."""
    if len(families) == 1:
        return "*"
    titles = [file.header[at] for at in family.columns]
    return _shared_start(titles) + "*" + _shared_start([title[::-1] for title in titles])[::-1]


def _shared_start(texts: list[str]) -> str:
    alike = takewhile(lambda letters: len(set(letters)) == 1, zip(*texts, strict=False))
    return "".join(letters[0] for letters in alike)


def _unit(file: TableFile, index: int, wide: bool) -> Unit | None:
    """A column's unit: from its header, from a row of units under it, or from a column of them."""
    texts = [file.header[index], *(row[index] for row in file.sample[:1])]
    for at, title in enumerate(file.header):
        if re.fullmatch(r"units?|einheit|unité|unidad|eenheid", fold(title)):
            said = {row[at] for row in file.sample}
            texts += said if len(said) == 1 else ()
    unit = next(filter(None, map(unit_in, texts)), None)
    return None if wide and unit and unit.seconds > HOUR else unit
