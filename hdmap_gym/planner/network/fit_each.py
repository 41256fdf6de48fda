"""Fits every site of a file that has been read once."""

from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.errors import InputError, brief, explain
from hdmap_gym.kinds.clock.hours import STATE_COUNTS, WEEK_HOURS, shapes_of, state_names
from hdmap_gym.planner.counts.cells import Column, distinct_titles, listed
from hdmap_gym.planner.counts.reading import TrafficFile
from hdmap_gym.planner.fit import FitSettings, mean_by, state_rates
from hdmap_gym.planner.network.network import NEVER_UPDATED, Network, check_size, never_updated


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
    file: TrafficFile, settings: FitSettings, progress: Callable[[int], None] | None = None
) -> FittedNetwork:
    """Fit each site that can be. `progress` is told how many sites are done."""
    rows, sites, by = file.rows, file.sites, settings.grouping(file.daily)
    assert sites is not None
    title = " + ".join(rows.header[at] for at in file.named_by)
    rows.drop(sites.map(lambda name: not name.strip(), bool), f"without a value of {title}")
    present = np.unique(sites.codes[rows.keep]).astype(np.int64)
    check_size(len(present))
    site_notes: dict[str, list[str]] = defaultdict(list)
    if file.times is None:
        flows, faults = file.steady_rates()
        hourly = flows[:, None, :] * (1 if settings.profile is None else settings.profile)
        rates = mean_by(by, hourly)
        for site, index in np.argwhere(np.isnan(flows[present]))[::-1].tolist():
            faults.setdefault(present[site], f"--type {settings.types[index].name}: has no count")
        understood = file.understood(rows, None)
    else:
        rates, hourly = (
            np.full((len(sites.values), hours, len(settings.types)), np.nan)
            for hours in (STATE_COUNTS[by], WEEK_HOURS)
        )
        faults, understood = _fit_one_by_one(file, settings, rates, hourly, site_notes, progress)
        for site in np.setdiff1d(file.sites_given, present).tolist():
            if sites.values[site].strip():
                faults[site] = "none of its rows has a readable time"

    qualities = np.array([spec.quality for spec in settings.types])
    arrivals = settings.chances(np.nan_to_num(rates[present]))
    for site in present[never_updated(arrivals, qualities)].tolist():
        faults.setdefault(site, "no vehicle was counted" if qualities.all() else NEVER_UPDATED)
    good = ~np.isin(present, list(faults))
    not_fitted = {sites.values[site]: faults[site] for site in sorted(faults)}
    if not good.any():
        reason = Counter(not_fitted.values()).most_common(1)[0][0]
        name = next(name for name in not_fitted if not_fitted[name] == reason)
        raise InputError(f"no site could be fitted; at {title} {brief(name)}, {reason}")

    fitted, shape = present[good], (int(good.sum()), len(settings.types))
    network = Network(
        names=pd.Index(np.array(sites.values, object)[fitted], dtype=object, name=title),
        columns=_describing_columns(file, sites, fitted, understood["notes"]),
        types=tuple(spec.name for spec in settings.types),
        arrivals=arrivals[good],
        qualities=np.broadcast_to(qualities, shape),
        costs=np.broadcast_to([spec.cost for spec in settings.types], shape),
        weights=np.ones(len(fitted)),
        slot_seconds=settings.slot,
        timezone=rows.options.timezone or None,
        states=None if by == "none" else tuple(state_names(by)),
        shapes=shapes_of(settings.chances(hourly[fitted]), arrivals[good]),
    )
    return FittedNetwork(network, rates[fitted].mean(axis=1), not_fitted, understood, site_notes)


def _fit_one_by_one(
    file: TrafficFile,
    settings: FitSettings,
    rates: Floats,
    hourly: Floats,
    site_notes: dict[str, list[str]],
    progress: Callable[[int], None] | None,
) -> tuple[dict[int, str], dict[str, Any]]:
    """Fill in the rates and the notes. Return the sites' faults, and how the file was read."""
    assert file.sites is not None
    codes, kept = file.sites.codes, np.flatnonzero(file.rows.keep)
    kept = kept[np.argsort(codes[kept], kind="stable")]
    faults, readings = {}, []
    for done, rows in enumerate(np.split(kept, np.flatnonzero(np.diff(codes[kept])) + 1), 1):
        site = int(codes[rows[0]])
        try:
            traffic = file.traffic(rows)
            fitted = state_rates(traffic, settings)
        except InputError as error:
            faults[site] = explain(error)
        else:
            rates[site], hourly[site] = fitted.rates, np.resize(fitted.hourly, hourly[site].shape)
            readings.append(traffic.understood)
            for note in traffic.understood["notes"] + fitted.notes:
                site_notes[note].append(file.sites.values[site])
        if progress:
            progress(done)

    intervals = {one["interval_seconds"] for one in readings}
    understood = file.understood(file.rows, intervals.pop() if len(intervals) == 1 else None)
    skipped = Counter(understood["rows_skipped"])
    for one in readings:
        skipped.update(one["rows_skipped"])
    skipped["of sites that could not be fitted"] = int(np.isin(codes[kept], list(faults)).sum())
    for note in [note for note, names in site_notes.items() if len(names) == len(readings)]:
        understood["notes"].append(note)
        del site_notes[note]
    used = sum(one["rows_used"] for one in readings)
    return faults, understood | {"rows_used": used, "rows_skipped": dict(+skipped)}


def _describing_columns(
    file: TrafficFile, sites: Column, fitted: Ints, notes: list[str]
) -> pd.DataFrame:
    """The columns that have one value at a site, leaving aside cells that are empty.

    One that changes at a few sites, as coordinates may between surveys, is left empty at those.
    """
    rows = np.flatnonzero(file.rows.keep & np.isin(sites.codes, fitted))
    site, titles = sites.codes[rows], distinct_titles(file.rows.header)
    columns = dict(enumerate(file.rows.table.columns)) if file.times is None else file.rows.others()
    described = {}
    for index, column in columns.items():
        assert column is not None
        filled = column.map(bool, bool)[rows]
        owners, cells = site[filled], column.codes[rows[filled]]
        codes = np.full(len(sites.values), -1)
        codes[owners] = cells
        changing = np.unique(owners[codes[owners] != cells])
        if len(changing) and 2 * len(changing) >= (np.bincount(owners) > 1).sum():
            continue
        if len(changing):
            names = listed([sites.values[code] for code in changing.tolist()], 5)
            notes.append(f"{titles[index]} has several values at {names}, and is left empty there.")
        codes[changing] = -1
        described[titles[index]] = np.array([*column.values, ""], object)[codes[fitted]]
    return pd.DataFrame(described, pd.RangeIndex(len(fitted)), dtype=object)
