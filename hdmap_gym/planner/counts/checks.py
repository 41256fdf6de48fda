"""The last look at a file's traffic, whichever way it was read.

Do the rows' lengths tile the time that they claim? Is a series that is added the sum of others?
Is the result a possible road? These know no layout, so they also catch those that we have not met.
"""

from collections.abc import Sequence

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.units import DAY, HOUR, duration_text
from hdmap_gym.kinds.clock.hours import hours_text
from hdmap_gym.planner.counts.columns import flag_text, per_text
from hdmap_gym.planner.counts.observed import OUTAGE_VEHICLES, ObservedTraffic
from hdmap_gym.planner.counts.rows import Rows
from hdmap_gym.planner.tables.cells import combined
from hdmap_gym.planner.tables.zones import WallClock

MOST_AN_HOUR = 60_000  # vehicles; about twice what the widest roads can carry

_LENGTHS = [60 * minutes for minutes in (2, 5, 10, 15, 20, 30, 60, 120, 180, 1440)]


def longer_rows(starts: Ints, length: int, counts: Floats) -> Mask:
    """The rows that seem to count until the next one, though the others count for `length`.

    Missing rows leave gaps too. But those start anywhere, and the count before them is as usual.
    """
    gaps = np.diff(starts, append=starts[-1:] + length)
    longer, plain = np.zeros(len(starts), bool), np.flatnonzero(gaps <= length)
    after = np.searchsorted(plain, np.arange(len(starts)))
    nearby = np.maximum(*(counts[plain.take(after - back, mode="clip")] for back in (0, 1)))
    for gap in (gap for gap in _LENGTHS if gap > length and gap in gaps):
        rows, chance = gaps == gap, length / gap
        on_time = rows & (starts % gap == 0)
        in_a_row = np.diff(np.flatnonzero(np.diff(rows, prepend=False, append=False)))[::2].max()
        if gap < DAY and in_a_row >= (10 if gap >= 3 * length else 20):
            longer |= rows
        elif on_time.sum() >= 0.9 * rows.sum() and chance ** on_time.sum() < 0.004 and gap < DAY:
            longer |= on_time
        elif gap >= 3 * length and len(plain) > 0.8 * len(starts):
            longer |= on_time & (counts * chance > 0.7 * np.maximum(nearby, 20))
    return longer


def refuse_overlap(rows: Rows, starts: Ints, lengths: Ints, clock: WallClock) -> None:
    if (overlaps := np.diff(starts) < lengths[:-1]).any():
        at = overlaps.argmax()
        length, gap = duration_text(lengths[at]), duration_text(starts[at + 1] - starts[at])
        fix = "remove the row that does not belong, or pick rows of one length with --where"
        if rows.options.length:
            fix = "correct --interval"
        elif overlaps.mean() > 0.9 and np.ptp(lengths) == 0:
            fix = f"if each number is a total for {length}, say --{per_text(lengths[at])}"
        raise InputError(
            f"counts of {length} would overlap, as the rows at {rows.when(clock.wall(starts)[at])} "
            f"are {gap} apart; {fix}"
        )


def refuse_thin_series(rows: Rows, name: str, wall: Ints, lengths: Ints, totals: Floats) -> None:
    """Refuse a column or a series that counts hours, say, among rows of quarters."""
    known = ~np.isnan(totals)
    if known.all() or not known.any() or np.ptp(lengths):
        return
    if (longer := longer_rows(wall[known], lengths[0], 0 * totals[known])).any():
        first, second = wall[known][longer.argmax() :][:2]
        fix = (
            f"say --{per_text(second - first)} if each is for that long, or else --interval "
            f"{flag_text(lengths[0])}"
        )
        if rows.keys or rows.numbers.shape[1] > 1:
            fix = "fit the columns or series of each length by themselves, with --where"
        raise InputError(
            f"--type {name}: the rows are {duration_text(lengths[0])} apart, but from "
            f"{rows.when(first)} its counts are {duration_text(second - first)} apart; {fix}"
        )


def totals_of_days(rows: Rows, series: Ints) -> Mask:
    """The rows that equal the sum of the rest of their day, if most days have one."""
    days, counts = combined(series, rows.wall // DAY), np.nansum(rows.numbers, axis=1)
    busy = (np.bincount(days, counts > 0) > 6)[days] & (counts >= 100)
    totals = busy & (2 * counts == np.bincount(days, counts)[days])
    return np.asarray(totals & (2 * totals.sum() > days.max() + 1))


def sums_among(table: Floats, coded: Sequence[bool] = ()) -> dict[int, set[int]]:
    """The columns that keep equalling the sum of some others, each with those.

    Parts that have fixed shares of one count, such as 1:2:3, prove nothing by adding up, unless
    the label of their sum is `coded` for one.
    """
    sums: dict[int, set[int]] = {}
    seen = ~np.isnan(table)
    means = np.nansum(table, axis=0) / seen.sum(axis=0).clip(min=1)
    order = [at for at in np.argsort(means, kind="stable").tolist() if means[at] > 0]
    for place, at in enumerate(order[2:], 2):
        smaller = [one for one in order[:place] if one not in sums]
        whole, others = table[seen[:, at], at], np.nan_to_num(table[seen[:, at]][:, smaller])
        chosen = _best_parts(whole, others)
        parts = others[:, chosen]
        busy = (whole > 0) & ((parts > 0).sum(axis=1) > 1)
        equal = np.isclose(whole, parts.sum(axis=1), rtol=0.002)[busy]
        if whole[busy].sum() < 100 or equal.mean() < 0.95:
            continue
        shares = parts[busy] / whole[busy, None]
        uneven = len(shares) <= 5 and not np.isclose(shares * 60, (shares * 60).round()).all()
        if (coded and coded[at]) or uneven or np.ptp(shares, axis=0).max() > 0.002:
            sums[at] = {smaller[one] for one in np.flatnonzero(chosen)}
    return sums


def _best_parts(whole: Floats, others: Floats) -> Mask:
    """The columns whose sum comes nearest to the whole."""
    from scipy.optimize import lsq_linear

    step = len(whole) // 5000 + 1
    fitted = lsq_linear(others[::step], whole[::step], bounds=(0, 1), method="bvls").x > 0.5
    choices = [np.ones(others.shape[1], bool), fitted]
    return min(choices, key=lambda chosen: np.median(abs(others[:, chosen].sum(axis=1) - whole)))


def too_busy(per_second: Floats) -> Mask:
    return per_second * HOUR > MOST_AN_HOUR


def check_road(rows: Rows, traffic: ObservedTraffic) -> None:
    """Refuse traffic that no road has."""
    rates, seconds = traffic.rates("hour")
    busiest = np.nan_to_num(rates * (seconds >= 60)).max(axis=0)
    if too_busy(busiest).any() and rows.checked:
        raise InputError(f"--type {rows.types[busiest.argmax()]}: {busy_text(busiest.max())}")
    # A road that is quiet at night grows quiet. A camera that is blind at night stops at once.
    total = np.nansum(rates, axis=1) * HOUR
    never = (total == 0) & seconds.any(axis=1)
    edges = (total > 0) & (np.roll(never, 1) | np.roll(never, -1))
    if never.sum() < 3 or not edges.any() or rows.options.zeros or traffic.passages:
        return
    if total[edges].mean() > max(OUTAGE_VEHICLES, 0.5 * total[total > 0].mean()) and rows.checked:
        raise InputError(
            f"the counts are always 0 {hours_text(never)}, though the road is busy before and "
            "after; say --zeros keep if nothing passes then, or --zeros drop if the counter does "
            "not count then"
        )


def busy_text(per_second: float) -> str:
    return (
        f"{per_second * HOUR:,.0f} vehicles an hour is more than any road has; name the period of "
        "the numbers with --per, or if they are right as they stand, say --faults keep"
    )
