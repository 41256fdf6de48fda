"""What a header or a label says about traffic: a site, a direction, a class, a whole."""

import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.units import DAY, HOUR, duration_text
from hdmap_gym.planner.counts.cells import fold, header_words
from hdmap_gym.planner.counts.dates import ORDERS, day_number, weekday_named
from hdmap_gym.planner.counts.options import ReadingOptions, TypeSource
from hdmap_gym.planner.counts.table_file import TableFile, about
from hdmap_gym.planner.counts.time_columns import has_times_of_day
from hdmap_gym.planner.counts.wide import IntervalColumns, interval_columns

SITE = re.compile(
    r"(nb )?(count(ing)? ?point|site|station|location|detector|sensor|counter|segment|scats( site)?"
    r"|standort|zählstelle|zst|messstelle|compteur|estación|meetpunt|telpunt)"
    r" ?(id|no\.?|nr\.?|number|name|code)?"
)
DIRECTION = re.compile(
    r"((travel|traffic|flow|cardinal|compass|lane) ?)?"
    r"(direction|dir|(fahrt)?richtung|sens|sentido|direzione|(rij)?richting)\b.*"
)
CLASS = re.compile(r"class|klasse|categor|^((vehicle|veh) ?)?(type|kind)$|^vehicle$|fahrzeug")
COUNT = re.compile(r"n|((vehicle|traffic|total) )?(count|volume|flow|total)s?|vehicles|anzahl")
LANE = re.compile(r".*(lane|channel|spur|fahrstreifen|voie|carril|corsia|rijstrook|approach).*")
# Rows of different periods are never to be added up.
YEAR = re.compile(r"(\w+ )?(year|yr|jahr|ann[eé]e|año|anno|jaar)")
PERIOD = re.compile(
    rf"{YEAR.pattern}|(?!.*\bp(er|ro) )(\w+ )?(month|monat|mois|week|season|quarter|date|datum|day"
    r"|weekday|day ?type|hour|time)( of \w+)?"
)

_WHOLE = re.compile(
    r"(grand )?total[et]?s?( (volume|traffic|count|flow))?|totaal|sum|summe|gesamt|querschnitt"
    r"|comb(ined)?|tous|toutes|ambos|ambas"
    r"|(both|all|alle|beide|combined|total)( (directions?|dirs?|ways|lanes|classes|vehicles"
    r"|richtungen))?|(two|2|bi)[ -]?(way|directional)|(les )?deux sens"
)
_BEARINGS = {
    "N": "n|north|nord|norden|norte|noord",
    "S": "s|south|süd|süden|sud|sur|zuid",
    "E": "e|east|ost|osten|est|este|oost",
    "W": "w|west|westen|ouest|oeste|ovest",
    **{
        f"{first[0]}{second[0]}".upper(): f"{first[0]}{second[0]}|{first}[ -]?{second}"
        for first in ("north", "south")
        for second in ("east", "west")
    },
}
MOST_DIRECTIONS = 100
_OPPOSITES = (
    *("N|S", "E|W", "NE|SW", "NW|SE", "1|2", "0|1", "a|b", "r1|r2", "in|out", "inbound|outbound"),
    *("up|down", "pos|neg", "positive|negative", "+|-", "left|right", "forward|backward"),
    *("clockwise|anticlockwise", "cw|ccw", "einwärts|auswärts", "stadteinwärts|stadtauswärts"),
)


def direction_of(label: str) -> str:
    """One spelling of a direction: "N" for "NB" and "Northbound"; else the label, folded."""
    word = fold(label)
    for bearing, names in _BEARINGS.items():
        if re.fullmatch(rf"({names})([ /-]?(b|bd|bound))?", word):
            return bearing
    return word


def is_bearing(direction: str) -> bool:
    return direction in _BEARINGS


def are_opposite(one: str, other: str) -> bool:
    return f"{one}|{other}" in _OPPOSITES or f"{other}|{one}" in _OPPOSITES


def holds_directions(title: str, labels: Sequence[str]) -> bool:
    """Whether a column with that header and those values gives directions of travel."""
    if len(labels) > MOST_DIRECTIONS or CLASS.search(fold(title)):
        return False
    bearings = sum(is_bearing(direction_of(label)) for label in labels)
    return bool(DIRECTION.fullmatch(fold(title))) or 2 * bearings > len(labels)


def _joins_the_others(label: str, labels: set[str]) -> bool:
    """Whether the label lists all the others, as "1+2" does beside "1" and "2"."""
    joined = set(map(fold, re.split(r"[+&]|\b(?:and|und|et)\b", fold(label))))
    return len(joined) > 1 and joined == set(map(fold, labels - {label}))


def whole_labels(title: str, labels: Sequence[str]) -> set[str]:
    """Those of a column's labels that stand for all its others together, as "Both" does."""
    found = {label for label in labels if _WHOLE.fullmatch(fold(label))}
    if len(labels) <= MOST_DIRECTIONS:
        found |= {label for label in labels if _joins_the_others(label, set(labels) - found)}
    if not holds_directions(title, labels):
        return found
    worded = {label for label in labels if re.search(r"\b(combined|both)\b", fold(label))}
    found |= worded if len(worded) == 1 else set()
    directions = {label: direction_of(label) for label in labels}
    rest = {label for label in labels if label and not is_bearing(directions[label])} - found
    for label in rest:
        word = fold(label)
        ways = re.split(r" ?(?:[+&/,-]|\band\b) ?", word) if len(word) > 2 else list(word)
        both = len(ways) == 2 and "-".join(ways[::-1]) not in directions.values()
        both = both and word[::-1] not in directions.values()  # NS beside SN is from north to south
        ways = list(map(direction_of, ways))
        if both and is_bearing(ways[0]) and are_opposite(*ways):
            found.add(label)
    if any(map(is_bearing, directions.values())) and "a" not in directions.values():
        # Beside compass points, these letters stand for combined, both and total.
        found |= {label for label in rest if fold(label) in ("c", "b", "t")}
    return found


# Whether a column holds each row's own count, or a rate such as vehicles per hour.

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
    (
        HOUR,
        True,
        r"(v|p|pc|veh|flow )ph(pl)?|hourly (flow )?rate|d[ée]bit horaire|kfzh",
    ),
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


def sounds_like_a_rate(title: str) -> bool:
    """Whether a header has a word for a rate, which is often per hour, though it names no unit."""
    return bool(re.search(r"\b(rate|intensi\w+|d[ée]bit|\w*stärke|imh|q)\b", header_words(title)))


def stated_period(units: Sequence[Unit | None], options: ReadingOptions) -> float | None:
    """The period that a type's numbers are for, if the flags or all its headers say."""
    if options.per == "row":
        return options.interval
    periods = {unit and unit.seconds for unit in units}
    return options.per or (periods.pop() if len(periods) == 1 else None) or options.interval


def period_of(
    units: Sequence[Unit | None], interval: float, options: ReadingOptions, notes: list[str]
) -> float:
    """The period that a type's numbers are for, in rows that are `interval` long."""
    if options.per is not None:
        period = interval if options.per == "row" else options.per
        for unit in filter(None, units):
            if unit.firm and unit.seconds != period:
                notes.append(f"{brief(unit.said)} names another unit than --per, which holds.")
    else:
        periods = {unit.seconds if unit else interval for unit in units}
        for unit in filter(None, units):
            if unit.seconds != interval and (not unit.firm or len(periods) > 1):
                raise InputError(
                    f"{brief(unit.said)} may be vehicles {per_text(unit.seconds)}, but the rows "
                    f"are {duration_text(interval)} long; say --per {_flag_value(unit.seconds)} "
                    "if all the numbers are such rates, or --per row if they are the rows' counts"
                )
        period = periods.pop()
    if period != interval:
        why = "" if options.per else ", as the header says; --per changes that"
        notes.append(f"The numbers are taken as vehicles {per_text(period)}{why}.")
    return period


def per_text(seconds: float) -> str:
    return "per " + {HOUR: "hour", DAY: "day"}.get(int(seconds), duration_text(seconds))


def _flag_value(seconds: float) -> str:
    return per_text(seconds).removeprefix("per ").replace(" ", "")


# Which columns of a file hold each type's counts, and in which unit.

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


# What a traffic file holds, for a user who has yet to map it.

_MOST_VALUES = 30


def list_columns(path: Path, sheet: str | None) -> dict[str, Any]:
    """Each column with its values if they are few, as classes and sites are, or else examples."""
    with about(path):
        file = TableFile(path, sheet)
        table = file.read()
        families = day_families(file)
    columns = []
    for index, (title, column) in enumerate(zip(table.header, table.columns, strict=True)):
        values = None
        if column and len(column.values) <= _MOST_VALUES:
            uses = column.used(table.numbers > 0)
            values = dict(sorted(uses.items(), key=lambda item: (len(item[0]), item[0])))
        examples = list(dict.fromkeys(row[index] for row in file.sample if row[index]))[:3]
        columns.append({"name": title, "values": values, "examples": examples})
    intervals = [[table.header[at] for at in family.columns] for family in families]
    return {"rows": len(table), "columns": columns, "interval_columns": intervals}
