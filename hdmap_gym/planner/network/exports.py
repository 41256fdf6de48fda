"""A plan for other systems: sites.csv, sites.geojson and dispatch.csv."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from hdmap_gym.base.arrays import Ints
from hdmap_gym.kinds.clock.hours import DAY_HOURS, WEEKDAYS
from hdmap_gym.kinds.site.sites import Masks
from hdmap_gym.planner.network.plan import Plan
from hdmap_gym.planner.network.writing import csv_pieces, in_pieces, joined, mended
from hdmap_gym.planner.tables.cells import all_match, texts_of
from hdmap_gym.planner.tables.numbers import are_plain, plain_numbers, series_numbers

_ALL_DAY = -1
_NUMBER = r"(-?(0|[1-9]\d{0,14})([.,]\d+)*([eE][-+]?\d\d?)?)?"  # with any marks


def sites_csv(plan: Plan) -> Iterator[str]:
    return csv_pieces(plan.sites)


def sites_geojson(plan: Plan) -> Iterator[str]:
    """A point for each site, or no geometry where it has no place. Infinite figures are null."""
    named_by = "site" if plan.network.names.name is None else plan.network.names.name
    columns = {
        str(title): cells if title == named_by else _as_numbers(cells)
        for title, cells in plan.sites.items()
    }
    nowhere = np.full(len(plan), np.nan)
    axes = plan.network.coordinates() or (nowhere, nowhere)
    yield '{"type":"FeatureCollection","features":[\n'
    for part in in_pieces(len(plan), len(columns)):
        east, north = (texts_of(pd.Series(axis[part])) for axis in axes)
        point = joined('{"type":"Point","coordinates":[', east, ",", north, "]}").fill_null("null")
        fields: list[Any] = []
        for title, cells in columns.items():
            fields += [f"{',' if fields else ''}{json.dumps(title)}:", _as_json(cells.iloc[part])]
        rows = joined('{"type":"Feature","geometry":', point, ',"properties":{', *fields, "}}")
        yield ",\n" * bool(part.start) + ",\n".join(rows.to_pylist())
    yield "\n]}\n"


def _as_numbers(cells: "pd.Series[Any]") -> "pd.Series[Any]":
    """A column of text as numbers, if all its cells that are not empty are."""
    if cells.dtype.kind != "O":
        return cells
    if are_plain(texts := texts_of(cells)):
        values, fault = plain_numbers(texts), None
    elif all_match(texts, _NUMBER):
        values, fault = series_numbers(cells)
    else:
        return cells
    return cells if fault or np.isnan(values).all() else pd.Series(values)


def _as_json(cells: "pd.Series[Any]") -> Any:
    if cells.dtype.kind in "iuf":
        return texts_of(cells.where(cells.abs() < np.inf)).fill_null("null")
    if cells.dtype.kind == "b":
        return pc.utf8_lower(texts_of(cells)).fill_null("null")
    texts = mended(texts_of(cells), r'["\\\x00-\x1f]', lambda text: json.dumps(text)[1:-1])
    return joined('"', texts, '"').fill_null("null")


def dispatch_csv(plan: Plan) -> Iterator[str]:
    for part in in_pieces(len(plan), plan.from_ages[0].size):
        yield from csv_pieces(_dispatch_table(plan, part), header=not part.start)


def _dispatch_table(plan: Plan, part: slice) -> pd.DataFrame:
    """Pay that vehicle that price from the one age up to, but not at, the other.

    Ages are in minutes. If a slot's length is not known they are in slots, as the headers then say.
    """
    network, rules = plan.network.take(part), (plan.from_ages[part], plan.actions[part])
    spans = np.concatenate([_spans(*rules, index) for index in range(len(network.types))], axis=1)
    site, hour, vehicle, first, until = spans[:, np.lexsort(spans[3::-1])]
    seconds, unit = network.slot_seconds or 60, "minutes" if network.slot_seconds else "slots"
    days = pd.Series(np.array(WEEKDAYS, object)[hour // DAY_HOURS]).where(hour != _ALL_DAY)
    return pd.DataFrame(
        {
            "site": network.names.to_numpy()[site],
            **({"day": days} if network.by == "weekhour" else {}),
            "hour": np.where(hour == _ALL_DAY, np.nan, hour % DAY_HOURS),
            "vehicle": np.array(network.types, object)[vehicle],
            f"from_age_{unit}": first * seconds / 60,
            f"until_age_{unit}": np.where(until > 0, until * seconds / 60, np.nan),
            "price": network.costs[site, vehicle],
            "max_paid_per_slot": 1,
            "slot_seconds": network.slot_seconds or np.nan,
            "timezone": network.timezone or "local",
        }
    )


def _spans(ages: Ints, actions: Masks, vehicle: int) -> Any:
    """Rows of site, state, vehicle, first age, and the age at which paying stops or else 0."""
    all_day = ((ages == ages[:, :1]) & (actions == actions[:, :1])).all(axis=(1, 2))
    listed = ages > 0
    listed[all_day, 1:] = False
    site, hour, _ = np.nonzero(listed)
    first, paid = ages[listed], (actions[listed] >> vehicle & 1).astype(bool)
    policy = site * ages.shape[1] + hour
    paid_before = np.append(False, paid[:-1] & (policy[1:] == policy[:-1]))
    changes = np.flatnonzero(paid != paid_before)
    stops = np.append(first[changes[1:]] * ~paid[changes[1:]], 0)[: len(changes)]
    starts = changes[paid[changes]]
    hours = np.where(all_day[site[starts]], _ALL_DAY, hour[starts])
    vehicles = np.full(len(starts), vehicle)
    return np.stack([site[starts], hours, vehicles, first[starts], stops[paid[changes]]])
