"""Zeros that are more likely a counter that was not counting than a road with no traffic."""

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.durations import DAY, HOUR, duration_text
from hdmap_gym.tables.row_times import RowTimes
from hdmap_gym.traffic.observed_traffic import hours_text

OUTAGE_VEHICLES = 30  # a time in which this many were due, and none came, is no lull
_SHORTEST_SPELL = 3 * HOUR


def false_zeros(
    name: str, times: RowTimes, starts: Ints, counts: Floats, series: Ints, interval: int
) -> tuple[Mask, list[str]]:
    """Which of one type's rows hold such zeros, and what to say of them. No count may be NaN."""
    found, hours = np.zeros(len(counts), bool), starts // HOUR % 24
    if not counts.any():
        return found, []
    spells = []
    order = np.lexsort((starts, series))
    for rows in np.split(order, np.flatnonzero(np.diff(series[order])) + 1):
        for spell, due in _spells(hours[rows], counts[rows], interval):
            found[rows[spell]] = True
            spells.append((due, starts[rows[spell][0]], starts[rows[spell][-1]] + interval))
    remarks = []
    if spells:
        due, first, last = max(spells)
        more = f", and in {len(spells) - 1:,} more such spells" if len(spells) > 1 else ""
        where = " in one of the series that are added up" if series.min() < series.max() else ""
        remarks.append(
            f"{name} is 0{where} for {duration_text(last - first)}, from {times.text(first)} to "
            f"{times.text(last)}, when about {due:,.0f} vehicles were due{more}"
        )
    if interval <= HOUR:
        due_by_hour = np.bincount(hours, minlength=24) * counts.mean()
        dead = (np.bincount(hours, counts, 24) == 0) & (due_by_hour >= OUTAGE_VEHICLES)
        if dead.any():
            found |= dead[hours]
            remarks.append(f"{name} is always 0 {hours_text(dead)}")
    return found, remarks


def _spells(hours: Ints, counts: Floats, interval: int) -> list[tuple[slice, float]]:
    """The long runs of zeros in one series, each with the vehicles that its hours usually have."""
    edges = np.flatnonzero(np.diff(counts == 0, prepend=False, append=False)).reshape(-1, 2)
    edges = edges[np.diff(edges)[:, 0] * interval >= _SHORTEST_SPELL]
    working = np.ones(len(counts), bool)
    for first, last in edges[np.diff(edges)[:, 0] * interval >= DAY].tolist():
        working[first:last] = False
    usual = np.bincount(hours, counts, 24) / np.bincount(hours, working, 24).clip(min=1)
    due = np.diff(np.append(0, np.cumsum(usual[hours]))[edges])[:, 0]
    return [
        (slice(*edge), vehicles)
        for edge, vehicles in zip(edges.tolist(), due.tolist(), strict=True)
        if vehicles >= OUTAGE_VEHICLES
    ]
