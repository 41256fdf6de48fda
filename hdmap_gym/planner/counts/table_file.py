"""A table as people save it, as text or as a workbook: its header first, then its rows."""

import codecs
import csv
import datetime
import gc
import io
import re
import zipfile
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Mask
from hdmap_gym.base.checks import one_of
from hdmap_gym.base.errors import InputError, brief, explain
from hdmap_gym.base.files import detect_encoding
from hdmap_gym.base.limits import MAX_TABLE_CELLS
from hdmap_gym.base.units import HOUR
from hdmap_gym.planner.counts.cells import (
    MISSING,
    ColumnBuilder,
    Row,
    Table,
    find_column,
    tidy,
    tidy_all,
)
from hdmap_gym.planner.counts.dates import split_stamps
from hdmap_gym.planner.counts.wide import interval_columns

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


# Finds a table's header among its first rows.

SAMPLE = 300  # rows
_MOST_TITLES = 30  # rows above a header that has no words to be found by

_VALUE = re.compile(r"[-+$€£.]?\s?\d|\w{3,9}\.?,? (\w{3,9} )?\s?\d.*\d")  # a number, date or time


def find_header(rows: list[Row]) -> int | None:
    """The row above the data that best names its columns."""
    filled = [(index, row) for index, row in enumerate(rows) if any(row)]
    valued = [{at for at, cell in enumerate(row) if _VALUE.match(cell)} for _, row in filled]
    most = max(map(len, valued), default=0)
    # A header such as "0-10 mph, 11-15 mph" may itself have more numbers than any row of data.
    runner_up = max((len(found) for found in valued if len(found) < most), default=most)
    found = _above_data(filled, valued, most)
    # The columns for a day's intervals are headed by numbers, so a bad row may have more words.
    if found is None or not interval_columns(rows[found]):
        for index, row in filled[:-1][:_MOST_TITLES]:
            for family in interval_columns(row) if found is None or index < found else ():
                below = [] if found is None else [rows[found][at:][:1] for at in family.columns]
                if 2 * sum(bool(_VALUE.match("".join(cell))) for cell in below) >= len(below):
                    return index
    if found is None and sum(len(places) == most for places in valued) == 1:
        found = _above_data(filled, valued, runner_up)
    return found


def _above_data(filled: list[tuple[int, Row]], valued: list[set[int]], most: int) -> int | None:
    """The row with the most words over columns of numbers, as a position in the file.

    `valued` has the places of each row's values. A row of data has over half as many as `most`.
    """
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


# A text file as rows, whatever its encoding and delimiter.

_DELIMITERS = "\t;|,"  # a comma last, since it may be a decimal mark
_NOT_TEXT = "the file is not text in UTF-8, UTF-16 or Windows-1252"


def text_rows(path: Path) -> tuple[Iterator[Row], str]:
    """The rows, and the delimiter."""
    encoding = _encoding_of(path)
    try:
        with path.open(encoding=encoding, newline="") as file:
            head = file.read(200_000).lstrip("\ufeff")
    except UnicodeError:
        raise InputError(_NOT_TEXT) from None
    if "\0" in head:
        raise InputError("the file is neither a table in text nor a workbook")
    delimiter = _delimiter_of(head)
    return _rows(path, encoding, delimiter), delimiter


def _rows(path: Path, encoding: str, delimiter: str) -> Iterator[Row]:
    with path.open(encoding=encoding, newline="") as file:
        reader = csv.reader(file, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            yield from reader
        except csv.Error as error:  # strict, so that an open quote cannot swallow rows unseen
            raise InputError(
                f"near line {reader.line_num}: a quote is not closed, or text follows one ({error})"
            ) from None
        except UnicodeError:
            raise InputError(_NOT_TEXT) from None


def _delimiter_of(head: str) -> str:
    """The delimiter that splits the header and most rows alike."""
    if declared := re.match(r'"?sep=([^"\s]|\t)', head):
        return declared[1]
    for delimiter in _DELIMITERS:
        try:
            reader = csv.reader(
                io.StringIO(head, newline=""), delimiter=delimiter, skipinitialspace=True
            )
            rows = [[tidy(cell) for cell in row] for row in islice(reader, SAMPLE)]
        except csv.Error:
            continue
        index = find_header(rows)
        if index is not None and len(rows[index]) > 1:
            below = [len(row) > 1 for row in rows[index + 1 :] if any(row)]
            if 2 * sum(below) >= len(below):
                return delimiter
    return ","


def _encoding_of(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(4096)  # cut at a line's end, unless that would halve a letter of UTF-16
        encoding = detect_encoding(head if b"\0" in head else head.rsplit(b"\n", 1)[0])
        if encoding != "utf-8":
            return encoding
        file.seek(0)
        try:  # the first byte that is not ASCII may come late
            for _ in codecs.iterdecode(iter(lambda: file.read(1 << 20), b""), encoding):
                pass
        except UnicodeDecodeError:
            return "cp1252"
    return encoding


# A workbook (xlsx, xls, xlsb or ods) as rows of text.

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # how such files begin
_MOST_UNZIPPED = 2_000_000_000  # bytes
_DRIFT = 0.02  # seconds by which sums of fractions of a day miss the time that was meant


def is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (_ZIP, _OLD_OFFICE)


def workbook_rows(path: Path, sheet: str | None) -> Iterator[Row]:
    """The rows of the named sheet, or else of the only one that holds a table."""
    import python_calamine as calamine

    with _damage_reported(), path.open("rb") as file:
        if file.read(4) == _ZIP:
            _refuse_huge(path)
        file.seek(0)
        book = calamine.CalamineWorkbook.from_filelike(file)  # a path is judged by its ending
        sheets = [
            one for one in book.sheets_metadata if one.typ == calamine.SheetTypeEnum.WorkSheet
        ]
        if sheet is not None:
            return _sheet_rows(
                book.get_sheet_by_name(one_of("--sheet", sheet, (s.name for s in sheets)))
            )
        shown = [one for one in sheets if one.visible == calamine.SheetVisibleEnum.Visible]
        pages = (book.get_sheet_by_name(one.name) for one in shown or sheets)
        tables = [
            one for one in pages if find_header(list(islice(_sheet_rows(one), SAMPLE))) is not None
        ]
    if len(tables) > 1:
        names = brief([page.name for page in tables])
        raise InputError(f"the sheets {names} all hold tables; choose one with --sheet")
    return _sheet_rows(tables[0]) if tables else iter(())


@contextmanager
def _damage_reported() -> Iterator[None]:
    import python_calamine as calamine

    faults = calamine.CalamineError, zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError
    try:
        yield
    except calamine.PasswordError:
        raise InputError("the workbook has a password; save it without one") from None
    except BaseException as error:
        # A panic in Rust arrives as a class that cannot be imported.
        if not isinstance(error, faults) and type(error).__name__ != "PanicException":
            raise
        raise InputError(
            f"the file is damaged, or is not a workbook ({explain(error)[:100]})"
        ) from None


def _refuse_huge(path: Path) -> None:
    """Refuse what would not fit in memory: a sheet is held whole, to its last row and column."""
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MOST_UNZIPPED:
            raise InputError("the workbook unpacks to over 2 GB; save it as CSV")
        for member in archive.infolist():
            if member.flag_bits & 1:
                raise InputError("the file has a password; save it without one")
            if "worksheets/" not in member.filename:
                continue
            height = width = 0
            with archive.open(member) as sheet:
                while piece := sheet.read(1 << 22):
                    filled = re.findall(rb' r="([A-Z]{1,3})(\d{1,7})"[^>/]*>', piece)
                    height = max(height, int(filled[-1][1]) if filled else 0)
                    width = max([width, *map(_column_number, {cell[0] for cell in filled})])
            if height * width > MAX_TABLE_CELLS:
                raise InputError(
                    f"a sheet has cells as far as row {height:,} and column {width:,}; clear those "
                    "outside the table, or save it as CSV"
                )


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _sheet_rows(page: "CalamineSheet") -> Iterator[Row]:
    with _damage_reported():
        if page.start is None:
            return
        # A date or a label that is merged down over several rows holds for each. A number may not.
        merged = defaultdict(list)
        for (top, left), (bottom, _) in page.merged_cell_ranges or ():
            for below in range(top + 1, min(bottom + 1, page.total_height + 1)):
                merged[below].append(left - page.start[1])
        above: list[Any] = []
        for number, row in enumerate(page.iter_rows()):
            for at in merged.get(number, ()):
                if 0 <= at < len(above) and not isinstance(above[at], int | float):
                    row[at] = above[at]
            above = row
            yield list(map(_cell_text, row))


def _cell_text(cell: Any) -> str:
    """A typed cell as text that can be read in one way only."""
    if isinstance(cell, str):
        return cell
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else re.sub(r"(\.\d{3})$", r"\g<1>0", repr(cell))
    if isinstance(cell, datetime.timedelta):
        return _time_text(cell.total_seconds())
    if isinstance(cell, datetime.time):
        return _time_text(_seconds(cell))
    if isinstance(cell, datetime.datetime):
        time = _time_text(_seconds(cell.time()))
        if time == "24:00:00" and cell.year < datetime.MAXYEAR:
            return f"{cell.date() + datetime.timedelta(days=1)} 00:00:00"
        return f"{cell.date()} {time}"
    return str(cell)


def _seconds(time: datetime.time) -> float:
    return HOUR * time.hour + 60 * time.minute + time.second + time.microsecond / 1e6


def _time_text(seconds: float) -> str:
    exact = round(seconds) if abs(seconds - round(seconds)) <= _DRIFT else seconds
    minutes, rest = divmod(exact, 60)
    return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{rest:06.3f}".removesuffix(".000")
