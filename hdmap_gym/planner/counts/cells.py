"""A table's cells as text: how they are cleaned and compared."""

import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import count, repeat
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.checks import suggest
from hdmap_gym.base.errors import InputError, brief

Row = list[str]

_BLANKS = " \t\r\n\xa0\ufeff\u200b\x1a"
MISSING = {"", "-", "--", "?", "#n/a", "n/a", "n.a.", "na", "nan", "none", "null", "\N{EN DASH}"}
_TOTAL = re.compile(r"(grand |sub-?|daily )?(totals?|sum|average|mean|gesamt|summe|totaal):?", re.I)


def fold(text: str) -> str:
    """A name or a value as it is compared: without case, spacing, a last dot or padding zeros."""
    text = unicodedata.normalize("NFKC", text).replace("_", " ").casefold()
    text = " ".join(text.split()).removesuffix(".")
    return re.sub(r"^(-?)0*(\d+)([.,]0{1,2})?$", r"\1\2", text)


def is_total(text: str) -> bool:
    """Whether a cell labels its row as the sum or the mean of others."""
    return bool(_TOTAL.fullmatch(text))


def header_words(title: str) -> str:
    """A header in lower case, with "HourEnding" and "hour_ending" as two words."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|UTC|GMT)", " ", unicodedata.normalize("NFKC", title))
    return " ".join(spaced.replace("_", " ").casefold().split())


def tidy_all(cells: list[str]) -> list[str]:
    """`tidy` for each cell, but faster. If all are tidy already, the same list comes back."""
    joined = "\0" + "\0".join(cells) + "\0"
    if "'" in joined or ("=" in joined and '="' in joined):
        return list(map(tidy, cells))
    blanks = [blank for blank in _BLANKS if blank in joined]
    if not any(f"\0{blank}" in joined or f"{blank}\0" in joined for blank in blanks):
        return cells
    return list(map(str.strip, cells, repeat(_BLANKS)))


def tidy(cell: str) -> str:
    """The cell without the blanks around it."""
    cell = cell.strip(_BLANKS)
    # Spreadsheets' two ways of marking a cell as text.
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")


def listed(values: Sequence[str], most: int = 14) -> str:
    """The first few values, for a message."""
    shown = ", ".join(value[:40] or '""' for value in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


# A column of text cells, coded so that each distinct text is interpreted only once.


@dataclass(frozen=True)
class Column:
    """Row i holds `values[codes[i]]`. The values are distinct."""

    codes: NDArray[np.int32]
    values: list[str]

    @classmethod
    def of(cls, codes: NDArray[Any], texts: Sequence[str] | NDArray[Any]) -> "Column":
        """From codes into texts that need not be distinct."""
        inner, distinct = pd.factorize(np.asarray(texts, object))
        return cls(inner.astype(np.int32)[codes], distinct.tolist())

    def map(self, function: Callable[[str], Any], dtype: Any = None) -> NDArray[Any]:
        """The function of each row's text."""
        return np.array([function(value) for value in self.values], dtype)[self.codes]

    def rewritten(self, function: Callable[[str], str]) -> "Column":
        return Column.of(self.codes, [function(value) for value in self.values])

    def used(self, rows: Mask) -> dict[str, int]:
        """The texts in those rows, with how often each stands there."""
        counts = np.bincount(self.codes[rows], minlength=len(self.values)).tolist()
        return {value: uses for value, uses in zip(self.values, counts, strict=True) if uses}

    def text(self, row: int) -> str:
        return self.values[int(self.codes[row])]

    def texts(self, rows: Ints | Mask) -> NDArray[Any]:
        return np.array(self.values, object)[self.codes[rows]]

    def take(self, rows: Ints) -> "Column":
        """Those rows, with none but their own values."""
        codes, distinct = pd.factorize(self.codes[rows])
        return Column(codes.astype(np.int32), [self.values[code] for code in distinct.tolist()])


class ColumnBuilder:
    """Gathers a column from one chunk of rows after another."""

    def __init__(self) -> None:
        self._index: dict[str, int] = defaultdict(count().__next__)
        self._parts = [np.empty(0, np.int32)]

    def extend(self, codes: NDArray[Any], texts: Sequence[str]) -> None:
        known = np.fromiter(map(self._index.__getitem__, texts), np.int32, len(texts))
        self._parts.append(known[codes])

    @property
    def distinct(self) -> int:
        return len(self._index)

    def column(self) -> Column:
        return Column(np.concatenate(self._parts), list(self._index))


def combination_codes(*codes: NDArray[Any]) -> Ints:
    """Codes from 0, in order of appearance, that are equal where all the given ones are."""
    combined = np.zeros(len(codes[0]), np.int64)
    for more in codes:
        inner, distinct = pd.factorize(more)
        combined = pd.factorize(combined * len(distinct) + inner)[0]
    return combined


def first_rows(codes: NDArray[Any]) -> Ints:
    """Where each code first stands, for codes that are numbered in order of appearance."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def joined(columns: Sequence[Column], join: Callable[[Sequence[str]], str]) -> Column:
    """One column, whose cells are made from those of several."""
    codes = combination_codes(*(column.codes for column in columns))
    cells = [column.texts(first_rows(codes)) for column in columns]
    return Column.of(codes, [join(row) for row in zip(*cells, strict=True)])


# The rows under a header, as coded columns.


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


# Numbers as tables spell them: with decimal commas, thousands separators, units of money.

_DECORATION = re.compile(
    r"^[$€£¥]\s*|\s*[$€£¥]$|(?<=\d)[\s'\N{RIGHT SINGLE QUOTATION MARK}](?=\d{3}(?!\d))"
)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234 is a thousand or little more than 1
_PLAIN = re.compile(r"-?(0?\.\d+|\d{1,20}(\.(\d\d?|\d{4,}))?)([eE][-+]?\d\d?)?", re.ASCII)
_ACCOUNTING = re.compile(r"\((\d[\d.,]*)\)|(\d[\d.,]*)-")  # other ways to write a minus
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~"))}
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}(\{other}\d{{2,3}})*\{other}\d{{3}})(\{mark}\d*)?([eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def parse_number(text: str, decimal: str | None) -> float:
    """NaN for a missing value. `decimal` is needed only for text that could be read either way."""
    if _PLAIN.fullmatch(text):
        return float(text)
    if text.casefold() in MISSING:
        return math.nan
    bare = _bare(text)
    for mark in [decimal] if decimal and _EITHER.fullmatch(bare) else _marks(bare):
        if _EITHER.fullmatch(bare) and not decimal:
            raise InputError(f"{brief(text)} could be read in two ways; say which with --decimal")
        value = float(bare.replace("." if mark == "," else ",", "").replace(",", "."))
        if math.isfinite(value):
            return value / 100 if text.endswith("%") else value
    raise InputError(f"{brief(text)} is not a number")


def parse_numbers(texts: Sequence[str], decimal: str | None) -> tuple[Floats, dict[int, str]]:
    """Each text's number or NaN; and, by its place, what is wrong with each that is no number."""
    values, faults = np.full(len(texts), np.nan), {}
    for place, text in enumerate(texts):
        try:
            values[place] = parse_number(text, decimal)
        except InputError as error:
            faults[place] = str(error)
    return values, faults


def series_numbers(
    cells: "pd.Series[Any]", decimal: str | None = None
) -> tuple[Floats, tuple[int, str] | None]:
    """A column of any type as numbers or NaN; and the first row that is no number, with why."""
    if cells.dtype.kind in "iuf":
        return cells.to_numpy(float, na_value=np.nan), None
    try:
        codes, distinct = pd.factorize(cells)
    except TypeError:  # lists, say
        codes, distinct = pd.factorize(cells.map(str))
    texts = [
        f"{one:.17e}" if isinstance(one, float) else tidy(str(one)) for one in distinct.tolist()
    ]
    values, faults = parse_numbers(texts, decimal or decimal_mark(texts, (), ",", counts=False))
    first = min(faults, default=None)
    fault = None if first is None else (int(np.argmax(codes == first)), faults[first])
    return np.append(values, np.nan)[codes], fault


def decimal_mark(
    texts: Iterable[str], others: Iterable[str], delimiter: str | None, counts: bool
) -> str | None:
    """The mark that settles the texts' doubtful numbers; None if there are none, or nothing does.

    `others` are the file's other cells, and `counts` says that the texts count things.
    """
    bare = [_bare(text) for text in texts]
    doubtful = {found[1] for text in bare if (found := _EITHER.fullmatch(text))}
    if not doubtful:
        return None
    if shown := _shown(bare):
        return shown.pop() if len(shown) == 1 else None
    whole = [int(text) for text in bare if text.isdecimal() and len(text) < 20]
    if counts and len(doubtful) == 1 and 100 <= max(whole, default=0) < 1000:
        return "." if doubtful == {","} else ","  # whole numbers gain the mark just at 1,000
    if len(shown := _shown(map(_bare, others))) == 1:
        return shown.pop()
    return "." if delimiter == "," and (doubtful == {","}) == counts else None


def _bare(text: str) -> str:
    """The text without its currency, percent sign and spaces, and with an ordinary minus."""
    if _PLAIN.fullmatch(text):
        return text
    text = text.translate(_FULL_WIDTH)
    if below_zero := _ACCOUNTING.fullmatch(text):
        text = "-" + (below_zero[1] or below_zero[2])
    return _DECORATION.sub("", text.removesuffix("%").strip()).replace("\N{MINUS SIGN}", "-")


def _marks(bare: str) -> list[str]:
    """The decimal marks under which the text is a number."""
    if not re.match(r"[-+]?[.,]?\d", bare):
        return []
    return [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(bare)]


def _shown(texts: Iterable[str]) -> set[str]:
    """The decimal marks of those texts that can be read in one way only."""
    shown = set()
    for text in texts:
        if _PLAIN.fullmatch(text):
            shown |= {"."} & set(text)
        elif len(marks := _marks(text)) == 1:
            shown.add(marks[0])
    return shown
