"""What each row of a file says about each vehicle type: whether it is that type's, and how many."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.tables.cell_text import fold
from hdmap_gym.tables.numbers import decimal_mark, parse_numbers
from hdmap_gym.traffic.column_roles import CLASS
from hdmap_gym.traffic.count_columns import CountColumns
from hdmap_gym.traffic.row_selection import SelectedRows, matching
from hdmap_gym.traffic.user_options import TypeSource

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
