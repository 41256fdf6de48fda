"""What each row of a file says about each vehicle type: whether it is that type's, and how many."""

import re
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.planner.counts.cells import (
    Column,
    combination_codes,
    decimal_mark,
    first_rows,
    fold,
    listed,
    parse_numbers,
)
from hdmap_gym.planner.counts.columns import (
    CLASS,
    MOST_DIRECTIONS,
    CountColumns,
    are_opposite,
    direction_of,
    holds_directions,
    is_bearing,
    whole_labels,
)
from hdmap_gym.planner.counts.options import TypeSource
from hdmap_gym.planner.counts.rows import SelectedRows, matching

_MOST_COUNT = 1e15


class TypeCounts(NamedTuple):
    """By row, and in a wide file by interval within the row.

    Attributes:
        belongs: Shape (rows, types).
        values: Shape (rows, intervals, types), NaN where missing. A log has no intervals.
        faults: Shape (rows, intervals). Not -1 where a cell could not be read: see `complaint`.
        complaint: What is wrong with the cell, given its fault and its row's number.
    """

    names: list[str]
    class_column: int | None
    belongs: Mask
    values: Floats
    faults: Ints
    complaint: Callable[[int, int], str]

    def take(self, rows: Ints) -> "TypeCounts":
        return self._replace(
            belongs=self.belongs[rows], values=self.values[rows], faults=self.faults[rows]
        )


def find_class_column(rows: SelectedRows, types: Sequence[TypeSource], is_log: bool) -> int | None:
    if types[0].classes is None:
        return None
    names = {name for name in (rows.options.class_column, *(one.column for one in types)) if name}
    if "*" in names:  # as in class=car,column=*, which says no more than class=car
        names.remove("*")
    if len({fold(name) for name in names}) > 1:
        raise InputError(
            f"--type: the classes must be in one column, not in {brief(sorted(names))}"
        )
    if names:
        return rows.find(names.pop(), "--class-column")
    others = rows.others()
    found = [index for index in others if CLASS.search(fold(rows.header[index]))]
    if all(source.classes == "*" for source in types) and (is_log or not found):
        return None
    if len(found) != 1:
        wanted = {
            fold(part) for source in types for part in re.split(r"[+|]", source.classes or "")
        }
        found = [
            at for at in found or others if wanted - {"*"} <= set(map(fold, others[at].values))
        ]
    if len(found) != 1:
        raise InputError("cannot tell which column holds the classes; name it with --class-column")
    return found[0]


def read_type_counts(
    rows: SelectedRows,
    types: Sequence[TypeSource],
    class_column: int | None,
    columns: CountColumns,
    delimiter: str | None,
) -> TypeCounts:
    belongs = np.ones((len(rows.keep), len(types)), bool)
    for index, source in enumerate(types):
        if class_column is not None and source.classes != "*":
            classes, flag = rows.table.column(class_column), f"--type {source.name}"
            belongs[:, index] = matching(classes, source.classes or "", rows.keep, flag)

    decimal = _decimal_mark(rows, columns.all, delimiter)
    intervals = len(columns.parts[0][0]) if columns.parts else 0
    values = np.zeros((len(rows.keep), intervals, len(types)))
    faults = np.full((len(rows.keep), intervals), -1)
    reasons: list[str] = []
    read = {at: _counts_in(rows, at, decimal, reasons) for at in columns.all}
    for index, parts in enumerate(columns.parts):
        for interval, at in (cell for part in parts for cell in enumerate(part)):
            (counts, bad), codes = read[at], rows.table.column(at).codes
            values[:, interval, index] += counts[codes]
            faults[:, interval] = np.maximum(faults[:, interval], bad[codes])
    names = [source.name for source in types]
    return TypeCounts(
        names, class_column, belongs, values, faults, lambda at, row: f"row {row}, {reasons[at]}"
    )


def _decimal_mark(rows: SelectedRows, columns: Sequence[int], delimiter: str | None) -> str | None:
    if rows.options.decimal or not columns:
        return rows.options.decimal
    others = (text for column in rows.others().values() for text in column.values[:2000])
    texts = {text for at in columns for text in rows.table.column(at).used(rows.keep)}
    if decimal := decimal_mark(texts, others, delimiter, counts=True):
        reading = "1,234" if decimal == "." else "1.234"
        rows.notes.append(f"A count such as {reading} is over a thousand; --decimal changes that.")
    return decimal


def _counts_in(
    rows: SelectedRows, index: int, decimal: str | None, reasons: list[str]
) -> tuple[Floats, Ints]:
    """For each of a column's texts: its count or NaN, and its place in `reasons` or -1."""
    texts = rows.table.column(index).values
    counts, wrong = parse_numbers(texts, decimal)
    no_count = (counts < 0) | (counts > _MOST_COUNT) | [text.endswith("%") for text in texts]
    wrong |= {at: f"{brief(texts[at])} is not a count" for at in np.flatnonzero(no_count).tolist()}
    if blanks := {fold(text) for text in rows.options.missing}:
        for at in (at for at, text in enumerate(texts) if fold(text) in blanks):
            counts[at] = np.nan
            wrong.pop(at, None)
    faults = np.full(len(texts), -1)
    for at, reason in wrong.items():
        if "--decimal" not in reason:
            reason += f'; if it marks a count that is missing, pass --missing="{texts[at][:40]}"'
        counts[at], faults[at] = np.nan, len(reasons)
        reasons.append(f"column {rows.header[index]!r}: {reason}")
    return counts, faults


# Adds up the rows of lanes, directions, sites or classes, where their sum is whole.
#
# A series is the rows of one lane, say. A road may be split into series in one way in one survey
# and in another way in the next: N and S, then E and W, then both together. Each way is a split,
# and an interval has a sum if all the series of one split were counted in it.

_CODES_FOR_BOTH = ("0", "9")  # in some files; in others, these are single directions
_WHOLE = -1  # the split of a label that stands for all the others; it is tried first


def series_codes(rows: SelectedRows, keys: Sequence[int]) -> Ints:
    """For each row, a code that is equal where the `keys` columns mean the same."""
    codes = [_labels(rows, key).codes for key in keys]
    return combination_codes(*codes) if codes else np.zeros(len(rows.keep), np.int64)


def whole_sums(
    rows: SelectedRows, keys: Sequence[int], place: Ints, counts: Floats, mine: Mask, name: str
) -> Floats:
    """One type's sum in each interval, or NaN. Arrays are by kept row; `place` is its interval."""
    totals = np.full(place.max() + 1, np.nan)
    if not mine.any():
        return totals
    chosen, place, counts = np.flatnonzero(rows.keep)[mine], place[mine], counts[mine]
    found = [_splits(rows, key, chosen, place, counts) for key in keys]
    nothing = np.zeros(len(place), np.int64)
    series = combination_codes(nothing, *(codes for codes, _ in found))
    splits = nothing
    for _, split in found:
        splits = splits * (MOST_DIRECTIONS + 2) + split - _WHOLE
    ever_whole = False
    for split in np.unique(splits):
        used = splits == split
        whole = np.bincount(place[used], minlength=len(totals)) == len(np.unique(series[used]))
        sums = np.bincount(place[used], counts[used], len(totals))
        totals = np.where(whole & np.isnan(totals), sums, totals)
        ever_whole |= bool(whole.any())
    if not ever_whole:
        summed = " and ".join(repr(rows.header[key]) for key in keys)
        period = "" if rows.options.since and rows.options.until else ", or by their period"
        raise InputError(
            f"--type {name}: no interval has a count for all {series.max() + 1} values of "
            f"{summed}, so no sum is whole; pick those that were counted together with "
            f"--where{period}"
        )
    return totals


def _labels(rows: SelectedRows, key: int) -> Column:
    column = rows.table.column(key)
    return column.rewritten(
        direction_of if holds_directions(rows.header[key], column.values) else fold
    )


def _splits(
    rows: SelectedRows, key: int, chosen: Ints, place: Ints, counts: Floats
) -> tuple[Ints, Ints]:
    """By one column alone: the series and the split of each of the chosen rows."""
    column, title = _labels(rows, key).take(chosen), rows.header[key]
    labels = column.values
    series, split = np.arange(len(labels)), np.zeros(len(labels), np.int64)
    spelled = [rows.table.column(key).text(chosen[at]) for at in first_rows(column.codes)]
    given = rows.table.column(key).values
    wholes = whole_labels(title, given)
    whole = np.array([label in wholes for label in spelled])
    if not whole.any():
        whole = sum_of_the_others(title, column, place, counts)
    split[whole] = _WHOLE
    if holds_directions(title, given) and (~whole).sum() > 1:
        parts = np.flatnonzero(~whole)
        counted = np.zeros((len(labels), place.max() + 1), bool)
        counted[column.codes, place] = True
        passed = np.bincount(column.codes, np.nan_to_num(counts))[parts].astype(float)
        found = _surveys([labels[at] for at in parts], counted[parts], passed)
        series[parts], split[parts] = parts[found[0]], found[1]
    series[whole] = series[whole.argmax()]
    if len(set(split.tolist())) > 1 or len(set(series.tolist())) < len(series):
        ways = [
            "+".join(
                sorted(
                    "/".join(spelled[at] for at in np.flatnonzero(series == one))
                    for one in set(series[split == way].tolist())
                )
            )
            for way in set(split.tolist())
        ]
        rows.notes.append(
            f"In {title}, each of {listed(sorted(ways))} is taken as the whole of the same road, "
            "and only one is used at a time; --where picks one."
        )
    return series[column.codes], split[column.codes]


def sum_of_the_others(title: str, column: Column, place: Ints, counts: Floats) -> Mask:
    """The label, if any, that its counts show to be the whole, as direction 0 may be of 1 and 2.

    A row's `place` is its interval, or its site.
    """
    labels, size = column.values, place.max() + 1
    found = np.zeros(len(labels), bool)
    if not 3 <= len(labels) <= MOST_DIRECTIONS:
        return found
    top = int(np.bincount(column.codes, np.nan_to_num(counts)).argmax())
    own = column.codes == top
    whole, rest = (np.bincount(place[rows], counts[rows], size) for rows in (own, ~own))
    parts = ~own & (counts > 0)
    busy = (whole > 0) & (np.bincount(place[parts], minlength=size) > 1)
    if whole[busy].sum() < 100 or np.isclose(whole, rest, rtol=0.002)[busy].mean() < 0.95:
        return found
    # Parts that were given fixed shares of one count, such as 1:2:3, prove nothing by adding up.
    shares = np.bincount(place[parts], counts[parts] ** 2, size)[busy] / rest[busy] ** 2
    coded = holds_directions(title, labels) and labels[top] in _CODES_FOR_BOTH
    found[top] = coded or (len(shares) > 5 and np.ptp(shares) > 0.005)
    return found


def _surveys(labels: list[str], counted: Mask, passed: Floats) -> tuple[Ints, Ints]:
    """Each direction's series and split, from the intervals in which each was `counted`."""
    from scipy.sparse.csgraph import connected_components

    together = np.array([counted[:, row].any(axis=1) for row in counted])
    np.fill_diagonal(together, False)
    series = np.arange(len(labels))
    count, splits = connected_components(together, directed=False)
    sizes, one_split = np.bincount(splits), np.zeros(len(labels), np.int64)
    for one, other in combinations(range(len(labels)), 2):
        if not together[one, other] and are_opposite(labels[one], labels[other]):
            if splits[one] == splits[other] or sizes[splits[[one, other]]].max() == 1:
                return np.arange(len(labels)), one_split  # halves that were counted apart
        elif together[one].any() and (together[one] == together[other]).all():
            series[other] = series[one]  # renamed: counted with the same others, never together
    sizes = np.bincount(splits[np.unique(series)])
    levels = np.bincount(splits, passed) / [
        counted[splits == at].any(axis=0).sum() for at in range(count)
    ]
    for at in np.flatnonzero(sizes < sizes.max()):
        # Beside a pair, one label is both ways only if it names no way and has most of the traffic.
        named = any(is_bearing(labels[one]) for one in np.flatnonzero(splits == at))
        if sizes[at] > 1 or named or levels[at] < 0.7 * levels[sizes.argmax()]:
            return np.arange(len(labels)), one_split
    return series, splits
