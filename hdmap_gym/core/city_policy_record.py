"""What a city's policy is made of: checks on its tables, and the fields of its file."""

import base64
import math
import zlib
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field

from hdmap_gym.base.arrays import Ints
from hdmap_gym.base.checks import Value
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.formats import Format
from hdmap_gym.base.limits import (
    MAX_AGE,
    MAX_CITY_SITES,
    MAX_FILE_BYTES,
    MAX_LISTED_TYPES,
    check_table_size,
)
from hdmap_gym.core.city import City

CITY_POLICY_FORMAT = Format()

Form = Literal["table", "site-chances", "flat-chances", "index", "uniform", "function"]
Tables = Mapping[str, NDArray[Any]]


class Layout(Value):
    """All that a policy must know of its city. A cap that never binds is the number of sites."""

    sites: Annotated[int, Field(ge=1, le=MAX_CITY_SITES)]
    types: Annotated[int, Field(ge=1, le=MAX_LISTED_TYPES)]
    cap: Annotated[int, Field(ge=1)]
    max_age: Annotated[int, Field(ge=2, le=MAX_AGE)]

    @classmethod
    def of(cls, city: City) -> Self:
        sites = len(city.sites)
        return cls(sites=sites, types=city.types, cap=min(city.cap, sites), max_age=city.max_age)

    def checked_ages(self, given: ArrayLike) -> Ints:
        """Ages of shape (..., sites), stopped at `max_age`."""
        ages = _numbers("ages", given)
        if ages.shape[-1:] != (self.sites,):
            raise InputError(
                f"ages: must be one for each of {self.sites} sites, not {brief(given)}"
            )
        if not (np.isfinite(ages) & (ages >= 1) & (ages == ages.round())).all():
            raise InputError(f"ages: must be whole numbers, 1 or more, not {brief(given)}")
        return np.asarray(np.minimum(ages.astype(float), self.max_age), np.int64)

    def checked_actions(self, given: ArrayLike, shape: tuple[int, ...]) -> Ints:
        actions = _shaped("actions", given, shape)
        most = (1 << self.types) - 1
        if not ((actions >= 0) & (actions <= most) & (actions == actions.round())).all():
            raise InputError(f"actions: must be whole numbers from 0 to {most}")
        return actions.astype(np.int64)

    def __str__(self) -> str:
        return f"{self.sites} sites with {self.types} types, cap {self.cap}, max_age {self.max_age}"


def checked_tables(layout: Layout, form: Form, given: Mapping[str, ArrayLike]) -> Tables:
    """A form's tables as read-only copies, with masks in as few bytes as hold them."""

    def table(name: str) -> NDArray[Any]:
        if name not in given:
            raise InputError(f"tables: a policy of the form {form!r} needs {name!r}")
        return _numbers(name, given[name])

    def masks(name: str, shape: tuple[int, ...]) -> NDArray[Any]:
        smallest = np.min_scalar_type((1 << layout.types) - 1)
        return layout.checked_actions(table(name), shape).astype(smallest)

    sites, states = layout.sites, layout.max_age ** min(layout.sites, 64)
    tables: dict[str, NDArray[Any]] = {}
    if form == "function":
        raise InputError("form: a function cannot be read from a file")
    if form == "table":
        tables["actions"] = masks("actions", (states, sites))
    elif form == "site-chances":
        tables["chances"] = _chances(table("chances"), (states, sites, 1 << layout.types))
    elif form == "flat-chances":
        count = max(table("options").size // sites, 1)
        tables["options"] = masks("options", (count, sites))
        tables["chances"] = _chances(table("chances"), (states, count))
    elif form == "index":
        shape = (sites, max(table("priorities").size // sites, 1))
        tables["priorities"] = _shaped("priorities", table("priorities"), shape).astype(float)
        if np.isnan(tables["priorities"]).any():
            raise InputError("priorities: must be numbers, not nan")
        tables["actions"] = masks("actions", shape)
    for kept in tables.values():
        kept.flags.writeable = False
    return tables


class PackedTable(Value):
    """An array's bytes, little-endian and row by row, through zlib and then Base64."""

    dtype: Literal["uint8", "uint16", "float32", "float64"]
    shape: tuple[Annotated[int, Field(ge=1)], ...]
    data: str

    @classmethod
    def of(cls, table: NDArray[Any]) -> Self:
        packed = zlib.compress(table.astype(table.dtype.newbyteorder("<")).tobytes())
        data = base64.b64encode(packed).decode()
        return cls.model_validate({"dtype": table.dtype.name, "shape": table.shape, "data": data})

    def unpacked(self, name: str) -> NDArray[Any]:
        cells, dtype = math.prod(self.shape), np.dtype(self.dtype).newbyteorder("<")
        check_table_size(f"tables.{name}", cells)
        try:
            reader = zlib.decompressobj()
            raw = reader.decompress(base64.b64decode(self.data), cells * dtype.itemsize + 1)
            if reader.eof:  # only then has its checksum been read
                return np.frombuffer(raw, dtype).reshape(self.shape)
        except (ValueError, zlib.error):
            pass
        raise InputError(f"tables.{name}: its data is damaged")


class CityPolicyRecord(Value):
    city: Layout
    form: Form
    tables: dict[str, PackedTable]

    @classmethod
    def packing(cls, layout: Layout, form: Form, tables: Tables) -> Self:
        packed = {name: PackedTable.of(table) for name, table in tables.items()}
        if sum(len(table.data) + 1000 for table in packed.values()) > MAX_FILE_BYTES:
            advice = "; save its `most_likely()` instead" if "chances" in tables else ""
            raise InputError(
                f"policy: its file would be over the limit of {MAX_FILE_BYTES // 10**6} MB{advice}"
            )
        return cls(city=layout, form=form, tables=packed)

    def unpacked(self) -> Tables:
        return {name: table.unpacked(name) for name, table in self.tables.items()}


def _numbers(field: str, given: ArrayLike) -> NDArray[Any]:
    try:
        values = np.asarray(given)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "iuf":
        raise InputError(f"{field}: must be an array of numbers, not {brief(given)}")
    return values


def _shaped(field: str, given: ArrayLike, shape: tuple[int, ...]) -> NDArray[Any]:
    values = _numbers(field, given)
    if values.shape != shape:
        raise InputError(f"{field}: must have shape {brief(shape)}, not {values.shape}")
    return values


def _chances(given: ArrayLike, shape: tuple[int, ...]) -> NDArray[Any]:
    """Float32 is kept, to halve the memory. Rows sum only roughly to 1, so callers scale them."""
    chances = _shaped("chances", given, shape)
    chances = chances.astype(np.float32 if chances.dtype == np.float32 else float)
    if not (chances.min() >= 0 and abs(chances.sum(axis=-1) - 1).max() <= 1e-4):
        raise InputError("chances: each row must be at least 0 and sum to 1")
    return chances
