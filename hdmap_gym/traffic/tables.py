"""A table as people save it, in any delimiter and encoding or as xlsx, as coded text columns."""

import codecs
import csv
import datetime
import io
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hdmap_gym.core.checks import brief, suggest
from hdmap_gym.core.files import detect_encoding

Row = list[str]
Mask = NDArray[np.bool_]

MISSING = {"", "-", "--", "?", "#n/a", "n/a", "n.a.", "na", "nan", "none", "null", "\N{EN DASH}"}
TOTALS = re.compile(r"(grand |sub-?|daily )?(totals?|sum|average|mean|gesamt|summe|totaal):?", re.I)

_SAMPLE, _CHUNK = 300, 20_000  # rows
_MOST_COLUMNS = 10_000
_MOST_VALUES = 100_000  # distinct values kept of a column that nobody asked for
_MOST_UNZIPPED = 2_000_000_000  # bytes
_DELIMITERS = "\t;|,"  # a comma last, since it may be a decimal mark
_VALUE = re.compile(r"[-+$€£.]?\s?\d|\w{3,9}\.?,? (\w{3,9} )?\s?\d.*\d")  # a number, date or time


class Column:
    """Text cells as codes into `values`, so that each distinct text is interpreted only once."""

    def __init__(self) -> None:
        self._index: dict[str, int] = {}
        self._parts: list[NDArray[np.int32]] = []

    def extend(self, codes: Any, texts: Sequence[str]) -> None:
        index = self._index
        known = [index.setdefault(text, len(index)) for text in texts]
        self._parts.append(np.array(known, np.int32)[codes])

    def __len__(self) -> int:
        return len(self._index)

    @property
    def values(self) -> list[str]:
        return list(self._index)

    @property
    def codes(self) -> NDArray[np.int32]:
        if len(self._parts) != 1:
            self._parts = [np.concatenate(self._parts or [np.empty(0, np.int32)])]
        return self._parts[0]

    def map(self, function: Callable[[str], Any], dtype: Any = None) -> NDArray[Any]:
        """The function of each row's text."""
        return np.array([function(value) for value in self._index], dtype)[self.codes]

    def used(self, rows: Mask) -> dict[str, int]:
        """The texts in those rows, with how often each stands there."""
        counts = np.bincount(self.codes[rows], minlength=len(self)).tolist()
        return {value: count for value, count in zip(self._index, counts, strict=True) if count}

    def text(self, row: int) -> str:
        return self.values[self.codes[row]]


@dataclass
class Table:
    """The rows under the header.

    Attributes:
        columns: By position. One with very many distinct values is None unless it was asked for.
        parts: The pieces of the columns that were split while reading.
        numbers: Each row's number as a spreadsheet shows it.
        fingerprints: Equal for rows that are equal in all but the split pieces that were kept.
        overlong: Rows with more cells than the header has names.
    """

    header: Row
    columns: list[Column | None]
    parts: dict[int, tuple[Column, Column]]
    numbers: NDArray[np.int64]
    fingerprints: NDArray[np.uint64]
    overlong: Mask
    skipped: Counter[str] = field(default_factory=Counter)


class Source:
    """An opened table whose header has been found. `read` takes in the rest."""

    def __init__(self, path: Path, sheet: str | None = None) -> None:
        self.delimiter: str | None = None
        with path.open("rb") as file:
            magic = file.read(4)
        if magic == b"\xd0\xcf\x11\xe0":
            raise ValueError("this is an old .xls workbook; save it as .xlsx or CSV")
        self._rows = (
            _workbook_rows(path, sheet) if magic == b"PK\x03\x04" else self._text_rows(path)
        )
        first = [[_tidy(cell) for cell in row] for row in islice(self._rows, _SAMPLE)]
        self._header_index = _find_header(first)
        if self._header_index is None:
            raise ValueError("found no header row with rows of data under it")
        self.header = first[self._header_index]
        while self.header and not self.header[-1]:
            self.header.pop()
        if len(self.header) > _MOST_COLUMNS:
            raise ValueError(f"the table has over {_MOST_COLUMNS:,} columns")
        self._first = first[self._header_index + 1 :]
        self.sample = [row + [""] * len(self.header) for row in self._first if any(row)]

    def find(self, name: str, flag: str) -> int:
        """The position of the column of that name, whatever its case and spacing."""
        found = [index for index, title in enumerate(self.header) if fold(title) == fold(name)]
        if len(found) > 1:
            raise ValueError(f"{flag}: {len(found)} columns are named {brief(name)}; rename one")
        if not found:
            hint = suggest(fold(name), filter(None, map(str.casefold, self.header[:60])))
            raise ValueError(f"{flag}: there is no column {brief(name)}; {hint}")
        return found[0]

    def read(
        self,
        wanted: Sequence[int] = (),
        split: Sequence[int] = (),
        splitter: Callable[[str], tuple[str, str, str]] | None = None,
    ) -> Table:
        """Read in chunks, so that memory goes by the number of rows and not by their text.

        Each cell of the `split` columns becomes two kept pieces and a remainder.
        """
        assert self._header_index is not None
        width = len(self.header)
        columns: list[Column | None] = [None if at in split else Column() for at in range(width)]
        parts = {index: (Column(), Column()) for index in split}
        skipped = Counter({"above the header": self._header_index})
        numbers, prints, overlong = [], [], []
        rows, start = chain(self._first, self._rows), self._header_index + 2
        while chunk := list(islice(rows, _CHUNK)):
            cells, too_long = _rectangle(chunk, width)
            coded = [_factorized(cells[:, index]) for index in range(width)]
            empty, repeat = ~too_long, np.ones(len(chunk), bool)
            for title, (codes, texts) in zip(self.header, coded, strict=True):
                empty &= (texts == "")[codes]
                repeat &= (texts == title)[codes]
            skipped.update({"empty": int(empty.sum()), "a repeat of the header": int(repeat.sum())})
            keep = ~(empty | repeat)
            fingerprint = np.zeros(keep.sum(), np.uint64)
            for index, (codes, texts) in enumerate(coded):
                if index in parts and splitter:
                    *pieces, texts = np.array([splitter(text) for text in texts], object).T
                    for column, piece in zip(parts[index], pieces, strict=True):
                        inner, distinct = pd.factorize(piece)
                        column.extend(inner[codes[keep]], distinct.tolist())
                elif (kept := columns[index]) is not None:
                    kept.extend(codes[keep], texts.tolist())
                    if len(kept) > _MOST_VALUES and index not in wanted:
                        columns[index] = None
                hashes = pd.util.hash_array(texts, categorize=index in parts)
                fingerprint = fingerprint * np.uint64(1_000_003) + hashes[codes[keep]]
            numbers.append(start + np.flatnonzero(keep))
            prints.append(fingerprint)
            overlong.append(too_long[keep])
            start += len(chunk)
        joined = np.concatenate(numbers), np.concatenate(prints), np.concatenate(overlong)
        return Table(self.header, columns, parts, *joined, +skipped)

    def _text_rows(self, path: Path) -> Iterator[Row]:
        with path.open(encoding=_encoding_of(path), newline="") as file:
            try:
                head = file.read(200_000).lstrip("\ufeff")
                if "\0" in head:
                    raise ValueError("the file is not a table in text or xlsx")
                self.delimiter = _sniff(head)
                file.seek(0)
                reader = csv.reader(
                    file, delimiter=self.delimiter, skipinitialspace=True, strict=True
                )
                yield from _checked(reader)
            except UnicodeError:
                raise ValueError("the file is not text in UTF-8, UTF-16 or Windows-1252") from None


def fold(text: str) -> str:
    """A name or a value as it is compared: without case, spacing, or a number's padding."""
    text = " ".join(text.replace("_", " ").casefold().split())
    return re.sub(r"^0*(\d+)([.,]0{1,2})?$", r"\1", text)


def _tidy(cell: str) -> str:
    cell = cell.strip(" \t\r\n\xa0\ufeff\u200b\x1a")
    # Spreadsheets' two ways of marking a cell as text.
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")


def _factorized(cells: NDArray[Any]) -> tuple[Any, NDArray[Any]]:
    codes, texts = pd.factorize(cells)
    return codes, np.array([_tidy(text) for text in texts], object)


def _rectangle(rows: list[Row], width: int) -> tuple[NDArray[Any], Mask]:
    overlong = np.zeros(len(rows), bool)
    for index in np.flatnonzero(np.fromiter(map(len, rows), int, len(rows)) != width):
        overlong[index] = any(map(_tidy, rows[index][width:]))
        rows[index] = (rows[index] + [""] * width)[:width]
    flat = np.fromiter(chain.from_iterable(rows), object, len(rows) * width)
    return flat.reshape(-1, width), overlong


def _checked(reader: Any) -> Iterator[Row]:
    """The reader is strict so that an unclosed quote cannot swallow rows unseen."""
    try:
        yield from reader
    except csv.Error as error:
        raise ValueError(
            f"near line {reader.line_num}: a quote is not closed, or text follows one ({error})"
        ) from None


def _encoding_of(path: Path) -> str:
    with path.open("rb") as file:
        encoding = detect_encoding(file.read(4096).rsplit(b"\n", 1)[0])
        if encoding != "utf-8":
            return encoding
        file.seek(0)
        try:  # the first byte that is not ASCII may come late
            for _ in codecs.iterdecode(iter(lambda: file.read(1 << 20), b""), encoding):
                pass
        except UnicodeDecodeError:
            return "cp1252"
    return encoding


def _sniff(head: str) -> str:
    """The delimiter that splits the header and most rows alike."""
    if declared := re.match(r'"?sep=(.)', head):
        return declared[1]
    for delimiter in _DELIMITERS:
        try:
            reader = csv.reader(
                io.StringIO(head, newline=""), delimiter=delimiter, skipinitialspace=True
            )
            rows = [[_tidy(cell) for cell in row] for row in islice(reader, _SAMPLE)]
        except csv.Error:
            continue
        index = _find_header(rows)
        if index is not None and len(rows[index]) > 1:
            below = [len(row) > 1 for row in rows[index + 1 :] if any(row)]
            if 2 * sum(below) >= len(below):
                return delimiter
    return ","


def _find_header(rows: list[Row]) -> int | None:
    """The row above the data that best names its columns."""
    filled = [(index, row) for index, row in enumerate(rows) if any(row)]
    valued = [{at for at, cell in enumerate(row) if _VALUE.match(cell)} for _, row in filled]
    most = max(map(len, valued), default=0)
    data = [
        (row, found)
        for (_, row), found in zip(filled, valued, strict=True)
        if 2 * len(found) > most
    ]
    if not data:
        return None

    def usual(places: Counter[int]) -> set[int]:
        return {at for at, count in places.items() if 2 * count >= len(data)}

    numeric = usual(Counter(at for _, found in data for at in found))
    used = usual(Counter(at for row, _ in data for at, cell in enumerate(row) if cell))

    def words(place: int) -> set[int]:
        row = filled[place][1]
        return {
            at for at in numeric - valued[place] if row[at:] and row[at].casefold() not in MISSING
        }

    candidates = []
    for place, (index, row) in enumerate(filled[:-1]):
        named = {at for at, cell in enumerate(row) if cell}
        if len(used - named) <= (len(used) > 2) and words(place):
            # A bad row of data has fewer words than a header, and a row of units has brackets.
            units = sum(cell[:1] in ("(", "[") for cell in row)
            candidates.append((len(words(place)) - units, index))
            if valued[place + 1] and not words(place + 1):
                break
    return max(candidates)[1] if candidates else None


def _workbook_rows(path: Path, sheet: str | None) -> Iterator[Row]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_UNZIPPED:
                raise ValueError("the workbook unpacks to over 2 GB; save it as CSV")
        file = io.BytesIO(path.read_bytes())  # openpyxl would judge a path by its ending
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError):
        raise ValueError("the file is neither an xlsx workbook nor text") from None

    def rows_of(page: Any) -> Iterator[Row]:
        page.reset_dimensions()  # some programs write wrong ones
        return ([_cell_text(cell) for cell in row] for row in page.iter_rows(values_only=True))

    pages = {page.title: page for page in book.worksheets}
    if sheet is None:
        tables = [
            title
            for title, page in pages.items()
            if _find_header(list(islice(rows_of(page), _SAMPLE))) is not None
        ]
        if len(tables) > 1:
            raise ValueError(f"the sheets {brief(tables)} all hold tables; choose one with --sheet")
        sheet = (tables or list(pages))[0]
    if sheet not in pages:
        raise ValueError(f"--sheet: there is no sheet {brief(sheet)}; {suggest(sheet, pages)}")
    return rows_of(pages[sheet])


def _cell_text(cell: Any) -> str:
    """A typed cell as text that can be read in one way only."""
    if isinstance(cell, datetime.datetime):
        rounded = (cell + datetime.timedelta(milliseconds=2)).isoformat(" ", "milliseconds")
        return rounded[:-1].removesuffix(".00")
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else re.sub(r"(\.\d{3})$", r"\g<1>0", repr(cell))
    return "" if cell is None else str(cell)
