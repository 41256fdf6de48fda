"""A plan for other systems: sites.csv, sites.geojson and dispatch.csv."""

from typing import Any

import numpy as np
import pandas as pd

from hdmap_gym.base.escaping import for_spreadsheet
from hdmap_gym.kinds.clock.hours import DAY_HOURS, WEEKDAYS
from hdmap_gym.planner.network.plan import Plan

_ALL_DAY = -1


def sites_csv(plan: Plan) -> str:
    return _csv(plan.sites)


def sites_geojson(plan: Plan) -> str:
    """A point for each site, or no geometry where it has no place. Infinite figures are null."""
    table = plan.sites.set_axis(list(map(str, plan.sites.columns)), axis=1)
    options: Any = {"date_format": "iso", "default_handler": str, "double_precision": 15}
    rows = table.to_json(orient="records", lines=True, **options).splitlines()
    nowhere = np.full(len(plan), np.nan)
    longitudes, latitudes = plan.network.coordinates() or (nowhere, nowhere)
    points = (
        f'{{"type":"Point","coordinates":[{east},{north}]}}' if east == east else "null"
        for east, north in zip(longitudes.tolist(), latitudes.tolist(), strict=True)
    )
    features = ",\n".join(
        f'{{"type":"Feature","geometry":{point},"properties":{row}}}'
        for point, row in zip(points, rows, strict=True)
    )
    return f'{{"type":"FeatureCollection","features":[\n{features}\n]}}\n'


def dispatch_csv(plan: Plan) -> str:
    return _csv(dispatch_table(plan))


def dispatch_table(plan: Plan) -> pd.DataFrame:
    """Pay that vehicle that price from the one age up to, but not at, the other.

    Ages are in minutes. If a slot's length is not known they are in slots, as the headers then say.
    """
    network = plan.network
    spans = np.concatenate([_spans(plan, index) for index in range(len(network.types))], axis=1)
    site, hour, vehicle, first, until = spans[:, np.lexsort(spans[3::-1])]
    seconds, unit = network.slot_seconds or 60, "minutes" if network.slot_seconds else "slots"

    def ages(slots: Any) -> Any:
        values = pd.Series(slots * seconds / 60).where(slots > 0)
        return values.astype("Int64") if seconds % 60 == 0 else values

    days = pd.Series(np.array(WEEKDAYS, object)[hour // DAY_HOURS]).where(hour != _ALL_DAY)
    return pd.DataFrame(
        {
            "site": network.names.to_numpy()[site],
            **({"day": days} if network.by == "weekhour" else {}),
            "hour": pd.Series(hour % DAY_HOURS, dtype="Int64").where(hour != _ALL_DAY),
            "vehicle": np.array(network.types, object)[vehicle],
            f"from_age_{unit}": ages(first),
            f"until_age_{unit}": ages(until),
            "price": network.costs[site, vehicle],
        }
    )


def _spans(plan: Plan, vehicle: int) -> Any:
    """Rows of site, state, vehicle, first age, and the age at which paying stops or else 0."""
    ages, actions = plan.from_ages, plan.actions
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


def _csv(table: pd.DataFrame) -> str:
    """CSV in which no text can run as a spreadsheet's formula."""
    columns = []
    for _, cells in table.items():
        if cells.dtype.kind == "O":
            codes, distinct = pd.factorize(cells.astype(str).where(cells.notna()))
            cells = pd.Series(np.array([*map(for_spreadsheet, distinct), ""], object)[codes])
        columns.append(cells)
    header = [for_spreadsheet(str(title)) for title in table.columns]
    return pd.concat(columns, axis=1).to_csv(index=False, header=header, lineterminator="\n")
