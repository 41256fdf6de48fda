"""A text file as rows, whatever its encoding and delimiter."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from hdmap_gym.base.errors import InputError
from hdmap_gym.base.files import detect_encoding
from hdmap_gym.tables.cell_text import Row, tidy
from hdmap_gym.tables.header import SAMPLE, find_header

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
