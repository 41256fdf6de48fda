"""A workbook (xlsx, xls, xlsb or ods) as rows of text."""

import datetime
import re
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hdmap_gym.base.checks import one_of
from hdmap_gym.base.durations import HOUR
from hdmap_gym.base.errors import InputError, brief, explain
from hdmap_gym.base.limits import MAX_TABLE_CELLS
from hdmap_gym.tables.cell_text import Row
from hdmap_gym.tables.header import SAMPLE, find_header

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
            return _rows(book.get_sheet_by_name(one_of("--sheet", sheet, (s.name for s in sheets))))
        shown = [one for one in sheets if one.visible == calamine.SheetVisibleEnum.Visible]
        pages = (book.get_sheet_by_name(one.name) for one in shown or sheets)
        tables = [one for one in pages if find_header(list(islice(_rows(one), SAMPLE))) is not None]
    if len(tables) > 1:
        names = brief([page.name for page in tables])
        raise InputError(f"the sheets {names} all hold tables; choose one with --sheet")
    return _rows(tables[0]) if tables else iter(())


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


def _rows(page: "CalamineSheet") -> Iterator[Row]:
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
