"""The file of sites, which `fit --each` writes and `plan` reads.

It is JSON with one list for each column, not one record for each site, so that millions load fast.
"""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import Field

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.checks import Name, Number, Value
from hdmap_gym.base.documents import Fields, Format
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.files import PathLike, detect_encoding
from hdmap_gym.base.limits import MAX_TYPES
from hdmap_gym.base.units import HOUR
from hdmap_gym.kinds.clock.hours import DAY_HOURS, STATE_COUNTS, WEEK_HOURS, Grouping, state_names
from hdmap_gym.planner.network.network import Network, check_sites, check_size
from hdmap_gym.planner.network.site_table import (
    AS_IT_COMES,
    TableFlags,
    network_of_frame,
    network_of_table,
)
from hdmap_gym.planner.network.writing import json_pieces, save_pieces
from hdmap_gym.planner.tables.table import about

SITES_FORMAT = Format(dict)  # 2 added `shape`, the week's hours, `share`, `currency`, `sources`

_NOT_SITES = "is neither a file of sites, as `fit --each` writes it, nor a table of sites"


class _StoredType(Value):
    """A share, a quality or a cost is one number for all sites, or a list with one for each."""

    name: Name
    quality: Any
    cost: Any
    arrival: Any
    shape: Any = None
    share: Any = None


class _StoredSites(Value):
    """The file's fields. Its long lists are checked later, as arrays.

    `not_fitted` is only for people to read: it says why each missing site was left out.
    """

    kind: Literal["sites"]
    slot_seconds: Annotated[Number, Field(gt=0)] | None = None
    timezone: str | None = None
    by: Grouping
    named_by: str | None = None
    currency: Name | None = None
    sources: tuple[str, ...] = ()
    not_fitted: Any = None
    names: Any
    columns: Any = None
    weight: Any = 1.0
    types: Annotated[tuple[_StoredType, ...], Field(min_length=1, max_length=MAX_TYPES)]


def load_network(
    sites: Network | pd.DataFrame | PathLike, flags: TableFlags = AS_IT_COMES
) -> Network:
    """From a file of sites, or from a table of sites in a file or a DataFrame."""
    if isinstance(sites, Network):
        return sites
    if isinstance(sites, pd.DataFrame):
        return network_of_frame(sites)
    if not isinstance(sites, str | os.PathLike):
        raise InputError(f"sites: must be a file's path or a DataFrame, not {brief(sites)}")
    network = _read(path := Path(sites).expanduser(), flags)
    return replace(network, sources=(*network.sources, path.name))


def _read(path: Path, flags: TableFlags) -> Network:
    if ending_of(path) not in (".json", ".toml", ".yaml", ".yml"):
        return network_of_table(path, flags)
    with about(path):
        if ending_of(path) != ".json":
            path.stat()  # a file that is missing is reported as that
            raise InputError(_NOT_SITES)
        fields = read_large_json(path)
        if not (isinstance(fields, dict) and "features" in fields):
            return network_from(fields)
    return network_of_table(path, flags)  # GeoJSON


def save_network(
    path: PathLike,
    network: Network,
    not_fitted: Mapping[str, str] | None = None,
    *,
    overwrite: bool = False,
) -> None:
    fields = network_fields(network) | {"not_fitted": dict(not_fitted or {})}
    save_pieces(path, json_pieces(fields), overwrite)


def network_fields(network: Network) -> Fields:
    """The network as `json_pieces` takes it, with its format's version."""

    def one_or_each(values: Floats) -> Any:
        return float(values[0]) if (values == values[0]).all() else values

    states = slice(None) if network.states else 0
    types = [
        {
            "name": name,
            "quality": one_or_each(network.qualities[:, index]),
            "cost": one_or_each(network.costs[:, index]),
            "arrival": network.arrivals[:, states, index],
        }
        | ({} if network.shapes is None else {"shape": network.shapes[..., index]})
        | ({} if network.shares is None else {"share": one_or_each(network.shares[:, index])})
        for index, name in enumerate(network.types)
    ]
    fields = {
        "kind": "sites",
        "slot_seconds": network.slot_seconds,
        "timezone": network.timezone,
        "by": network.by,
        "named_by": None if network.names.name is None else str(network.names.name),
        "currency": network.currency,
        "sources": network.sources,
        "names": _plain(pd.Series(network.names)),
        "columns": {str(title): _plain(cells) for title, cells in network.columns.items()},
        "weight": one_or_each(network.weights),
        "types": types,
    }
    return SITES_FORMAT.stamped(fields)


def network_from(fields: Any) -> Network:
    """The way back from `network_fields`."""
    if not isinstance(fields, dict) or fields.get("kind") != "sites":
        raise InputError(_NOT_SITES)
    stored = _StoredSites.model_validate(SITES_FORMAT.migrated(fields))
    count = len(stored.names) if isinstance(stored.names, list) else 0
    check_size(count)
    states, types = STATE_COUNTS[stored.by], stored.types
    shaped = any(one.shape is not None for one in types)
    if (states > 1 or shaped) and not (stored.slot_seconds and stored.slot_seconds <= HOUR):
        raise InputError("slot_seconds: must be an hour or less, as the traffic is by the hour")
    if len({one.name for one in types}) < len(types):
        raise InputError("types: two have the same name")
    if not isinstance(columns := stored.columns or {}, dict):
        raise InputError("columns: must be a table of keys and values")

    def cells(field: str, given: Any) -> "pd.Series[Any]":
        kinds = set(map(type, given)) if isinstance(given, list) else {list}
        if kinds & {list, dict} or len(given) != count:
            raise InputError(f"{field}: must be a list with a value for each of {count:,} sites")
        return pd.Series(given, dtype=object if str in kinds else None)

    def numbers(field: str, given: Any, *shape: int) -> Floats:
        try:
            values = np.array(given, float)
        except (TypeError, ValueError, OverflowError):
            values = np.empty(0)
        if values.shape not in ((), (count, *shape)):
            each = f"a list of {shape[0]} numbers" if shape else "a number"
            raise InputError(f"{field}: must have {each} for each of {count:,} sites")
        return np.broadcast_to(values, (count, *shape))

    def by_type(field: str, *shape: int) -> Floats:
        parts = [numbers(f"{one.name}_{field}", getattr(one, field), *shape) for one in types]
        return np.stack(parts, axis=-1)

    described = {title: cells(f"columns.{title}", given) for title, given in columns.items()}
    network = Network(
        names=pd.Index(cells("names", stored.names), name=stored.named_by),
        columns=pd.DataFrame(described, pd.RangeIndex(count)),
        types=tuple(one.name for one in types),
        arrivals=by_type("arrival", states) if states > 1 else by_type("arrival")[:, None, :],
        qualities=by_type("quality"),
        costs=by_type("cost"),
        weights=numbers("weight", stored.weight).copy(),
        slot_seconds=stored.slot_seconds,
        timezone=stored.timezone,
        states=tuple(state_names(stored.by)) if states > 1 else None,
        shapes=by_type("shape", _hours_in(types[0].shape, states)) if shaped else None,
        shares=by_type("share") if all(one.share is not None for one in types) else None,
        currency=stored.currency,
        sources=stored.sources,
    )
    check_sites(network, lambda site: f"entry {site + 1}")
    return network


def _hours_in(shapes: Any, states: int) -> int:
    """Whether the sites' shapes are of a day or of a week, by the first site's."""
    first = shapes[0] if isinstance(shapes, list) and shapes else None
    daily = isinstance(first, list) and len(first) == DAY_HOURS and states < WEEK_HOURS
    return DAY_HOURS if daily else WEEK_HOURS


def ending_of(path: Path) -> str:
    """Such as ".json". Notepad's extra ".txt" is passed over."""
    return Path(path.name.lower().removesuffix(".txt")).suffix


def read_large_json(path: Path) -> Any:
    """With no limit on the file's size, and none of the checks that slow `document` down."""
    data = path.read_bytes()
    try:
        return json.loads(data.decode(detect_encoding(data)).lstrip("\ufeff"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid JSON: {error}") from None


def _plain(cells: "pd.Series[Any]") -> NDArray[Any]:
    """Finite numbers and truth values as they are, a gap as NaN or None, and all else as text."""
    if cells.dtype.kind in "iub" and not cells.hasnans:
        return cells.to_numpy()
    if cells.dtype.kind in "iuf":
        values = cells.to_numpy(float, na_value=np.nan)
        return np.where(np.isfinite(values), values, np.nan)
    return np.where(cells.isna(), np.array(None), cells.astype(str).to_numpy(object))
