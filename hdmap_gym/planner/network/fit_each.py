"""Fits every site of a file that has been read once."""

from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdmap_gym.base.arrays import Floats, Mask
from hdmap_gym.base.errors import InputError, brief, explain
from hdmap_gym.kinds.clock.hours import STATE_COUNTS, WEEK_HOURS, mean_by, shapes_of, state_names
from hdmap_gym.planner.counts.reading import TrafficFile
from hdmap_gym.planner.counts.steady import steady_rates
from hdmap_gym.planner.fit import FitSettings, arrival_chance, state_rates
from hdmap_gym.planner.network.network import NEVER_UPDATED, Network, check_size, never_updated
from hdmap_gym.planner.tables.cells import Column, encoded, listed
from hdmap_gym.planner.tables.numbers import decimal_mark, parse_numbers
from hdmap_gym.planner.tables.table import distinct_titles


class FittedNetwork(NamedTuple):
    """The sites that could be fitted, and what to tell the user.

    Attributes:
        rates: Shape (sites, types): vehicles per second, over all hours.
        not_fitted: Each other site's reason, by its name.
        site_notes: Each note on single sites, with their names.
    """

    network: Network
    rates: Floats
    not_fitted: dict[str, str]
    understood: dict[str, Any]
    site_notes: dict[str, list[str]]


def fit_network(
    file: TrafficFile, settings: FitSettings, source: str, progress: Callable[[int], None]
) -> FittedNetwork:
    """Fit each site that can be, in the file named `source`. `progress` is told how many are."""
    rows, by = file.rows, settings.grouping(file.daily)
    title = " + ".join(rows.header[at] for at in rows.named_by)
    rows.drop(file.rows.sites().map(lambda name: not name.strip()), f"without a value of {title}")
    check_size(len(file.names_given))
    site_notes: dict[str, list[str]] = defaultdict(list)
    if file.calendar is None:
        flows, faults = steady_rates(rows, file.columns)
        sites, understood = file.rows.sites(), file.understood(rows, None)
        hourly = flows[:, None, :] * (1 if settings.profile is None else settings.profile)
        for site, index in np.argwhere(np.isnan(flows)).tolist():
            faults.setdefault(sites.values[site], f"--type {rows.types[index]}: has no count")
        rates = mean_by(by, hourly)
    else:
        sites = file.rows.sites()
        rates, hourly = (
            np.full((len(sites.values), hours, len(settings.types)), np.nan)
            for hours in (STATE_COUNTS[by], WEEK_HOURS)
        )
        faults, understood = _fit_one_by_one(file, settings, rates, hourly, site_notes, progress)
        for name in set(filter(str.strip, file.names_given)).difference(sites.values):
            faults[name] = "none of its rows has a readable time in the period"

    shares, qualities, costs = _figures(file, sites, settings, faults)
    names = np.array(sites.values, object)
    arrivals = arrival_chance(np.nan_to_num(rates) * settings.slot * shares[:, None])
    for site in np.flatnonzero(never_updated(arrivals, qualities)).tolist():
        useless = not (qualities[site] * shares[site]).all()
        faults.setdefault(names[site], NEVER_UPDATED if useless else "no vehicle was counted")
    not_fitted = {name: faults[name] for name in file.names_given if name in faults}
    if not (good := np.array([name not in faults for name in sites.values])).any():
        reason = Counter(not_fitted.values()).most_common(1)[0][0]
        name = next(name for name in not_fitted if not_fitted[name] == reason)
        raise InputError(f"no site could be fitted; at {title} {brief(name)}, {reason}")

    by_hour = arrival_chance(hourly[good] * settings.slot * shares[good, None])
    network = Network(
        names=pd.Index(names[good], dtype=object, name=title),
        columns=_describing_columns(file, sites, good, understood["notes"]),
        types=tuple(rows.types),
        arrivals=arrivals[good],
        qualities=qualities[good],
        costs=costs[good],
        weights=np.ones(good.sum()),
        slot_seconds=settings.slot,
        timezone=rows.options.timezone or None,
        states=None if by == "none" else tuple(state_names(by)),
        shapes=shapes_of(by_hour, arrivals[good]),
        shares=shares[good],
        currency=settings.currency,
        sources=(source,),
    )
    return FittedNetwork(network, rates[good].mean(axis=1), not_fitted, understood, site_notes)


def _figures(
    file: TrafficFile, sites: Column, settings: FitSettings, faults: dict[str, str]
) -> list[Floats]:
    """The shares, qualities and costs by site and type. A site that lacks one gains a fault."""
    table, count = file.rows.table, len(sites.values)
    figures = {
        figure: np.tile([getattr(spec, figure) for spec in settings.types], (count, 1))
        for figure in ("share", "quality", "cost")
    }
    for vehicle, figure, title in settings.by_site:
        flag = f"--type {settings.types[vehicle].name}: {figure}"
        column = table.column(table.find(title, flag))
        mark = decimal_mark(column.values, (), table.grid.separator, counts=False)
        numbers, unread = parse_numbers(column.values, file.rows.options.decimal or mark)
        by_site = pd.Series(numbers[column.codes]).groupby(sites.codes)
        low, high = by_site.min().to_numpy(), by_site.max().to_numpy()
        most, span = (np.inf, "0 or more") if figure == "cost" else (1, "from 0 to 100%")
        for row in np.flatnonzero(np.isin(column.codes, list(unread))):
            faults.setdefault(sites.text(row), f"{flag}: {unread[column.codes[row]]}")
        sound = (low == high) & (low >= 0) & (low <= most)
        for site in np.flatnonzero(~sound):
            fault = f"must be {span}, not {low[site]:g}" if low[site] == high[site] else "varies"
            fault = "is empty" if np.isnan(low[site]) else fault
            faults.setdefault(sites.values[site], f"{flag}: {title} {fault}")
        figures[figure][:, vehicle] = np.where(sound, low, 1)
    return list(figures.values())


def _fit_one_by_one(
    file: TrafficFile,
    settings: FitSettings,
    rates: Floats,
    hourly: Floats,
    site_notes: dict[str, list[str]],
    progress: Callable[[int], None],
) -> tuple[dict[str, str], dict[str, Any]]:
    """Fill in the rates and the notes. Return the sites' faults, and how the file was read."""
    sites = file.rows.sites()
    groups = np.split(
        np.argsort(sites.codes, kind="stable"), np.bincount(sites.codes).cumsum()[:-1]
    )
    faults, readings, skipped = {}, [], Counter[str]()
    for site, (name, rows) in enumerate(zip(sites.values, groups, strict=True)):
        try:
            traffic = file.traffic(rows)
            fitted = state_rates(traffic, settings)
        except InputError as error:
            faults[name] = explain(error)
            skipped["of sites that could not be fitted"] += file.rows.part(rows).count()
        else:
            rates[site], hourly[site] = fitted.rates, np.resize(fitted.hourly, hourly[site].shape)
            readings.append(traffic.understood)
            skipped.update(traffic.understood["rows_skipped"])
            for note in traffic.understood["notes"] + fitted.notes:
                site_notes[note].append(name)
        progress(site + 1)

    intervals = {one["interval_seconds"] for one in readings}
    understood = file.understood(file.rows, intervals.pop() if len(intervals) == 1 else None)
    for note in [note for note, names in site_notes.items() if len(names) == len(readings)]:
        understood["notes"].append(note)
        del site_notes[note]
    skipped = Counter(understood["rows_skipped"]) + skipped
    used = sum(one["rows_used"] for one in readings)
    return faults, understood | {"rows_used": used, "rows_skipped": dict(skipped)}


def _describing_columns(
    file: TrafficFile, sites: Column, good: Mask, notes: list[str]
) -> pd.DataFrame:
    """The columns that have one value at a site, leaving aside cells that are empty.

    One that changes at a few sites, as coordinates may between surveys, is left empty at those.
    """
    rows = np.flatnonzero(good[sites.codes] & (np.diff(file.rows.table.rows, prepend=-1) != 0))
    table, site, titles = (
        file.rows.table.take(rows),
        sites.codes[rows],
        distinct_titles(file.rows.header),
    )
    described = {}
    for at in file.rows.others() if file.calendar else range(len(titles)):
        cells, distinct = encoded(table.cells(at))
        filled = cells != distinct.index("").as_py()
        owners, cells = site[filled], cells[filled]
        codes = np.full(len(sites.values), -1)
        codes[owners] = cells
        changing = np.unique(owners[codes[owners] != cells])
        if len(changing) and 2 * len(changing) >= (np.bincount(owners) > 1).sum():
            continue
        if len(changing):
            names = listed([sites.values[code] for code in changing.tolist()], 5)
            notes.append(f"{titles[at]} has several values at {names}, and is left empty there.")
        codes[changing] = -1
        described[titles[at]] = np.array([*distinct.to_pylist(), ""], object)[codes[good]]
    return pd.DataFrame(described, pd.RangeIndex(int(good.sum())), dtype=object)
