"""The table in a file: its header, found among the first rows, and the rows of data under it."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from hdmap_gym.base.arrays import Ints, Mask
from hdmap_gym.base.checks import suggest
from hdmap_gym.base.errors import InputError, brief, explain
from hdmap_gym.planner.tables.cells import (
    MISSING,
    Cells,
    Column,
    combined,
    encoded,
    fold,
    is_total,
)
from hdmap_gym.planner.tables.formats import Grid, read_grids

OVERLONG = "has more cells than the header has names; quote any value that holds the separator"

_HEAD = 300  # rows among which the header is
_SAMPLE = 40  # rows from the start, and as many from all over
_BLANKS = " \t\n\xa0\ufeff\u200b\x1a"
_MARKED = r"""^'|^="(.*)"$|^ +"(.*)" *$"""  # as text, by a spreadsheet; or quoted after a space
_VALUE = re.compile(r"[-+$€£.]?\s?\d|\w{3,9}\.?,? (\w{3,9} )?\s?\d.*\d")  # a number, date or time


@dataclass(frozen=True)
class Table:
    """Some of a file's rows. Tables that are taken from one share its cells.

    Attributes:
        titles: The text of the rows above the header.
        rows: Their places in the file, from 0.
        skipped: How many of the file's rows were no data, by the reason.
    """

    header: list[str]
    titles: list[str]
    rows: Ints
    grid: Grid
    skipped: Counter[str] = field(default_factory=Counter)
    _coded: dict[int, Column] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    def find(self, name: str, flag: str) -> int:
        return find_column(self.header, name, flag)

    def take(self, rows: Ints | Mask) -> "Table":
        return replace(self, rows=self.rows[rows])

    def number(self, row: int | np.integer) -> int:
        """A row's number as a spreadsheet shows it."""
        return int(self.rows[row]) + 1

    def cells(self, at: int) -> Cells:
        """A column's cells as they stand, for those too varied to be worth coding."""
        cells, unbroken = self.grid.columns[at], len(self) and (np.diff(self.rows) == 1).all()
        return cells.slice(self.rows[0], len(self)) if unbroken else cells.take(self.rows)

    def column(self, at: int) -> Column:
        if at not in self._coded:
            self._coded[at] = Column.coded(self.grid.columns[at])
        return self._coded[at].take(self.rows)

    def sample(self) -> list[list[str]]:
        """For each column, the cells of the first rows and of some from all over."""
        spread = np.random.default_rng(0).random(_SAMPLE) * len(self)
        some = self.take(np.union1d(np.arange(_SAMPLE), spread.astype(int))[: len(self)])
        return [some.cells(at).to_pylist() for at in range(len(self.header))]

    def row(self, row: int | np.integer) -> list[str]:
        return [cells[self.rows[row]].as_py() for cells in self.grid.columns[: len(self.header)]]

    def equal_to(self, texts: Iterable[tuple[int, str]]) -> Mask:
        """The rows that have each of those texts in its column."""
        equal = np.ones(len(self), bool)
        for at, text in texts:
            if equal.any():
                equal &= np.asarray(pc.equal(self.cells(at), text))
        return equal

    def overlong(self) -> Mask:
        """The rows with more cells than the header has names."""
        return ~self.equal_to((at, "") for at in range(len(self.header), len(self.grid.columns)))

    def copies(self, key: Ints) -> Mask:
        """The rows that equal an earlier one in all cells and in `key`, which counts from 0."""
        rows = np.arange(len(self))
        for at in reversed(range(len(self.header))):
            shared = (np.bincount(key) > 1)[key]  # the others need not be compared any further
            if not len(rows := rows[shared]):
                return np.zeros(len(self), bool)
            codes, distinct = encoded(self.take(rows).cells(at))
            key = combined(key[shared] * len(distinct) + codes)
        later = np.zeros(len(self), bool)
        later[np.delete(rows, np.unique(key, return_index=True)[1])] = True
        return later

    def footer(self) -> Mask:
        """The last rows, as far as they are totals or remarks and no data."""
        found = np.zeros(len(self), bool)
        for row in reversed(range(len(self))):
            first, *rest = [*filter(None, self.row(row))] or [""]
            is_remark = not rest and len(self.header) > 1 and re.search(r"\D |^\W*$", first)
            if not (is_remark or is_total(first)):
                break
            found[row] = True
        return found


@contextmanager
def about(path: Path) -> Iterator[None]:
    """Put the file's name before any complaint about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {explain(error)}") from None


@contextmanager
def open_table(
    path: Path, sheet: str | None = None, encoding: str | None = None
) -> Iterator[Table]:
    """The file's table. A complaint in the block names the file, and --encoding if it may help."""
    with about(path):
        grids = read_grids(path, sheet, encoding)
        tables = {name: table for name, grid in grids.items() if (table := _table(grid))}
        if len(tables) > 1:
            names = brief(list(tables))
            raise InputError(f"the sheets {names} all hold tables; choose one with --sheet")
        if not tables:
            raise InputError("found no header row with rows of data under it")
        (table,) = tables.values()
        try:
            yield table
        except InputError as error:
            if explain(error).isascii() or not (guess := encoding_notes(table, encoding)):
                raise
            raise InputError(f"{explain(error)} ({guess[0]})") from None


def encoding_notes(table: Table, given: str | None) -> list[str]:
    """What to tell the user if the text was no Unicode, since most bytes pass for Windows-1252."""
    if given is None and table.grid.encoding == "cp1252":
        return ["The text is read as Windows-1252; if it looks garbled, name its --encoding."]
    return []


def _tidied(cells: Cells) -> Cells:
    if any(pc.any(pc.starts_with(cells, mark)).as_py() for mark in ("'", '="', ' "')):
        cells = pc.replace_substring_regex(cells, _MARKED, r"\1\2")
    return pc.utf8_trim(cells, _BLANKS)


def _table(grid: Grid) -> Table | None:
    for at in range(len(grid.columns)):  # in place, so that each step frees the memory of the last
        grid.columns[at] = grid.columns[at].combine_chunks()
        grid.columns[at] = _tidied(grid.columns[at])
    head = list(zip(*(cells[:_HEAD].to_pylist() for cells in grid.columns), strict=True))
    if not head or (top := 0 if grid.named else _header_row(head)) is None:
        return None
    header = list(head[top])
    while header and not header[-1]:
        header.pop()
    titles = [" ".join(filter(None, row)) for row in head[:top]]
    table = Table(header, titles, np.arange(top + 1, len(grid.columns[0])), grid)
    empty = table.equal_to((at, "") for at in range(len(grid.columns)))
    again = table.equal_to(enumerate(header))
    table.skipped.update(
        {"above the header": top, "empty": empty.sum(), "a repeat of the header": again.sum()}
    )
    return table.take(~(empty | again))


def _header_row(rows: Sequence[Sequence[str]]) -> int | None:
    """The row that best names the columns in which the rows of data have their numbers."""
    patterns = Counter(
        tuple(at for at, cell in enumerate(row) if _VALUE.match(cell)) for row in rows
    )
    numeric = max(patterns, key=lambda places: patterns[places] * len(places) ** 2)
    best, most = None, len(numeric) / 2
    for index, row in enumerate(rows if numeric else ()):
        cells = [row[at] for at in numeric if row[at]]
        if len(cells) < len(numeric) - (len(numeric) > 2):
            continue  # a title
        texts = [cell for cell in cells if not _VALUE.match(cell)]
        if 2 * len(texts) < len(cells):
            # Here the data begin; or else this is a header of numbers, such as the day's hours.
            return index if best is None else best
        # A row of units has brackets, and one that names groups of columns says a word again.
        words = {one for one in texts if one.casefold() not in MISSING and one[0] not in "(["}
        if len(words) >= most:
            best, most = index, len(words)
    return best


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
