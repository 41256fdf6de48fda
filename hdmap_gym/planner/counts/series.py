"""Rows that share a time: which columns tell them apart, and their sum where they are parts.

A series is the rows of one lane, direction or class. A road may be split into series in several
ways: N and S in one survey, E and W in the next, or one row for both. An interval has a sum if all
the series of one way were counted in it, and no two ways are ever added to each other.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations, product

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.units import DAY
from hdmap_gym.planner.counts.checks import sums_among
from hdmap_gym.planner.counts.columns import COUNT, CountColumns
from hdmap_gym.planner.counts.options import TypeSource
from hdmap_gym.planner.counts.rows import Rows, matching
from hdmap_gym.planner.tables.cells import Column, are_first, combined, fold, listed, mostly, quoted
from hdmap_gym.planner.tables.times import month_named, weekday_named

_SITE = re.compile(
    r"(nb )?(count(ing)? ?point|site|station|location|detector|sensor|counter|segment|scats( site)?"
    r"|standort|zählstelle|zst|messstelle|compteur|estación|meetpunt|telpunt)"
    r" ?(id|no\.?|nr\.?|number|name|code)?"
)
_DIRECTION = re.compile(
    r"((travel|traffic|flow|cardinal|compass|lane) ?)?"
    r"(direction|dir|(fahrt)?richtung|sens|sentido|direzione|(rij)?richting)\b.*"
)
_CLASS = re.compile(r".*(class|klasse|categor|fahrzeug).*|((vehicle|veh) ?)?(type|kind)|vehicle")
_LANE = re.compile(r".*(lane|channel|spur|fahrstreifen|voie|carril|corsia|rijstrook|approach).*")
_YEAR = re.compile(r"(\w+ )?(year|yr|jahr|ann[eé]e|año|anno|jaar)")
_PERIOD = re.compile(  # rows of different periods are never to be added up
    rf"{_YEAR.pattern}|(?!.*\bp(er|ro) )(\w+ )?(month|monat|mois|mes|week|season|quarter|date|datum"
    r"|day|weekday|dow|wochentag|day ?type( id)?|hour|time)( of (the )?\w+)?"
)
_KIND_OF_DAY = re.compile(
    r"(\w+ )?(week ?(day|end)|work(ing)? ?day|holiday|werk[td]ag|wochenende|feiertag|laborable"
    r"|ouvr[éa])\w*( (average|mean))?"
)
_MEASURE = re.compile(r"speed|occup|geschw|vitesse|velocidad|\b(min|max|median)")
_ROLES = (_SITE, _DIRECTION, _CLASS, _LANE, _PERIOD)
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
_MOST_LABELS = 100  # that are compared with each other
_OPPOSITES = (
    *("N|S", "E|W", "NE|SW", "NW|SE", "1|2", "0|1", "a|b", "r1|r2", "in|out", "inbound|outbound"),
    *("up|down", "pos|neg", "positive|negative", "+|-", "left|right", "forward|backward"),
    *("clockwise|anticlockwise", "cw|ccw", "einwärts|auswärts", "stadteinwärts|stadtauswärts"),
)


def find_keys(rows: Rows, types: Sequence[TypeSource], is_log: bool) -> int | None:
    """Give the rows their keys and their types. Return the column of classes, which is a key."""
    rows.keys = [rows.table.find(name, "--sum-over") for name in rows.options.sum_over]
    if periods := [at for at in rows.keys if _are_periods(rows, at)]:
        advice = _advice(rows, periods)
        raise InputError(f"--sum-over: flows of different periods do not add up; {advice}")
    rows.belongs = np.ones((len(rows), len(types)), bool)
    if (classes := _class_column(rows, types, is_log)) is not None:
        rows.keys, column = list(dict.fromkeys([*rows.keys, classes])), rows.table.column(classes)
        for index, one in enumerate(types):
            if one.classes and one.classes != "*":
                rows.belongs[:, index] = matching(column, one.classes, f"--type {one.name}")
    return classes


def _class_column(rows: Rows, types: Sequence[TypeSource], is_log: bool) -> int | None:
    if types[0].classes is None:
        return None
    names = {rows.options.class_column or "*", *(one.column or "*" for one in types)} - {"*"}
    if len(set(map(fold, names))) > 1:
        raise InputError(f"--type: the classes must be in one column, not {brief(sorted(names))}")
    if names:
        return rows.table.find(names.pop(), "--class-column")
    found = [at for at in rows.others() if _CLASS.fullmatch(fold(rows.header[at]))]
    wanted = {fold(part) for one in types for part in re.split(r"[+|]", one.classes or "")} - {"*"}
    if not wanted and (is_log or not found):
        return None
    if len(found) != 1:
        among = found or rows.others()
        found = [at for at in among if wanted <= set(map(fold, rows.table.column(at).values))]
    if len(found) != 1:
        raise InputError("cannot tell which column holds the classes; name it with --class-column")
    return found[0]


def series_codes(rows: Rows, keys: Sequence[int]) -> Ints:
    """For each row, a code that is equal where the `keys` columns mean the same."""
    return combined(np.zeros(len(rows), np.int64), *(_labels(rows, key).codes for key in keys))


def _labels(rows: Rows, key: int) -> Column:
    column = rows.table.column(key)
    directions = _holds_directions(rows.header[key], column.values)
    return column.rewritten(_direction_of if directions else fold)


def _direction_of(label: str) -> str:
    """One spelling of a direction: "N" for "NB" and "Northbound"; else the label, folded."""
    word = fold(label)
    for bearing, names in _BEARINGS.items():
        if re.fullmatch(rf"({names})([ /-]?(b|bd|bound))?", word):
            return bearing
    return word


def _holds_directions(title: str, labels: Sequence[str]) -> bool:
    if len(labels) > _MOST_LABELS or _CLASS.fullmatch(fold(title)):
        return False
    return bool(_DIRECTION.fullmatch(fold(title))) or mostly(
        _BEARINGS.__contains__, map(_direction_of, labels)
    )


def _are_opposite(*labels: str) -> bool:
    return "|".join(labels) in _OPPOSITES or "|".join(labels[::-1]) in _OPPOSITES


def refuse_mixed(rows: Rows, is_log: bool = False) -> None:
    """Refuse a site's rows if they are of several things, and name all columns that say which."""
    keys, free = rows.keys, [at for at in rows.others() if at not in rows.keys + rows.named_by]
    site = rows.sites().codes
    # These must not vary even between rows that share no time, as one year's N and the next's E.
    roles = [_SITE] * (not rows.named_by) + [_DIRECTION] * (not is_log)
    roles += [_YEAR] * bool(keys and not len(rows.wall))
    mixed: list[int] = []
    for role, at in product(roles, free):
        if role.fullmatch(fold(rows.header[at])):
            filled = rows.table.column(at).map(bool)
            twins = [one for one in [*keys, *mixed] if role.fullmatch(fold(rows.header[one]))]
            known = combined(site, series_codes(rows, twins))[filled]
            finer = combined(known, _labels(rows, at).codes[filled])
            mixed += [at] * bool(filled.any() and finer.max() >= len(np.unique(known)))
    if not is_log:
        time = rows.wall if len(rows.wall) else site
        mixed += _telling_apart(rows, combined(site, time, series_codes(rows, keys + mixed)), free)
    if mixed:
        shown = (f"{rows.header[at]!r} ({listed(rows.table.column(at).values)})" for at in mixed)
        raise InputError(
            f"the file mixes several values of {' and of '.join(shown)}; {_advice(rows, mixed)}"
        )


def _telling_apart(rows: Rows, key: Ints, free: list[int]) -> list[int]:
    """If many rows share their key, the few columns of labels that together tell them apart."""
    if key.max() + 1 > 0.875 * len(key):
        return []
    unequal = ~rows.table.copies(key)
    key, rows = key[unequal], rows.part(np.flatnonzero(unequal))
    columns = {at: rows.table.column(at) for at in free}

    def clashes(chosen: list[int]) -> int:
        return len(key) - 1 - int(combined(key, *(columns[at].codes for at in chosen)).max())

    known = {at for at in free if any(role.fullmatch(fold(rows.header[at])) for role in _ROLES)}
    labels = [at for at in free if at in known or _may_be_labels(rows, at, np.bincount(key).max())]
    chosen: list[int] = []
    for at in sorted(labels, key=lambda at: (at not in known, len(columns[at].values))):
        if clashes(chosen) > 0.02 * len(key) and clashes([*chosen, at]) < clashes(chosen):
            chosen.append(at)
    for at in chosen[::-1]:
        rest = [one for one in chosen if one != at]
        if clashes(rest) <= clashes(chosen) + 0.02 * len(key):
            chosen = rest
    # Without the rest of the key, a column's advice would still leave the rows mixed.
    return chosen if clashes([]) >= len(key) / 8 and clashes(chosen) <= clashes([]) / 10 else []


def _may_be_labels(rows: Rows, at: int, alike: int) -> bool:
    """Whether a column may name what was counted, where up to `alike` rows share a time.

    Totals, speeds and other measures may tell the rows apart too, but only by chance.
    """
    values, name = rows.table.column(at).values, fold(rows.header[at])
    if len(values) > 4 * alike or COUNT.fullmatch(name):
        return False
    if not mostly(re.compile(r"[-+]?[\d.,]+").fullmatch, values):
        return True
    small = all(re.fullmatch(r"\d{0,2}", fold(value)) for value in values)
    recur = len(rows.wall) > 0 and len(set(rows.table.rows.tolist())) >= 4 * len(values)
    return small or recur or bool(re.search(r"id$|\b(no|nr|code)\b", name))


def _are_periods(rows: Rows, at: int) -> bool:
    words = list(map(fold, rows.table.column(at).values[:40]))
    named = all(weekday_named(one) is not None or month_named(one) for one in words)
    headed = bool(_PERIOD.fullmatch(fold(rows.header[at])))
    return headed or (named and len(words) > 3) or _are_kinds_of_day(words)


def _are_kinds_of_day(labels: list[str]) -> bool:
    """Whether some label stands for several days of the week, as "Weekend" and "Mo-Fr" do."""
    ends = (re.split(r" ?(?:[-/+]|\bto\b) ?", label) for label in labels)
    ranges = any(len(days) > 1 and None not in map(weekday_named, days) for days in ends)
    return ranges or any(_KIND_OF_DAY.fullmatch(fold(label)) for label in labels)


def _advice(rows: Rows, mixed: list[int]) -> str:
    """What to do about those columns. It has only sums and means that can be a road's flow."""
    chosen = {fold(one.partition("=")[0]) for one in rows.options.where}
    picks, remedies = [], defaultdict(list)
    for at in mixed:
        title, name, values = rows.header[at], fold(rows.header[at]), rows.table.column(at).values
        column, first = quoted(title), quoted(f"{title}={max(values[:2], key=bool)}")
        picks += [f"--where {first}"] * (name not in chosen)
        add, average = f"--sum-over {column}", f"--mean-over {column}"
        if _are_periods(rows, at):
            # Years differ, and kinds of day are not equally many.
            unequal = _YEAR.fullmatch(name) or "type" in name or _are_kinds_of_day(values)
            if len(values) > 3 and not (unequal or rows.dated):
                remedies["average them with"].append(average)
        elif _SITE.fullmatch(name) and not re.search("detector|sensor", name):
            remedies["fit each site with"].append(f"--each {column}")
        elif any(role.fullmatch(name) for role in _ROLES[1:]) or _holds_directions(title, values):
            remedies["add up the parts with"].append(add)
        elif len(values) > 12 and len(rows.wall) and not (rows.wall % DAY).any():
            remedies["if they are times of day, say"].append(f"--time-column {column}")
        elif len(values) in (5, 7, 12) and not rows.dated:
            remedies["if they are days or months, say"].append(f"{average} (for lanes, {add})")
        elif not _MEASURE.search(fold(" ".join(values))):
            remedies["if they are parts of one road's traffic, add them with"].append(add)
    pick = f"pick one with {' '.join(picks)}" if picks else "choose just one"
    rest = " and ".join(f"{words} {' '.join(flags)}" for words, flags in remedies.items())
    return f"{pick}, or {rest}" if rest else pick


def add_up(rows: Rows, columns: CountColumns, place: Ints, counts: Floats) -> Floats:
    """Shape (places, types): the sums of the rows' counts by part, or NaN where they are not whole.

    A place is an interval. For flows with no times it is a site, and all its rows are its whole.
    """
    totals = np.full((place.max() + 1, len(rows.types)), np.nan)
    for name, parts, mine, total in zip(
        rows.types, columns.of_type, rows.belongs.T, totals.T, strict=True
    ):
        titles = [rows.header[columns.parts[at][0]] for at in parts]
        for whole, some in sums_among(counts[:, parts]).items():
            raise InputError(
                f"--type {name}: {brief(titles[whole])} is the sum of "
                f"{'+'.join(titles[at] for at in sorted(some))}, so leave it out of column="
            )
        if mine.any():
            its = rows.part(np.flatnonzero(mine))
            _add_series(its, place[mine], counts[mine][:, parts].sum(axis=1), total)
            rows.notes += its.notes
    return totals


def _add_series(rows: Rows, place: Ints, counts: Floats, totals: Floats) -> None:
    """Fill in each place's total, from the first way that is whole there."""
    series, timed = series_codes(rows, rows.keys), len(rows.wall) > 0
    for way in product(*(_ways(rows, key, place, counts) for key in rows.keys)):
        used = np.all([np.ones(len(rows), bool), *way], axis=0)
        needed = np.count_nonzero(np.bincount(series[used])) if timed else 1
        whole = np.bincount(place[used], minlength=len(totals)) >= max(needed, 1)
        whole &= np.isnan(totals)
        totals[whole] = np.bincount(place[used], counts[used], len(totals))[whole]
    if timed and series.any() and np.isnan(totals).all():
        summed = " and ".join(repr(rows.header[key]) for key in rows.keys)
        period = "" if rows.options.since and rows.options.until else ", or by their period"
        raise InputError(
            f"no interval has a count for all {series.max() + 1} values of {summed}, so no sum is "
            f"whole; pick those that were counted together with --where{period}"
        )


def _ways(rows: Rows, key: int, place: Ints, counts: Floats) -> list[Mask]:
    """By one column: the rows of each way in which its labels make the whole, the best first."""
    column, title = _labels(rows, key), rows.header[key]
    labels, codes = column.values, column.codes
    if not 1 < len(labels) <= _MOST_LABELS:
        wholes = column.map(_WHOLE.fullmatch)
        return [wholes, ~wholes]
    # The labels are compared where all else is equal.
    alike = combined(place, series_codes(rows, [one for one in rows.keys if one != key]))
    table = np.full((alike.max() + 1, len(labels)), np.nan)
    table[alike, codes] = counts
    directions = _holds_directions(title, labels)
    sums = _named_sums(labels, directions)
    unnamed = np.where(np.isin(range(len(labels)), list(sums)), np.nan, table)
    sums |= sums_among(unnamed, [directions and label in ("0", "9") for label in labels])
    parts = set(range(len(labels))) - sums.keys()
    ways = [{at} for at in sums if sums[at] >= parts]
    ways += _surveys(labels, parts, table) if directions and len(rows.wall) else [parts]

    spelled = list(map(rows.table.column(key).text, np.flatnonzero(are_first(codes))))
    if len(shown := sorted("+".join(sorted(spelled[at] for at in way)) for way in ways if way)) > 1:
        rows.notes.append(
            f"In {title}, each of {listed(shown)} is taken as the whole of the same road, and only "
            "one is used at a time; --where picks one."
        )
    masks = [np.isin(codes, list(way)) for way in ways]
    for at in (at for at in sums if not sums[at] >= parts):
        rows.notes.append(f"In {title}, {spelled[at]} is a subtotal, and is not added again.")
        if sums[at] and not len(rows.wall):  # at a site that lacks the parts, it stands for them
            masks[-1] |= (codes == at) & np.isnan(table[alike][:, list(sums[at])]).all(axis=1)
    return masks


def _named_sums(labels: list[str], directions: bool) -> dict[int, set[int]]:
    """The labels that say that they stand for others, as "Both" and "1+2" do, with those."""
    sums, everything = {}, set(range(len(labels)))
    for at, label in enumerate(labels):
        pieces = [one.strip() for one in re.split(r"[+&]|\b(?:and|und|et)\b", label)]
        if _WHOLE.fullmatch(label) or (directions and _is_both_ways(label, labels)):
            sums[at] = everything
        elif len(pieces) > 1 and set(pieces) <= set(labels):
            sums[at] = set(map(labels.index, pieces))
    rest = everything - sums.keys()
    subtotals = {at for at in rest if re.match(r"(sub|zwischen)?-?(total|summe)", labels[at])}
    return sums | {at: set() for at in subtotals if subtotals < rest}


def _is_both_ways(label: str, labels: list[str]) -> bool:
    if [label] == [one for one in labels if re.search(r"\b(combined|both)\b", one)]:
        return True
    if label in ("c", "b", "t"):  # beside compass points: combined, both and total
        return "a" not in labels and not _BEARINGS.keys().isdisjoint(labels)
    ends = re.split(r" ?(?:[+&/,-]|\band\b) ?", label) if len(label) > 2 else list(label)
    if "-".join(ends[::-1]) in labels or label[::-1] in labels:
        return False  # NS beside SN is from north to south
    return _are_opposite(*map(_direction_of, ends)) and _direction_of(ends[0]) in _BEARINGS


def _surveys(labels: list[str], parts: set[int], table: Floats) -> list[set[int]]:
    """The sets of directions that were counted together, if each can be the whole road."""
    seen = ~np.isnan(table)
    sets = {
        frozenset(np.flatnonzero(row).tolist()) & parts
        for row in seen[are_first(combined(*seen.T))]
    }
    ways = sorted((set(one) for one in sets if not any(one < other for other in sets)), key=len)
    for few, more in combinations(ways, 2):
        level, usual = (np.nanmean(table[:, list(way)].sum(axis=1)) for way in (few, more))
        # Beside a pair, one label is both ways only if it names no way and has most of the traffic.
        both = len(few) == 1 and labels[min(few)] not in _BEARINGS and level >= 0.7 * usual
        if (len(few) < len(more) and not both) or _are_opposite(*(labels[at] for at in few ^ more)):
            return [parts]
    # A direction with no count at all still belongs to the road.
    return ways if set().union(*ways) == parts else [parts]
