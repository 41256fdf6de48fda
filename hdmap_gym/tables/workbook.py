"""An xlsx workbook as rows of text."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from hdmap_gym.base.checks import suggest
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.tables.cell_text import Row
from hdmap_gym.tables.layout import SAMPLE, find_header

_MOST_UNZIPPED = 2_000_000_000  # bytes


def workbook_rows(path: Path, sheet: str | None) -> Iterator[Row]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_UNZIPPED:
                raise InputError("the workbook unpacks to over 2 GB; save it as CSV")
        file = io.BytesIO(path.read_bytes())  # openpyxl would judge a path by its ending
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError):
        raise InputError("the file is neither an xlsx workbook nor text") from None

    def rows_of(page: Any) -> Iterator[Row]:
        page.reset_dimensions()  # some programs write wrong ones
        return ([_cell_text(cell) for cell in row] for row in page.iter_rows(values_only=True))

    pages = {page.title: page for page in book.worksheets}
    if sheet is None:
        tables = [
            title
            for title, page in pages.items()
            if find_header(list(islice(rows_of(page), SAMPLE))) is not None
        ]
        if len(tables) > 1:
            raise InputError(f"the sheets {brief(tables)} all hold tables; choose one with --sheet")
        sheet = (tables or list(pages))[0]
    if sheet not in pages:
        raise InputError(f"--sheet: there is no sheet {brief(sheet)}; {suggest(sheet, pages)}")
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
