"""Which columns of a file hold each type's counts, and in which unit."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.units import DAY, HOUR, duration_text
from hdmap_gym.planner.counts.options import ReadingOptions, TypeSource
from hdmap_gym.planner.counts.row_times import has_times_of_day
from hdmap_gym.planner.counts.wide import IntervalColumns, interval_columns
from hdmap_gym.planner.tables.cells import fold, header_words, quoted
from hdmap_gym.planner.tables.table import Table
from hdmap_gym.planner.tables.times import are_dates, weekday_named

COUNT = re.compile(r"n|((vehicle|traffic|total) )?(count|volume|flow|total)s?|vehicles|anzahl")

_NO_INTERVAL = re.compile(r"class|klasse|lane ?\d+$|speed|mph|km/?h|axle|length|detector ?\d+$")
_SPEED = re.compile(r"(km|kilomet\w+|miles?|mi|\bm) ?(/|per|pro|par) ?\w+")
_PERIODS = {
    60: "mins?|minut[eo]n?s?",
    HOUR: "h|hrs?|hours?|std|stunden?|heures?|h?or[ae]s?|u|uur|tim(me)?|godz(in[aeę])?|hod",
    DAY: "d|days?|tag|j|jours?|d[ií]a|giorno|dag|etm(aal)?|d[øy]gn",
}
_VEHICLES = r"(veh|véh|vehicles?|kfz|fz|fzg|mvt|vtg|pcu|pce|uvp|veic|veicoli)"
_PER = r"\b(?:per|pro|par|por|je|an)\b|per(?=hour|hr|day)"
_BEFORE = rf"(?:(?<!\b[a-z])/|\bv/|{_PER}|(?P<bare>\b{_VEHICLES}\.?(?= )))"
_RATE = {
    seconds: re.compile(rf"{_BEFORE} ?(?P<many>\d{{1,4}})? ?({names})\b(?! ?\d)")
    for seconds, names in _PERIODS.items()
}
_WORDS = (  # the period, whether the word settles it, and the word
    (HOUR, True, r"(v|p|pc|veh|flow )ph(pl)?|hourly (flow )?rate|d[ée]bit horaire|kfzh"),
    (DAY, True, r"vpd|daily (flow )?rate"),
    (
        DAY,
        False,
        r"aa?[dw]{1,2}[tf]t? ?\d*|dtv\w{0,3}|dwv|tmja?|mja|imd|tgm|ådt|daily|24 ?h(ou)?r?s?",
    ),
    (HOUR, False, r"hourly|stündlich|horaire"),
)


class Unit(NamedTuple):
    """Vehicles per `seconds`, as the text `said`.

    A unit that is not `firm`, such as "hourly", may only describe the rows' spacing.
    """

    seconds: float
    firm: bool
    said: str


def unit_in(text: str) -> Unit | None:
    """The unit that a header names: "flow (veh/h)", "Kfz pro Tag", "vph" or "AADT"."""
    words = re.sub(r"[ ·.*]\b([hd])\^?[-\N{MINUS SIGN}]1\b", r"/\1", header_words(text))
    words = _SPEED.sub("", words)
    for seconds, pattern in _RATE.items():
        if (found := pattern.search(words)) and int(found["many"] or 1):
            firm = seconds == HOUR or not found["bare"]  # "vehicles_day" may be those by daylight
            return Unit(seconds * int(found["many"] or 1), firm, text)
    for seconds, firm, names in _WORDS:
        if re.search(rf"\b({names})\b", words):
            return Unit(seconds, firm, text)
    return None


def flag_text(seconds: float) -> str:
    return duration_text(seconds).replace(" ", "")


def per_text(seconds: float) -> str:
    """As --per takes it."""
    return "per " + {HOUR: "hour", DAY: "day"}.get(int(seconds), flag_text(seconds))


class CountColumns(NamedTuple):
    """The counts of all types; none in a log of vehicles.

    Attributes:
        parts: A part is one column, or in a wide file one for each interval of the day.
        units: Each part's.
        of_type: For each type, the places of the parts that are added up for it.
        intervals: In a wide file, the intervals for which a part's columns stand.
        unused_intervals: Columns for intervals that no type names.
    """

    parts: list[list[int]]
    units: list[Unit | None]
    of_type: list[list[int]]
    intervals: IntervalColumns | None
    unused_intervals: list[int]

    @property
    def all(self) -> list[int]:
        return sorted({at for part in self.parts for at in part})

    def stated_periods(self, options: ReadingOptions) -> list[float]:
        """The seconds that each part's numbers are for, if the flags or its header say; else 0."""
        if isinstance(options.per, float):
            return [options.per] * len(self.parts)
        stated = (unit.seconds if unit and not options.per else 0 for unit in self.units)
        return [seconds or options.length or 0 for seconds in stated]


def find_count_columns(
    table: Table, types: Sequence[TypeSource], options: ReadingOptions
) -> CountColumns:
    by_class = [source.classes is not None for source in types]
    if any(by_class) and not all(by_class):
        raise InputError("--type: give either column= or class= for all types")
    families = day_families(table)
    if not all(by_class):
        wanted = [(source.column or "", f"--type {source.name}") for source in types]
    elif options.count_column or families:
        wanted = [(options.count_column or "*", "--count-column")] * len(types)
    elif options.per is not None:
        raise InputError("--per: is for counts, and class= alone reads a log of single vehicles")
    else:
        return CountColumns([], [], [], None, [])
    found = [_parts(table, text, flag, families, options) for text, flag in wanted]

    wide = [part for some in found for part in some if isinstance(part, IntervalColumns)]
    for part in (part for some in found for part in some) if wide else ():
        if isinstance(part, int) or not np.array_equal(part.times, wide[0].times):
            title = table.header[part if isinstance(part, int) else part.columns[0]]
            raise InputError(
                f"--type: {brief(title)} does not count the same intervals as "
                f"{brief(table.header[wide[0].columns[0]])} and the columns after it"
            )
    named = [
        [(one,) if isinstance(one, int) else (*one.columns,) for one in some] for some in found
    ]
    parts = list(dict.fromkeys(part for some in named for part in some))
    used, sample = {at for part in parts for at in part}, table.sample()
    return CountColumns(
        list(map(list, parts)),
        [_unit(table.header, sample, part[0], bool(wide)) for part in parts],
        [sorted(set(map(parts.index, some))) for some in named],
        wide[0] if wide else None,
        [at for family in families for at in family.columns if at not in used],
    )


def day_families(table: Table) -> list[IntervalColumns]:
    """The families of columns for intervals, unless the rows have times of day of their own."""
    among = [at for at, title in enumerate(table.header) if not _NO_INTERVAL.search(fold(title))]
    families = interval_columns(table.header, among)
    columns = {at for family in families for at in family.columns}
    return [] if not families or has_times_of_day(table, columns) else families


def _parts(
    table: Table, text: str, flag: str, families: list[IntervalColumns], options: ReadingOptions
) -> list[int | IntervalColumns]:
    """The columns, or families of columns, that a `column=` names."""
    titles = set(map(fold, table.header))
    parts: list[int | IntervalColumns] = [
        _matching(table, name, flag, options)
        if "*" in name and fold(name) not in titles
        else table.find(name, flag)
        for name in ([text] if fold(text) in titles else text.split("+"))
    ]
    single = {part for part in parts if isinstance(part, int)}
    _refuse_sum_of_days([table.header[at] for at in sorted(single)], flag)
    for family in families:
        if single == set(family.columns):
            return [family]
        if (some := single & set(family.columns)) and options.length is None:
            raise InputError(
                f"{flag}: {brief(table.header[min(some)])} is only one of {len(family.columns)} "
                f"columns for the day's intervals of {duration_text(family.length)}; take them "
                f"all with column={_pattern(table, family, families)}"
            )
    return parts


def _refuse_sum_of_days(titles: list[str], flag: str) -> None:
    def is_day(title: str) -> bool:
        text = title.removesuffix(" 00:00:00")
        dated = re.search(r"\d[-/. ]\w+[-/. ]\d", text) and are_dates([text])[0]
        return bool(dated) or (len(text) > 2 and weekday_named(text) is not None)

    if len(days := list(filter(is_day, titles))) > 1:
        raise InputError(
            f"{flag}: {brief(days[0])} and {brief(days[1])} are different days, whose counts do "
            "not add up; name one day's column or one of their mean, or save the table with a row "
            "for each day"
        )


def _matching(table: Table, pattern: str, flag: str, options: ReadingOptions) -> IntervalColumns:
    """The one family among the columns that match a pattern such as "car_*"."""
    wanted, titles = fold(pattern).replace("[", "[[]"), map(fold, table.header)
    among = [
        at
        for at, title in enumerate(titles)
        if fnmatchcase(title, wanted) and not _NO_INTERVAL.search(title)
    ]
    found = interval_columns(table.header, among, options.length)
    if len(found) == 1:
        return found[0]
    if found:
        patterns = " or ".join(quoted(_pattern(table, family, found)) for family in found[:6])
        raise InputError(f"{flag}: several sets of columns stand for intervals; choose {patterns}")
    _refuse_sum_of_days([table.header[at] for at in among], flag)
    numbered = [table.header[at] for at in among if re.search(r"\d", table.header[at])]
    seen = f", from {brief(numbered[0])} to {brief(numbered[-1])}" if len(numbered) > 1 else ""
    fix = "" if seen else "; to add up other columns, join their names with +"
    if interval_columns(table.header, among, 60):
        fix = "" if options.length else "; give the intervals' length with --interval"
    raise InputError(
        f"{flag}: {brief(pattern)} stands for a column for each interval of the day, headed like "
        f"V00, h08, 08:15 or 8-9AM, but the headers are not one such run{seen}{fix}"
    )


def _pattern(table: Table, family: IntervalColumns, families: list[IntervalColumns]) -> str:
    """What to type after `column=` to choose that family."""
    if len(families) == 1:
        return "*"
    titles = [table.header[at] for at in family.columns]
    return _shared_start(titles) + "*" + _shared_start([title[::-1] for title in titles])[::-1]


def _shared_start(texts: list[str]) -> str:
    alike = takewhile(lambda letters: len(set(letters)) == 1, zip(*texts, strict=False))
    return "".join(letters[0] for letters in alike)


def _unit(header: list[str], sample: list[list[str]], index: int, wide: bool) -> Unit | None:
    """A column's unit: from its header, from a row of units under it, or from a column of them."""
    texts = [header[index], *sample[index][:1]]
    for title, cells in zip(header, sample, strict=True):
        if re.fullmatch(r"units?|einheit|unité|unidad|eenheid", fold(title)):
            texts += cells[:1] * (len(set(cells)) == 1)
    unit = next(filter(None, map(unit_in, texts)), None)
    return None if wide and unit and unit.seconds > HOUR else unit
