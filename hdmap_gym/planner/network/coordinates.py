"""Where sites are: longitudes and latitudes, found by their headers and read as degrees."""

import re
from typing import Any

import numpy as np
import pandas as pd

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.errors import brief
from hdmap_gym.planner.tables.cells import MISSING, fold, texts_of
from hdmap_gym.planner.tables.numbers import are_plain, plain_numbers, series_numbers

_HEADER = r"((wgs ?84|gps|site|nb|start|geo|point) )?({})( \(?(wgs ?84|deg|degrees|dd)\)?)?"
_AXES = (  # the header, the most degrees, and the letters for plus and minus
    (re.compile(_HEADER.format("longitude?|long?|lng|längengrad|longitudine")), 180, "EW"),
    (re.compile(_HEADER.format("latitude?|lat|breitengrad|latitudine")), 90, "NS"),
)
_PART = r"(\d{1,3}(?:\.\d+)?)"
_SPELLED = re.compile(
    rf"([-NSEW]?) ?{_PART} ?(?:[°º] ?(?:{_PART} ?['\N{{PRIME}}] ?"
    rf"(?:{_PART} ?(?:\"|''|\N{{DOUBLE PRIME}}) ?)?)?)?([NSEW]?)"
)


def coordinates_in(columns: pd.DataFrame) -> tuple[Floats, Floats] | None:
    """Longitudes and latitudes, NaN where a row has none; None if no row has."""
    if not (axes := _axes(columns)):
        return None
    east, north = (degrees for _, degrees in axes)
    lacking = np.isnan(east + north) | ((east == 0) & (north == 0))
    if lacking.all():
        return None
    return np.where(lacking, np.nan, east), np.where(lacking, np.nan, north)


def unread_coordinates(columns: pd.DataFrame) -> tuple[Ints, str]:
    """The rows with a coordinate that is given but is no degrees, and the first such cell."""
    faults: dict[int, str] = {}
    for cells, degrees in _axes(columns):
        rows = np.flatnonzero(np.isnan(degrees) & cells.notna().to_numpy())
        for row, cell in zip(rows.tolist(), cells.iloc[rows].tolist(), strict=True):
            if str(cell).strip().casefold() not in MISSING:
                faults.setdefault(row, cell)
    return np.array(sorted(faults), np.int64), brief(faults[min(faults)]) if faults else ""


def _axes(columns: pd.DataFrame) -> "list[tuple[pd.Series[Any], Floats]]":
    axes = []
    for header, most, letters in _AXES:
        titles = [title for title in columns if header.fullmatch(fold(str(title)))]
        if not titles:
            return []
        degrees = _degrees(columns[titles[0]], letters)
        axes.append((columns[titles[0]], np.where(abs(degrees) <= most, degrees, np.nan)))
    return axes


def _degrees(cells: "pd.Series[Any]", letters: str) -> Floats:
    if pd.api.types.is_numeric_dtype(cells):
        return series_numbers(cells)[0]
    if are_plain(plain := texts_of(cells)):
        return plain_numbers(plain)
    # No coordinate reaches a thousand, so any mark in one is a decimal mark.
    texts = cells.astype(str).str.replace(",", ".")
    degrees = series_numbers(texts, ".")[0]
    rest = np.flatnonzero(np.isnan(degrees))
    degrees[rest] = [_spelled(str(text), letters) for text in texts.iloc[rest].tolist()]
    return degrees


def _spelled(text: str, letters: str) -> float:
    """Degrees from text such as "1.52 W", or from degrees with minutes and seconds."""
    found = _SPELLED.fullmatch(text.strip().upper())
    if not found or (side := found[1] + found[5]) not in ("", "-", *letters):
        return np.nan
    degrees, minutes, seconds = (float(part or 0) for part in found.groups()[1:4])
    if max(minutes, seconds) >= 60:
        return np.nan
    sign = -1 if side in ("-", letters[1]) else 1
    return sign * (degrees + minutes / 60 + seconds / 3600)
