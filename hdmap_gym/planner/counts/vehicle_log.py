"""The traffic in a log with one row for each vehicle."""

import numpy as np
import pandas as pd

from hdmap_gym.base.arrays import Ints
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.units import HOUR, duration_text
from hdmap_gym.planner.counts.cells import fold, listed
from hdmap_gym.planner.counts.columns import COUNT, unit_in
from hdmap_gym.planner.counts.observed import (
    OUTAGE_VEHICLES,
    ObservedTraffic,
    cut_at_hours,
    state_of,
)
from hdmap_gym.planner.counts.row_times import RowTimes
from hdmap_gym.planner.counts.rows import REPEATS, SelectedRows
from hdmap_gym.planner.counts.series import TypeCounts
from hdmap_gym.planner.counts.wall_clock import UNCHANGING, WallClock, real_times

_NEIGHBOURS = 20  # ticks of the clock within which look-alike rows show how often chance makes them


def logged_traffic(rows: SelectedRows, stamps: RowTimes, counts: TypeCounts) -> ObservedTraffic:
    # The counter ran whichever vehicles it saw, so all rows show when it was on.
    rows.keep_period(stamps.wall)
    rows.refuse_mixed_sites(directions_too=False)
    kept = np.flatnonzero(rows.keep)
    real, clock = stamps.wall.copy(), UNCHANGING
    if stamps.dated:
        real[kept], clock = real_times(
            stamps.wall[kept], stamps.offset[kept], None, rows.options.timezone, rows.notes
        )
    tick = 60 if not (real[kept] % 60).any() else 1
    _settle_repeats(rows, real // tick)
    times = np.sort(real[rows.keep])
    if times[0] == times[-1]:
        raise InputError("all rows have one time, so there is no rate to fit")
    starts, ends, _ = cut_at_hours(*_observed(rows, stamps, times, tick, clock), clock)
    passages = [np.sort(real[rows.keep & mine]) for mine in counts.belongs.T]
    passed = [np.searchsorted(one, ends) - np.searchsorted(one, starts) for one in passages]
    if counts.class_column is not None:
        unmapped = rows.keep & ~counts.belongs.any(axis=1)
        others = listed(sorted(rows.table.column(counts.class_column).used(unmapped)))
        rows.drop(unmapped, f"of a class that no type has ({others})")
    return ObservedTraffic(
        starts, ends, np.column_stack(passed).astype(float), clock, passages, tick
    )


def refuse_counts_as_log(rows: SelectedRows, stamps: RowTimes) -> None:
    """Refuse counts by interval and class, since as a log each row would be one vehicle."""
    if (stamps.wall[rows.keep] % 60).any():
        return
    for index, column in rows.others().items():
        title = rows.header[index]
        counts = COUNT.fullmatch(fold(title)) or unit_in(title)
        if counts and set(column.used(rows.keep)) != {"1"}:
            raise InputError(
                f'the rows seem to be counts, not single vehicles; pass --count-column "{title}"'
            )


def _settle_repeats(rows: SelectedRows, ticks: Ints) -> None:
    """Keep equal rows if chance explains them, drop them if it cannot, and otherwise ask."""
    kept = np.flatnonzero(rows.keep)
    ticks = ticks[kept] - ticks[kept].min()
    keys = pd.factorize(rows.table.fingerprints[kept])[0] * (ticks.max() + _NEIGHBOURS + 1) + ticks
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    again = np.append(False, keys[1:] == keys[:-1])
    if not again.any():
        return
    after = np.searchsorted(keys, keys, side="right")
    pairs = int((after - np.arange(len(keys)) - 1).sum())
    by_chance = (
        (np.searchsorted(keys, keys + _NEIGHBOURS, side="right") - after).sum() / _NEIGHBOURS / 2
    )
    repeated = np.zeros_like(rows.keep)
    repeated[kept[order[again]]] = True
    choice = rows.options.repeats
    if choice is None and by_chance < 0.01:
        choice = "drop"
    elif choice is None and pairs > 1.15 * by_chance + 5 * np.sqrt(by_chance) + 1:
        raise InputError(
            f"{again.sum():,} rows, such as row {rows.number(repeated)}, equal an earlier one, "
            "more than chance explains; say what they are with --repeats keep or --repeats drop"
        )
    if choice == "drop":
        rows.drop(repeated, REPEATS)
    else:
        rows.notes.append(
            f"{again.sum():,} rows equal an earlier one, and count as separate vehicles; "
            "--repeats drop changes that."
        )


def _observed(
    rows: SelectedRows, stamps: RowTimes, times: Ints, tick: int, clock: WallClock
) -> tuple[Ints, Ints]:
    """The spans in which the counter ran: from its first vehicle to its last, less its outages."""
    gaps = np.diff(times)
    if rows.options.max_gap is not None:
        breaks = np.flatnonzero(gaps > rows.options.max_gap)
    else:
        long = np.flatnonzero(gaps > 0.9 * HOUR)
        starts, ends, _ = cut_at_hours(times[:1], times[-1:] + tick, clock)
        seconds = np.bincount(state_of(clock.wall(starts), "hour"), ends - starts, 24)
        rates = np.bincount(state_of(clock.wall(times), "hour"), minlength=24) / np.maximum(
            seconds, 1
        )
        starts, ends, owners = cut_at_hours(times[long], times[long + 1], clock)
        due = np.bincount(
            owners, (ends - starts) * rates[state_of(clock.wall(starts), "hour")], len(long)
        )
        # A counter that is off every night leaves no trace in the hourly rates.
        nightly = (gaps[long] > 6 * HOUR) * gaps[long] * len(times) / seconds.sum()
        breaks = long[np.maximum(due, nightly) >= OUTAGE_VEHICLES]
    if breaks.size:
        total = duration_text(float(gaps[breaks].sum()))
        first = stamps.text(clock.wall(times[breaks])[0])
        rows.notes.append(
            f"{len(breaks):,} gaps, {total} in all and the first from {first}, count as not "
            "observed; --max-gap changes that."
        )
    return times[np.append(0, breaks + 1)], times[np.append(breaks, -1)] + tick
