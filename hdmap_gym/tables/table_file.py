"""A table as people save it, as text or as a workbook: its header first, then its rows."""

import gc
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Mask
from hdmap_gym.base.errors import InputError, explain
from hdmap_gym.tables.cell_text import Row, tidy, tidy_all
from hdmap_gym.tables.column import ColumnBuilder
from hdmap_gym.tables.delimited_text import text_rows
from hdmap_gym.tables.header import SAMPLE, find_header
from hdmap_gym.tables.stamps import split_stamps
from hdmap_gym.tables.table import Table, find_column
from hdmap_gym.tables.workbook import is_workbook, workbook_rows

_CHUNK = 2_000  # rows; more would fall out of the processor's cache
_MOST_COLUMNS = 10_000
_MOST_VALUES = 100_000  # distinct values kept of a column that nobody asked for


@contextmanager
def about(path: Path) -> Iterator[None]:
    """Put the file's name before any complaint about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {explain(error)}") from None


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Pause the garbage collector, which millions of short-lived rows would set off for nothing."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class TableFile:
    """An opened table whose header has been found. `read` takes in the rest.

    Attributes:
        titles: The text of the rows above the header.
        sample: The first rows under the header.
    """

    def __init__(self, path: Path, sheet: str | None = None) -> None:
        self.delimiter: str | None
        self._rows, self.delimiter = (
            (workbook_rows(path, sheet), None) if is_workbook(path) else text_rows(path)
        )
        first = [[tidy(cell) for cell in row] for row in islice(self._rows, SAMPLE)]
        index = find_header(first)
        if index is None:
            raise InputError("found no header row with rows of data under it")
        self.header = first[index]
        while self.header and not self.header[-1]:
            self.header.pop()
        if len(self.header) > _MOST_COLUMNS:
            raise InputError(f"the table has over {_MOST_COLUMNS:,} columns")
        self.titles = [" ".join(filter(None, row)) for row in first[:index]]
        self._first = first[index + 1 :]
        self.sample = [row + [""] * len(self.header) for row in self._first if any(row)]

    def find(self, name: str, flag: str) -> int:
        return find_column(self.header, name, flag)

    @_collector_paused()
    def read(
        self,
        wanted: Collection[int] = (),
        stamps: Collection[int] = (),
        progress: Callable[[int], None] | None = None,
    ) -> Table:
        """Read in chunks, so that memory goes by the number of rows and not by their text.

        Each cell of the `stamps` columns is kept as its date and its time of day, which repeat
        far more often than the whole. `progress` is told how many rows have been read.
        """
        width = len(self.header)
        columns = {at: ColumnBuilder() for at in range(width) if at not in stamps}
        pieces = {at: (ColumnBuilder(), ColumnBuilder()) for at in stamps}
        skipped = Counter({"above the header": len(self.titles)})
        numbers, prints, overlong = [], [], []
        rows, start = chain(self._first, self._rows), len(self.titles) + 2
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
                if index in pieces:
                    *halves, texts = split_stamps(texts)
                    for builder, half in zip(pieces[index], halves, strict=True):
                        inner, distinct = pd.factorize(half)
                        builder.extend(inner[codes[keep]], distinct.tolist())
                elif index in columns:
                    columns[index].extend(codes[keep], texts.tolist())
                    if columns[index].distinct > _MOST_VALUES and index not in wanted:
                        del columns[index]
                hashes = np.fromiter(map(hash, texts.tolist()), np.int64, len(texts))
                fingerprint *= np.uint64(1_000_003)
                fingerprint += hashes.view(np.uint64)[codes[keep]]
            numbers.append(start + np.flatnonzero(keep))
            prints.append(fingerprint)
            overlong.append(too_long[keep])
            start += len(chunk)
            if progress:
                progress(start - 1)
        if not sum(map(len, numbers)):
            raise InputError("found no rows of data under the header")
        return Table(
            self.header,
            [columns.pop(at).column() if at in columns else None for at in range(width)],
            {at: (date.column(), time.column()) for at, (date, time) in pieces.items()},
            np.concatenate(numbers),
            np.concatenate(prints),
            np.concatenate(overlong),
            +skipped,
        )


def _factorized(cells: NDArray[Any]) -> tuple[Any, NDArray[Any]]:
    """A chunk of one column as codes, and the tidied texts that they stand for."""
    varied = len(set(cells[:200])) > 140  # as ids and times are, which coding would not shorten
    codes, texts = (np.arange(len(cells)), cells) if varied else pd.factorize(cells)
    tidied = tidy_all(given := texts.tolist())
    return codes, texts if tidied is given else np.array(tidied, object)


def _rectangle(rows: list[Row], width: int) -> tuple[NDArray[Any], Mask]:
    """The rows, padded or cut to that width; and which of them lost a cell that was not empty."""
    overlong = np.zeros(len(rows), bool)
    for index in np.flatnonzero(np.fromiter(map(len, rows), int, len(rows)) != width):
        overlong[index] = any(map(tidy, rows[index][width:]))
        rows[index] = (rows[index] + [""] * width)[:width]
    flat = np.fromiter(chain.from_iterable(rows), object, len(rows) * width)
    return flat.reshape(-1, width), overlong
