"""The traffic in a log with one row for each vehicle."""

import numpy as np
import pyarrow.compute as pc

from hdmap_gym.base.arrays import Ints
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.units import HOUR, time_text
from hdmap_gym.planner.counts.columns import COUNT, unit_in
from hdmap_gym.planner.counts.observed import (
    OUTAGE_VEHICLES,
    ObservedTraffic,
    cut_at_hours,
    state_of,
)
from hdmap_gym.planner.counts.rows import REPEATS, Rows
from hdmap_gym.planner.tables.cells import combined, encoded, fold, listed, quoted
from hdmap_gym.planner.tables.zones import UNCHANGING, WallClock, real_times

_NEIGHBOURS = 20  # ticks of the clock within which look-alike rows show how often chance makes them
_SHORTEST_OUTAGE = 900  # seconds; a level crossing may hold all traffic for less


def logged_traffic(rows: Rows, time_columns: list[int], classes: int | None) -> ObservedTraffic:
    rows.real, clock = rows.wall, UNCHANGING
    if rows.dated:
        rows.real, clock = real_times(
            rows.wall, rows.offset, None, rows.options.timezone, rows.notes
        )
    tick = 1 if (rows.real % 60).any() else 60
    if tick == 60:
        _refuse_counts(rows)
    _settle_repeats(rows, (rows.real - rows.real.min()) // tick, time_columns)
    # The counter ran whichever vehicles it saw, so all rows show when it was on.
    order = np.argsort(rows.real, kind="stable")
    times = rows.real[order]
    if times[0] == times[-1]:
        raise InputError("all rows have one time, so there is no rate to fit")
    starts, ends, _ = cut_at_hours(*_observed(rows, times, tick, clock), clock)
    passages = [times[mine[order]] for mine in rows.belongs.T]
    passed = [np.searchsorted(one, ends) - np.searchsorted(one, starts) for one in passages]
    if classes is not None and (unmapped := np.asarray(~rows.belongs.any(axis=1))).any():
        others = listed(sorted(rows.table.take(unmapped).column(classes).values))
        rows.drop(unmapped, f"of a class that no type has ({others})")
    return ObservedTraffic(
        starts, ends, np.column_stack(passed).astype(float), clock, passages, tick
    )


def _refuse_counts(rows: Rows) -> None:
    """Refuse counts by interval and class, since as a log each row would be one vehicle."""
    for at in rows.others():
        title = rows.header[at]
        headed = COUNT.fullmatch(fold(title)) or unit_in(title)
        if headed and rows.table.column(at).values != ["1"]:
            raise InputError(
                f"the rows seem to be counts, not vehicles; pass --count-column {quoted(title)}"
            )


def _settle_repeats(rows: Rows, ticks: Ints, time_columns: list[int]) -> None:
    """Keep equal rows if chance explains them, drop them if it cannot, and otherwise ask."""
    if not (repeated := rows.table.copies(ticks)).any():
        return
    # How often rows that are alike but for their time fall near each other shows what chance does.
    cells = [rows.table.cells(at) for at in range(len(rows.header))]
    for at in time_columns:  # a fraction of a second tells rows apart as any other cell does
        cells[at] = pc.replace_substring_regex(cells[at], r".*:\d\d([.,]\d+).*|.*", r"\1")
    alike = combined(*(encoded(column)[0] for column in cells))
    keys = np.sort(alike * (ticks.max() + _NEIGHBOURS + 1) + ticks)
    after = np.searchsorted(keys, keys, side="right")
    pairs = int((after - np.arange(len(keys)) - 1).sum())
    near = np.searchsorted(keys, keys + _NEIGHBOURS, side="right") - after
    by_chance, choice = near.sum() / _NEIGHBOURS / 2, rows.options.repeats
    if choice == "drop" or (choice is None and by_chance < 0.01):
        rows.drop(repeated, REPEATS)
    elif choice is None and pairs > 1.15 * by_chance + 5 * np.sqrt(by_chance) + 1:
        raise InputError(
            f"{repeated.sum():,} rows, such as row {rows.table.number(repeated.argmax())}, equal "
            "an earlier one, more than chance explains; say what they are with --repeats keep or "
            "--repeats drop"
        )
    else:
        rows.notes.append(
            f"{repeated.sum():,} rows equal an earlier one, and count as separate vehicles; "
            "--repeats drop changes that."
        )


def _observed(rows: Rows, times: Ints, tick: int, clock: WallClock) -> tuple[Ints, Ints]:
    """The spans in which the counter ran: from its first vehicle to its last, less its outages."""
    gaps = np.diff(times)
    breaks = np.flatnonzero(gaps > (rows.options.max_gap or _SHORTEST_OUTAGE))
    if rows.options.max_gap is None and len(breaks):
        starts, ends, _ = cut_at_hours(times[:1], times[-1:] + tick, clock)
        hours = state_of(clock.wall(starts), "hour")
        passed = np.diff(np.searchsorted(times, np.append(starts, ends[-1])))
        rates = np.bincount(hours, passed, 24) / np.bincount(hours, ends - starts, 24).clip(min=1)
        starts, ends, owners = cut_at_hours(times[breaks], times[breaks + 1], clock)
        due = np.bincount(owners, (ends - starts) * rates[state_of(clock.wall(starts), "hour")])
        # A counter that is off every night leaves no trace in the hourly rates.
        nightly = (gaps[breaks] > 6 * HOUR) * gaps[breaks] * len(times) / (np.ptp(times) + tick)
        breaks = breaks[np.maximum(due, nightly) >= OUTAGE_VEHICLES]
    if len(breaks):
        rows.notes.append(
            f"{len(breaks):,} gaps, {time_text(gaps[breaks].sum())} in all and the first from "
            f"{rows.when(clock.wall(times[breaks])[0])}, count as not observed; --max-gap changes "
            "that."
        )
    return times[np.append(0, breaks + 1)], times[np.append(breaks, -1)] + tick
