"""A table as people save it, in any delimiter and encoding or as xlsx, as coded text columns."""

import codecs
import csv
import gc
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain, count, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Mask
from hdmap_gym.base.checks import suggest
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.files import detect_encoding
from hdmap_gym.tables.cell_text import Row, fold, tidy, tidy_all
from hdmap_gym.tables.layout import SAMPLE, find_header, sniff
from hdmap_gym.tables.workbook import workbook_rows

_CHUNK = 5_000  # rows
_MOST_COLUMNS = 10_000
_MOST_VALUES = 100_000  # distinct values kept of a column that nobody asked for


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Millions of short-lived rows set off the garbage collector, which finds nothing to free."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class Column:
    """Text cells as codes into `values`, so that each distinct text is interpreted only once."""

    def __init__(self) -> None:
        self._index: dict[str, int] = defaultdict(count().__next__)
        self._parts: list[NDArray[np.int32]] = []

    def extend(self, codes: Any, texts: Sequence[str]) -> None:
        known = np.fromiter(map(self._index.__getitem__, texts), np.int32, len(texts))
        self._parts.append(known[codes])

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
        return {value: uses for value, uses in zip(self._index, counts, strict=True) if uses}

    def text(self, row: int) -> str:
        return self.values[int(self.codes[row])]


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
            raise InputError("this is an old .xls workbook; save it as .xlsx or CSV")
        self._rows = workbook_rows(path, sheet) if magic == b"PK\x03\x04" else self._text_rows(path)
        first = [[tidy(cell) for cell in row] for row in islice(self._rows, SAMPLE)]
        self._header_index = find_header(first)
        if self._header_index is None:
            raise InputError("found no header row with rows of data under it")
        self.header = first[self._header_index]
        while self.header and not self.header[-1]:
            self.header.pop()
        if len(self.header) > _MOST_COLUMNS:
            raise InputError(f"the table has over {_MOST_COLUMNS:,} columns")
        self._first = first[self._header_index + 1 :]
        self.sample = [row + [""] * len(self.header) for row in self._first if any(row)]

    def find(self, name: str, flag: str) -> int:
        """The position of the column of that name, whatever its case and spacing."""
        found = [index for index, title in enumerate(self.header) if fold(title) == fold(name)]
        if len(found) > 1:
            raise InputError(f"{flag}: {len(found)} columns are named {brief(name)}; rename one")
        if not found:
            hint = suggest(fold(name), filter(None, map(str.casefold, self.header[:60])))
            raise InputError(f"{flag}: there is no column {brief(name)}; {hint}")
        return found[0]

    @_collector_paused()
    def read(
        self,
        wanted: Sequence[int] = (),
        split: Collection[int] = (),
        splitter: Callable[[NDArray[Any]], NDArray[Any]] | None = None,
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
                if not (empty | repeat).any():
                    break
                empty &= (texts == "")[codes]
                repeat &= (texts == title)[codes]
            skipped.update({"empty": int(empty.sum()), "a repeat of the header": int(repeat.sum())})
            keep = ~(empty | repeat)
            fingerprint = np.zeros(keep.sum(), np.uint64)
            for index, (codes, texts) in enumerate(coded):
                if index in parts and splitter:
                    *pieces, texts = splitter(texts)
                    for column, piece in zip(parts[index], pieces, strict=True):
                        inner, distinct = pd.factorize(piece)
                        column.extend(inner[codes[keep]], distinct.tolist())
                elif (kept := columns[index]) is not None:
                    kept.extend(codes[keep], texts.tolist())
                    if len(kept) > _MOST_VALUES and index not in wanted:
                        columns[index] = None
                hashes = np.fromiter(map(hash, texts.tolist()), np.int64, len(texts)).view(
                    np.uint64
                )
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
                    raise InputError("the file is not a table in text or xlsx")
                self.delimiter = sniff(head)
                file.seek(0)
                reader = csv.reader(
                    file, delimiter=self.delimiter, skipinitialspace=True, strict=True
                )
                yield from reader
            except csv.Error as error:  # strict, so that an open quote cannot swallow rows unseen
                raise InputError(
                    f"near line {reader.line_num}: a quote is not closed, or text follows one "
                    f"({error})"
                ) from None
            except UnicodeError:
                raise InputError("the file is not text in UTF-8, UTF-16 or Windows-1252") from None


def _factorized(cells: NDArray[Any]) -> tuple[Any, NDArray[Any]]:
    varied = len(set(cells[:200])) > 140  # as ids and times are, which coding would not shorten
    codes, texts = (np.arange(len(cells)), cells) if varied else pd.factorize(cells)
    return codes, np.array(tidy_all(texts.tolist()), object)


def _rectangle(rows: list[Row], width: int) -> tuple[NDArray[Any], Mask]:
    overlong = np.zeros(len(rows), bool)
    for index in np.flatnonzero(np.fromiter(map(len, rows), int, len(rows)) != width):
        overlong[index] = any(map(tidy, rows[index][width:]))
        rows[index] = (rows[index] + [""] * width)[:width]
    flat = np.fromiter(chain.from_iterable(rows), object, len(rows) * width)
    return flat.reshape(-1, width), overlong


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
