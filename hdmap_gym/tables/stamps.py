"""Cuts a time stamp, in any of its usual spellings, into its date and its time of day."""

import datetime
import re
from collections.abc import Iterable
from itertools import repeat
from operator import add, itemgetter
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hdmap_gym.base.durations import DAY, HOUR
from hdmap_gym.base.errors import InputError
from hdmap_gym.tables.dates import EPOCH, EXCEL_EPOCH

_CLOCK_WITHOUT_COLON = re.compile(
    r"(.*\d)(?:T|,?\s+)(\d{1,2}(?:[.h]\d\d(?:\.\d\d)?|h|\s?[ap]m)|\d{6}Z?)", re.I
)
# A fraction of a second; or the year, or the whole date, where it comes last.
_AFTER_CLOCK = re.compile(r"(?<=:\d\d)[.,]\d+| \d{4}$|,? \d+[-/.]\d+[-/.]\d+$")
_NO_DIGITS = str.maketrans("123456789", "0" * 9)
_MONTH_DAY = r"(?:0[1-9]|1[0-2])(?:[0-2]\d|3[01])"
# As Unix times, the two forms of ten digits would be in 2033 or later.
_COMPACT = (
    re.compile(r"((?:19|20)\d{6})[ T_-]?(\d{4}|\d{6})Z?"),
    re.compile(rf"((?:199|20[0-4])\d{_MONTH_DAY})[ T_-]?([01]\d|2[0-4])"),
    re.compile(rf"([2-6]\d{_MONTH_DAY})((?:[01]\d|2[0-4])[0-5]\d)"),
    re.compile(r"(\d{6}|\d{8})[ T_](\d{4})"),
)


def split_stamps(texts: NDArray[Any]) -> NDArray[Any]:
    """Shape (3, texts): the date, the time of day, and the fraction of a second.

    Texts that differ only in their digits are cut at the same places, so all in one go.
    """
    shapes = "\0".join(texts.tolist()).translate(_NO_DIGITS).split("\0")
    if len(shapes) != len(texts):
        raise InputError("a column of times holds the character NUL")
    codes, distinct = pd.factorize(np.array(shapes, object))
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    pieces = np.empty((3, len(texts)), object)
    for shape, rows in zip(distinct, groups, strict=True):
        alike = texts[rows].tolist()
        if ":" in shape:
            found = _split_at_colon(shape, alike)
        else:
            found = tuple(zip(*map(_split_without_colon, alike), strict=True))
        for piece, values in zip(pieces, found, strict=True):
            piece[rows] = np.fromiter(values, object, len(rows))
    return pieces


def _split_at_colon(shape: str, texts: list[str]) -> tuple[Iterable[str], ...]:
    def cut(first: int, last: int | None = None) -> Iterable[str]:
        return map(itemgetter(slice(first, last)), texts)

    colon, nothing = shape.index(":"), repeat("")
    if re.fullmatch(r"\d\d?[-/]?[a-zA-Z]{3}[-/]?\d+", shape[:colon]):  # 13MAY2024:08:00:00
        return cut(0, colon), cut(colon + 1), nothing
    start = colon - 2 if shape[colon - 2 : colon].isdigit() else max(colon - 1, 0)
    found = _AFTER_CLOCK.search(shape, start) if len(shape) - start > 8 else None
    if not found:
        return cut(0, start), cut(start), nothing
    clocks = map(add, cut(start, found.start()), cut(found.end()))
    if found[0][0] in ".," and found[0][1] != " ":
        fractions = map(str.rstrip, cut(found.start() + 1, found.end()), repeat("0"))
        return cut(0, start), clocks, fractions
    return map(add, cut(0, start), cut(*found.span())), clocks, nothing


def _split_without_colon(text: str) -> tuple[str, str, str]:
    unix = text[:2] < "19" and text.isdigit() and len(text) in (10, 13)
    for pattern in () if unix else (*_COMPACT, _CLOCK_WITHOUT_COLON):
        if found := pattern.fullmatch(text):
            digits = re.fullmatch(r"(\d\d)(\d\d)?(\d\d)?Z?", found[2])
            return found[1], ":".join(digits.groups("00")) if digits else found[2], ""
    if found := re.fullmatch(r"(\d{10})(\d{3})?(?:\.(\d*))?", text):  # Unix time
        days, seconds = divmod(int(found[1]), DAY)
        return _iso(days), _hms(seconds) + "Z", (found[2] or found[3] or "").rstrip("0")
    if re.fullmatch(r"[2-6]\d{4}([.,]\d+)", text):  # Excel's days
        days, seconds = divmod(round((float(text.replace(",", ".")) - EXCEL_EPOCH) * DAY), DAY)
        return _iso(days), _hms(seconds), ""
    return text, "", ""


def _iso(days: int) -> str:
    return datetime.date.fromordinal(EPOCH + days).isoformat()


def _hms(seconds: int) -> str:
    return f"{seconds // HOUR}:{seconds // 60 % 60:02}:{seconds % 60:02}"
