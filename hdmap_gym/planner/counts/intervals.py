"""The traffic in a table of counts: a row for each interval, or a column for each."""

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.units import DAY, HOUR, duration_text
from hdmap_gym.planner.counts.columns import CountColumns, period_of, sounds_like_a_rate
from hdmap_gym.planner.counts.dates import NO_DATE, wall_text
from hdmap_gym.planner.counts.observed import ObservedTraffic, cut_at_hours, false_zeros
from hdmap_gym.planner.counts.row_times import RowTimes
from hdmap_gym.planner.counts.rows import SelectedRows, drop_repeats
from hdmap_gym.planner.counts.series import TypeCounts, series_codes, whole_sums
from hdmap_gym.planner.counts.time_columns import interval_starts, usual_interval
from hdmap_gym.planner.counts.wall_clock import UNCHANGING, real_times, skipped_times
from hdmap_gym.planner.counts.wide import IntervalColumns

_LONG_RUN = 20  # equal gaps in a row, which missing rows do not make by chance; half for wide gaps


def counted_traffic(
    rows: SelectedRows, times: RowTimes, counts: TypeCounts, columns: CountColumns, daily: bool
) -> ObservedTraffic:
    """The traffic of one site's rows. `daily` says that each row counts a whole day."""
    if columns.intervals is None:
        rates = _are_rates(rows, columns)
        interval = int(rows.options.interval or (DAY if daily else _interval(rows, times, rates)))
        return _traffic(rows, times, counts, columns, interval)
    cells, cell_times, cell_counts, sources = _unfolded(rows, times, counts, columns.intervals)
    interval = int(rows.options.interval or columns.intervals.length)
    traffic = _traffic(cells, cell_times, cell_counts, columns, interval)
    rows.notes += cells.notes
    for reason, count in cells.table.skipped.items():
        rows.table.skipped[f"intervals that are {reason}"] += count
    rows.keep &= np.bincount(sources, cells.keep, len(rows.keep)) > 0
    return traffic


def _are_rates(rows: SelectedRows, columns: CountColumns) -> bool:
    """Whether the numbers are rates, so that a count's length only sets how much it weighs."""
    per = rows.options.per
    return per != "row" and (per is not None or any(map(any, columns.units)))


def _unfolded(
    rows: SelectedRows, times: RowTimes, counts: TypeCounts, intervals: IntervalColumns
) -> tuple[SelectedRows, RowTimes, TypeCounts, Ints]:
    """A wide file with a row for each of its cells, and the row that each came from."""
    kept = np.flatnonzero(rows.keep)
    sources = np.repeat(kept, len(intervals.times))
    cell_times = times.take(sources)._replace(
        wall=(times.wall[kept, None] + intervals.times).ravel(), marks_end=intervals.stamp == "end"
    )
    cell_counts = counts._replace(
        belongs=counts.belongs[sources],
        values=counts.values[kept].reshape(len(sources), 1, -1),
        faults=counts.faults[kept].reshape(-1, 1),
    )
    return rows.take(sources, rows.one_site), cell_times, cell_counts, sources


def _traffic(
    rows: SelectedRows, times: RowTimes, counts: TypeCounts, columns: CountColumns, interval: int
) -> ObservedTraffic:
    """The traffic of rows that each count one interval, `interval` seconds long."""
    options = rows.options
    starts, stamp = _starts(rows, times, interval, columns.intervals)
    rows.keep_period(starts)
    rows.refuse_mixed_sites(directions_too=True)
    if (bad := rows.keep & (counts.faults[:, 0] >= 0)).any():
        raise InputError(counts.complaint(counts.faults[bad.argmax(), 0], rows.number(bad)))
    periods = [period_of(units, interval, options, rows.notes) for units in columns.units]
    if options.per is None and set(periods) == {interval}:
        unitless = [] if any(map(any, columns.units)) else [rows.header[at] for at in columns.all]
        rows.notes += like_rates(unitless, counts.values[rows.keep, 0], interval)
    values = counts.values[:, 0] * (interval / np.array(periods))

    keys = rows.series_columns(counts.class_column)
    series = series_codes(rows, keys)
    real, clock = starts.copy(), UNCHANGING
    if times.dated:
        if options.timezone and interval <= HOUR and np.isnan(times.offset[rows.keep]).any():
            # Tables with a fixed number of rows or columns a day fill the hour that never was.
            filler = ~np.nan_to_num(values).any(axis=1) & rows.keep
            filler[rows.keep] &= skipped_times(starts[rows.keep], options.timezone)
            rows.drop(filler, "for a time that the clock skipped")
        kept = np.flatnonzero(rows.keep)
        lead = interval * (stamp == "end")
        real[kept], clock = real_times(
            starts[kept], times.offset[kept], series[kept], options.timezone, rows.notes, lead
        )
    drop_repeats(rows, times, real, series, values)
    rows.drop(np.isnan(values).all(axis=1), "without a count (missing, not zero)")

    moments, place = np.unique(real[rows.keep], return_inverse=True)
    _refuse_overlap(rows, times, clock.wall(moments), np.diff(moments), interval)
    if not options.interval and not _are_rates(rows, columns):
        _refuse_longer_counts(rows, times, clock.wall(moments), interval)
    totals = np.empty((len(moments), len(counts.names)))
    for index, name in enumerate(counts.names):
        mine, numbers = counts.belongs[rows.keep, index], values[rows.keep, index]
        known = np.flatnonzero(mine & ~np.isnan(numbers))
        where = clock.wall(moments)[place[known]], numbers[known], series[rows.keep][known]
        doubtful, remarks = false_zeros(name, times, *where, interval)
        rows.notes += [f"{remark}{_ZEROS[options.zeros]}" for remark in remarks]
        rows.notes += outlier(name, counts.values[rows.keep, 0, index][known])
        if len(known) and not numbers[known].any():
            rows.notes.append(f"{name} is 0 in every row.")
        if options.zeros == "drop":
            numbers[known[doubtful]] = np.nan
        totals[:, index] = whole_sums(rows, keys, place, numbers, mine, name)
        rows.notes += like_running_total(name, moments, totals[:, index])
        if lacking := int(np.isnan(totals[:, index]).sum()):
            rows.notes.append(f"{name} has no count in {lacking:,} of the intervals used.")
    firsts, lasts, owners = cut_at_hours(moments, moments + interval, clock)
    pieces = totals[owners] * ((lasts - firsts) / interval)[:, None]
    return ObservedTraffic(firsts, lasts, pieces, clock, None, interval)


_ZEROS = {
    None: ". If the counter was not counting then, leave those zeros out with --zeros drop.",
    "keep": "; those zeros count as no traffic.",
    "drop": "; those zeros are left out.",
}


def _interval(rows: SelectedRows, times: RowTimes, are_rates: bool) -> int:
    """How long a count lasts, in seconds, from the spacing of the rows."""
    moments = np.unique(times.wall[rows.keep])
    if (chosen := rows.in_period(moments)).sum() > 2:  # counts may be longer outside the period
        moments = moments[chosen]
    timeless = not (moments % DAY).any()
    if timeless and len(chosen) < rows.keep.sum() / 12 and not rows.options.sum_over:
        rows.refuse_mixed_sites(directions_too=True)
        if not rows.options.time_column:
            raise InputError("found dates but no times; name their column with --time-column")
    if len(moments) > 1 and (usual := usual_interval(moments)):
        if times.length and times.length < usual and not are_rates:
            length = duration_text(times.length)
            raise InputError(
                f"the rows are {duration_text(usual)} apart, but say that they counted for "
                f"{length}; if so, say --interval {length.replace(' ', '')}"
            )
        return usual
    fault = "the rows are not evenly spaced" if len(moments) > 1 else "all rows have one time"
    fixes = ["give the length of a count with --interval"]
    if timeless and rows.options.per is None:
        fixes.insert(0, "if each row is a whole day's count say --per day")
    elif len(moments) > 1 and not rows.options.count_column:
        fixes.append("if each row is one vehicle map class= values")
    raise InputError(f"{fault}; {', or '.join(fixes)}")


def _starts(
    rows: SelectedRows, times: RowTimes, interval: int, wide: IntervalColumns | None
) -> tuple[Ints, str]:
    """When each row's interval starts, and whether the file gives its "start" or its "end"."""
    given = "start" if wide and wide.stamp == "period" else rows.options.stamp
    starts, stamp = interval_starts(times.wall, rows.keep, interval, given, times.marks_end)
    change = "" if given else "; --stamp changes that"
    if wide:
        first = int(wide.times.argmin())
        opening = wall_text(starts[first], NO_DATE)
        rows.notes.append(
            f"The {len(wide.columns)} columns from {rows.header[wide.columns[first]]} to "
            f"{rows.header[wide.columns[wide.times.argmax()]]} are intervals of "
            f"{duration_text(interval)}, and the first starts at {opening}{change}."
        )
    else:
        rows.notes.append(f"A row's time is taken as the {stamp} of its interval{change}.")
    return starts, stamp


def _refuse_longer_counts(rows: SelectedRows, times: RowTimes, wall: Ints, interval: int) -> None:
    """Refuse a stretch of hourly rows among quarters, which would pass for quarters with gaps."""
    gaps = np.diff(wall)
    runs = np.flatnonzero(np.diff(gaps, prepend=-1, append=-1))
    fewest = np.where(gaps[runs[:-1]] >= 3 * interval, _LONG_RUN / 2, _LONG_RUN)
    firsts = runs[:-1][np.diff(runs) >= fewest]
    for at in firsts[(gaps[firsts] >= 1.5 * interval) & (gaps[firsts] <= 3 * HOUR)]:
        _refuse_mixed_lengths(rows, interval, f"from {times.text(wall[at])}", gaps[at])


def _refuse_overlap(
    rows: SelectedRows, times: RowTimes, wall: Ints, gaps: Ints, interval: int
) -> None:
    slack = HOUR * (interval > 2 * HOUR)  # a change of the clock shortens a long interval
    if not len(gaps) or gaps.min() >= interval - slack:
        return
    at, gap = times.text(wall[gaps.argmin()]), duration_text(gaps.min())
    if rows.options.interval:
        raise InputError(
            f"--interval: counts of {duration_text(interval)} would overlap, as the rows at {at} "
            f"are {gap} apart"
        )
    _refuse_mixed_lengths(rows, interval, f"at {at}", gaps.min())


def _refuse_mixed_lengths(rows: SelectedRows, usual: int, where: str, gap: int) -> None:
    raise InputError(
        f"most rows are {duration_text(usual)} apart, but those {where} are {duration_text(gap)} "
        "apart; fit each period with one length of count by itself"
        + (" (--since and --until choose it)" * (not rows.options.since or not rows.options.until))
        + f", or if every row counted for {duration_text(min(usual, gap))} or less, say how long "
        "with --interval"
    )


# Notes on numbers that are taken as counts of vehicles, but look like something else.

_SAMPLE = 10_000  # counts that are enough to tell what is usual


def like_rates(titles: list[str], values: Floats, interval: int) -> list[str]:
    """A note if the counts look like vehicles per hour, by their values or their headers."""
    many, length = HOUR / interval, duration_text(interval)
    if many < 2:
        return []
    distinct = np.unique(values[values > 0])
    if len(distinct) >= 20 and not (distinct % many).any():
        return [
            f"Every count is a multiple of {many:g}, as rates per hour would be in rows of "
            f"{length}. They are taken as counts; --per hour changes that."
        ]
    return [
        f"A column such as {brief(title)} often holds vehicles per hour. Its numbers are taken as "
        f"counts of {length}; --per hour changes that."
        for title in filter(sounds_like_a_rate, titles)
    ][:1]


def outlier(name: str, counts: Floats) -> list[str]:
    """A note on a count far above the rest: counters write 9999 or 65535 where they have none."""
    if (largest := counts.max(initial=0)) < 999:
        return []
    busy = counts[counts > 0]
    usual = np.quantile(busy[:: len(busy) // _SAMPLE + 1], 0.9, method="lower")
    if largest <= 20 * usual:
        return []
    return [
        f"{name} has a count of {largest:.12g}, though nine in ten are {usual:,.0f} or less. If "
        "such a number marks a count that is missing, name it with --missing."
    ]


def like_running_total(name: str, starts: Ints, totals: Floats) -> list[str]:
    """A note if the intervals' `totals`, which are in order of time, never fall."""
    known = ~np.isnan(totals)
    steps = np.diff(totals[known])
    if len(steps) < 24 or np.ptp(starts[known]) < 2 * DAY - HOUR:
        return []
    if (steps < 0).any() or (steps > 0).mean() < 0.5:
        return []
    return [
        f"{name} never falls from one interval to the next. If it is a running total, the result "
        "is far too high; give the file a column of its differences."
    ]
