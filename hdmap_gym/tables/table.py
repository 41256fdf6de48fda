"""The rows under a header, as coded columns."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Ints, Mask
from hdmap_gym.base.checks import suggest
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.tables.cell_text import Row, fold, is_total
from hdmap_gym.tables.column import Column


@dataclass
class Table:
    """What `TableFile.read` returns.

    Attributes:
        columns: By position. One with very many distinct values is None unless it was asked for.
        stamps: The date and the time of day of each column that was split while reading.
        numbers: Each row's number as a spreadsheet shows it.
        fingerprints: Equal for rows that are equal in all but the dates and times split off.
        overlong: Rows with more cells than the header has names.
        skipped: How many of the file's rows are not here, by the reason.
    """

    header: Row
    columns: list[Column | None]
    stamps: dict[int, tuple[Column, Column]]
    numbers: Ints
    fingerprints: NDArray[np.uint64]
    overlong: Mask
    skipped: Counter[str]

    def __len__(self) -> int:
        return len(self.numbers)

    def column(self, index: int) -> Column:
        column = self.columns[index]
        if column is None:
            raise InputError(f"column {brief(self.header[index])} holds times, or too many values")
        return column

    def take(self, rows: Ints) -> "Table":
        """Those rows, without the pieces of their dates and times."""
        columns = [column and column.take(rows) for column in self.columns]
        by_row = self.numbers[rows], self.fingerprints[rows], self.overlong[rows]
        return Table(self.header, columns, {}, *by_row, Counter())

    def footer(self) -> Mask:
        """The last rows, as far as they are totals or remarks and no data."""
        found = np.zeros(len(self), bool)
        columns = [column for column in self.columns if column]
        for row in reversed(range(len(self))):
            cells = [text for column in columns if (text := column.text(row))]
            is_remark = len(cells) == 1 < len(columns) and re.search(r" |^\W+$", cells[0])
            if not (is_remark or (cells and is_total(cells[0]))):
                break
            found[row] = True
        return found


def find_column(header: Sequence[str], name: str, flag: str) -> int:
    """The position of the column of that name, whatever its case and spacing."""
    found = [index for index, title in enumerate(header) if fold(title) == fold(name)]
    if len(found) > 1 and header.count(name) == 1:
        return header.index(name)
    if len(found) > 1:
        raise InputError(f"{flag}: {len(found)} columns are named {brief(name)}; rename one")
    if not found:
        hint = suggest(fold(name), filter(None, map(str.casefold, header[:60])))
        raise InputError(f"{flag}: there is no column {brief(name)}; {hint}")
    return found[0]


def distinct_titles(header: Sequence[str]) -> list[str]:
    """The header with a name for each unnamed column, and a number after each repeated name."""
    titles: dict[str, None] = {}
    for index, given in enumerate(header):
        title, uses = given or f"column {index + 1}", 1
        while title in titles or (title != given and title in header):
            title = f"{given or 'column'} {(uses := uses + 1)}"
        titles[title] = None
    return list(titles)
