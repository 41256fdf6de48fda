"""Many sites at once, as the arrays that a plan works on."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import MAX_PLAN_SITES
from hdmap_gym.planner.counts.cells import MISSING, find_column, fold, series_numbers

NEVER_UPDATED = "no type can ever update the map; one needs both arrival and quality above 0"


@dataclass(frozen=True, eq=False)
class Network:
    """Sites in the order in which they were given.

    Attributes:
        names: Distinct. `names.name` is the column that they came from, if any.
        columns: The user's columns that describe a site, as they were given.
        types: The names of the vehicle types.
        arrivals: Shape (sites, states, types).
        qualities, costs: Shape (sites, types).
        weights: How much each site's loss counts.
        slot_seconds, timezone: None where they are not known.
        states: The 24 hours of the day, or None for steady traffic.
    """

    names: "pd.Index[Any]"
    columns: pd.DataFrame
    types: tuple[str, ...]
    arrivals: Floats
    qualities: Floats
    costs: Floats
    weights: Floats
    slot_seconds: float | None = None
    timezone: str | None = None
    states: tuple[str, ...] | None = None

    def __len__(self) -> int:
        return len(self.names)

    def column(self, name: str, flag: str) -> "pd.Series[Any]":
        """The column of that name, whatever its case and spacing. An error begins with `flag`."""
        if self.columns.columns.empty:
            raise InputError(f"{flag}: there is no column {brief(name)}, nor any other")
        return self.columns.iloc[:, find_column(list(map(str, self.columns)), name, flag)]

    def coordinates(self) -> tuple[Floats, Floats] | None:
        """Longitudes and latitudes, NaN where a site has none; None if no site has."""
        return coordinates_in(self.columns)

    def coordinates_note(self) -> str | None:
        """What to tell the user if some sites' coordinates are given but cannot be read."""
        unread, example = unread_coordinates(self.columns)
        if not len(unread):
            return None
        return (
            f"The coordinates of {len(unread):,} of the sites cannot be read as degrees, so they "
            f"have no place on a map; the first is {brief(self.names[unread[0]])}, with {example}."
        )


def check_size(sites: int) -> None:
    if not 1 <= sites <= MAX_PLAN_SITES:
        raise InputError(f"there must be from 1 to {MAX_PLAN_SITES:,} sites, not {sites:,}")


def check_sites(network: Network, place: Callable[[int], str]) -> None:
    """Refuse the first site that no plan can take. `place` says where a site was given."""

    def refuse(bad: Mask, complaint: Callable[[int], str]) -> None:
        if bad.any():
            site = int(bad.argmax())
            raise InputError(f"{place(site)}: {complaint(site)}")

    def in_range(title: str, values: Floats, most: float) -> None:
        table = values.reshape(len(values), -1)
        bad = ~((table >= 0) & (table <= most) & np.isfinite(table))
        span = "from 0 to 1" if most == 1 else "a finite number, 0 or more"

        def complaint(site: int) -> str:
            value = table[site, bad[site].argmax()]
            return f"{title}: " + (
                "is missing" if np.isnan(value) else f"must be {span}, not {value:g}"
            )

        refuse(np.asarray(bad.any(axis=1)), complaint)

    def twice(site: int) -> str:
        first = int(np.argmax(names == names[site]))
        return f"the site {brief(names[site])} is given twice, here and in {place(first)}"

    names = network.names
    refuse(np.asarray(names.isna() | (names == "")), lambda _: f"{names.name}: is missing")
    if not names.is_unique:
        refuse(names.duplicated(), twice)
    for index, name in enumerate(network.types):
        in_range(f"{name}_arrival", network.arrivals[:, :, index], 1)
        in_range(f"{name}_quality", network.qualities[:, index], 1)
        in_range(f"{name}_cost", network.costs[:, index], np.inf)
    in_range("weight", network.weights, np.inf)
    refuse(never_updated(network.arrivals, network.qualities), lambda _: NEVER_UPDATED)


def never_updated(arrivals: Floats, qualities: Floats) -> Mask:
    """The sites at which no policy could update the map."""
    return np.asarray(~(arrivals.any(axis=1) & (qualities > 0)).any(axis=1))


# Where sites are: longitudes and latitudes, found by their headers and read as degrees.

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
