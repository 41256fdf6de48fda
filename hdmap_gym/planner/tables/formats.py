"""A file as a grid of text, whether it is delimited text, a workbook, Parquet or GeoJSON."""

import csv
import datetime
import io
import json
import re
import zipfile
import zlib
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from hdmap_gym.base.checks import one_of
from hdmap_gym.base.errors import InputError, explain
from hdmap_gym.base.files import detect_encoding
from hdmap_gym.base.limits import MAX_TABLE_CELLS
from hdmap_gym.planner.tables.cells import TEXT

_ZIP, _OLD_OFFICE, _PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"  # how such files begin
_MOST_COLUMNS = 10_000
_MOST_UNZIPPED = 2_000_000_000  # bytes
_LONGEST_ROW = 1 << 24  # bytes
_HEAD = 20_000  # characters from which the separator is told
_OTHER_ENCODING = "name its encoding, as in --encoding cp932 or --encoding cp1251"
# A last 0 keeps a typed 1.234 from passing for a thousand and more.
_THREE_DECIMALS = r"^(-?\d{1,3}\.\d{3})$"


class Grid(NamedTuple):
    """All of a file's cells, by column. A format that names its columns has the names as row 0."""

    columns: list[Any]  # Arrow arrays of `TEXT`
    named: bool = False
    separator: str | None = None
    encoding: str | None = None


def read_grids(path: Path, sheet: str | None, encoding: str | None) -> dict[str, Grid]:
    """A workbook's sheets by their names, or another file's one grid. Its ending does not count."""
    with path.open("rb") as file:
        start = file.read(4)
    if start in (_ZIP, _OLD_OFFICE):
        return _workbook(path, sheet)
    if start == _PARQUET:
        return {"": _parquet(path)}
    data, encoding = _as_utf8(path.read_bytes(), encoding)
    is_json = re.match(rb'\s*(\[\s*)?\{\s*"', data) or b'"FeatureCollection"' in data[:1000]
    grid = _geojson(data) if is_json else _delimited(data)
    return {"": grid._replace(encoding=encoding)}


def _by_column(rows: Iterable[Sequence[str]]) -> list[Any]:
    columns = list(islice(zip_longest(*rows, fillvalue=""), _MOST_COLUMNS + 1))
    _check_width(len(columns))
    return [pa.chunked_array([column], TEXT) for column in columns]


def _check_width(columns: int) -> None:
    if columns > _MOST_COLUMNS:
        raise InputError(f"the table has over {_MOST_COLUMNS:,} columns")


def _as_utf8(data: bytes, encoding: str | None) -> tuple[bytes, str]:
    """The text in UTF-8 with plain newlines, and the encoding that it had."""
    used = encoding or ("ascii" if data.isascii() else detect_encoding(data))
    try:
        if encoding or used != "ascii":  # which is UTF-8 already, and slow to copy if large
            data = data.decode(used).lstrip("\ufeff").encode()
    except LookupError:
        raise InputError(f"--encoding: {used!r} is no name such as cp932 or utf-16-le") from None
    except UnicodeError:
        tried = encoding or "UTF-8, UTF-16 or Windows-1252"
        raise InputError(f"the file is not text in {tried}; {_OTHER_ENCODING}") from None
    if b"\0" in data[:_HEAD]:
        raise InputError(
            f"the file has the character NUL; if it is a table in text, {_OTHER_ENCODING}"
        )
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data, used


def _delimited(data: bytes) -> Grid:
    from clevercsv import Detector

    head = data[:_HEAD].decode(errors="ignore")
    dialect = Detector().detect(head[: _HEAD // 2], delimiters=list(",;\t|"))
    separator = (dialect and dialect.delimiter) or ","
    widths = Counter(len(row) for row in _split(head, separator, strict=False) if row)
    _check_width(width := max(widths, key=lambda one: one * widths[one], default=1))

    # Arrow takes rows of one width. It hands over the others, such as titles, to be put back.
    names, others, has_quotes = list(map(str, range(width))), {}, b'"' in data

    def set_aside(row: Any) -> str:
        others[row.number - 1] = row.text
        return "skip"

    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data or b"\n"),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=_LONGEST_ROW, column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=has_quotes,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, TEXT), check_utf8=False),
        )
    except pa.ArrowInvalid:
        raise InputError("a row is over 16 MB long, or a quote is not closed") from None
    height = len(table) + len(others)
    if has_quotes and height < data.count(b"\n") + (not data.endswith(b"\n")):
        deque(_split(data.decode(), separator), 0)  # an open quote must not swallow rows unseen
    if not others:
        return Grid(table.columns, separator=separator)
    odd = _by_column(next(_split(text, separator, strict=False), [""]) for text in others.values())
    places = np.array(list(others)) - np.arange(len(others))
    order = np.insert(np.arange(len(table)), places, np.arange(len(table), height))
    ragged = pa.table(odd, list(map(str, range(len(odd)))))
    table = pa.concat_tables([table, ragged], promote_options="default").take(order)
    return Grid([column.fill_null("") for column in table.columns], separator=separator)


def _split(text: str, separator: str, strict: bool = True) -> Iterator[list[str]]:
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_ROW))
    rows = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for row in rows:
            yield row
            line = rows.line_num + 1
    except csv.Error:
        raise InputError(f"line {line}: a quote is not closed, or text follows one") from None


def _parquet(path: Path) -> Grid:
    from pyarrow.parquet import ParquetFile

    try:
        table = ParquetFile(path).read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"the Parquet file is damaged ({explain(error)[:100]})") from None
    _check_width(table.num_columns)
    columns = []
    for name, column in zip(table.column_names, table.columns, strict=True):
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):  # lists and bytes are no text
            texts = column.cast(TEXT).fill_null("")
            if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
                texts = pc.replace_substring_regex(texts, _THREE_DECIMALS, r"\10")
            columns.append(pa.chunked_array([[name], *texts.chunks], TEXT))
    return Grid(columns, named=True)


def _geojson(data: bytes) -> Grid:
    """A row for each feature: its properties, and the longitude and latitude of its middle."""
    try:
        document = json.loads(data)
        features = [document] if document["type"] == "Feature" else document["features"]
        records = [dict(feature.get("properties") or {}) for feature in features]
        for record, feature in zip(records, features, strict=True):
            for name, degrees in zip(("longitude", "latitude"), _middle(feature), strict=False):
                record.setdefault(name, degrees)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"not valid JSON: {error}") from None
    except (AttributeError, LookupError, TypeError, ValueError):
        raise InputError("the file is JSON, but not GeoJSON with a list of features") from None
    names = list(dict.fromkeys(name for record in records for name in record))
    rows = ([_cell_text(record.get(name)) for name in names] for record in records)
    return Grid(_by_column([names, *rows]), named=True)


def _middle(feature: dict[str, Any]) -> list[float]:
    """The point halfway along a line, or the mean of any other shape's points."""
    geometry = feature.get("geometry") or {}
    if not (lines := geometry.get("coordinates")):
        return []
    while not isinstance(lines[0], list) or not isinstance(lines[0][0], list):
        lines = [lines]
    while isinstance(lines[0][0][0], list):
        lines = [ring for polygon in lines for ring in polygon]
    points = np.array([point[:2] for line in lines for point in line], float)
    if "LineString" not in geometry["type"]:
        return list(np.unique(points, axis=0).mean(axis=0).round(8).tolist())
    # A degree of longitude shrinks towards the poles, and no road joins one line to the next.
    steps = np.hypot(*(np.diff(points, axis=0) * [np.cos(np.radians(points[0, 1])), 1]).T)
    steps[np.cumsum([len(line) for line in lines])[:-1] - 1] = 0
    along = np.append(0, steps.cumsum())
    return [round(float(np.interp(along[-1] / 2, along, axis)), 8) for axis in points.T]


def _workbook(path: Path, sheet: str | None) -> dict[str, Grid]:
    """The named sheet, or else all that are shown."""
    import python_calamine as calamine

    damage = calamine.CalamineError, zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError
    try:
        _refuse_huge(path)
        with path.open("rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)  # a path is judged by its ending
        sheets = [
            one for one in book.sheets_metadata if one.typ == calamine.SheetTypeEnum.WorkSheet
        ]
        shown = [one for one in sheets if one.visible == calamine.SheetVisibleEnum.Visible]
        names = [one.name for one in shown or sheets]
        if sheet is not None:
            names = [one_of("--sheet", sheet, (one.name for one in sheets))]
        return {name: _sheet(book.get_sheet_by_name(name)) for name in names}
    except calamine.PasswordError:
        raise InputError("the workbook has a password; save it without one") from None
    except BaseException as error:
        # A panic in Rust arrives as a class that cannot be imported.
        if not isinstance(error, damage) and type(error).__name__ != "PanicException":
            raise
        raise InputError(
            "the file is damaged, is not a workbook, or has a sheet of over 100 million cells "
            f"({explain(error)[:100]})"
        ) from None


def _refuse_huge(path: Path) -> None:
    """Refuse what would not fit in memory: a sheet is held whole, to its last row and column."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MOST_UNZIPPED:
            raise InputError("the workbook unpacks to over 2 GB; save it as CSV")
        if any(member.flag_bits & 1 for member in archive.infolist()):
            raise InputError("the file has a password; save it without one")
        for name in (name for name in archive.namelist() if "worksheets/" in name):
            filled = re.findall(rb' r="([A-Z]{1,3})(\d{1,7})"[^>/]*>', archive.read(name))
            height = int(filled[-1][1]) if filled else 0
            last = max({cell[0].rjust(3, b"@") for cell in filled}, default=b"@@@")
            width = int((np.frombuffer(last, np.uint8) - 64) @ [26**2, 26, 1])
            if height * width > MAX_TABLE_CELLS:
                raise InputError(
                    f"a sheet has cells as far as row {height:,} and column {width:,}; clear those "
                    "outside the table, or save it as CSV"
                )


def _sheet(page: Any) -> Grid:
    rows = page.to_python(skip_empty_area=False)
    # A date or a label that is merged down over several rows holds for each. A number may not.
    for (top, left), (bottom, _) in page.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1]:
            if left < len(row) and not isinstance(rows[top][left], int | float):
                row[left] = rows[top][left]
    margin = page.start[1] if page.start else 0
    return Grid(_by_column(list(map(_cell_text, row[margin:])) for row in rows))


def _cell_text(cell: Any) -> str:
    """A typed cell as text that can be read in one way only."""
    if isinstance(cell, float):
        return (
            str(int(cell)) if cell.is_integer() else re.sub(_THREE_DECIMALS, r"\g<0>0", str(cell))
        )
    if isinstance(cell, datetime.datetime) and cell.year < datetime.MAXYEAR:
        # Sums of fractions of a day miss the time that was meant by some milliseconds.
        text = (cell + datetime.timedelta(milliseconds=20)).isoformat(" ", "milliseconds")
        return text[:-2].removesuffix(".0")
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds(), 1), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:04.1f}".removesuffix(".0")
    return "" if cell is None else str(cell)
