"""From a traffic file to the traffic that it observed, at one site or at each of many."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.units import DAY, HOUR, duration_text
from hdmap_gym.planner.counts.cells import Column, combination_codes, fold, is_total, joined
from hdmap_gym.planner.counts.columns import (
    PERIOD,
    YEAR,
    find_count_columns,
    per_text,
    stated_period,
    unit_in,
    whole_labels,
)
from hdmap_gym.planner.counts.intervals import counted_traffic
from hdmap_gym.planner.counts.observed import ObservedTraffic
from hdmap_gym.planner.counts.options import ReadingOptions, TypeSource
from hdmap_gym.planner.counts.row_times import RowTimes
from hdmap_gym.planner.counts.rows import (
    REPEATS,
    SelectedRows,
    drop_copies,
    later_rows,
    overlong_text,
    refuse_if_mixed,
)
from hdmap_gym.planner.counts.series import (
    TypeCounts,
    find_class_column,
    read_type_counts,
    series_codes,
    sum_of_the_others,
)
from hdmap_gym.planner.counts.table_file import TableFile, about
from hdmap_gym.planner.counts.time_columns import TimeColumns, find_time_columns, stated_length
from hdmap_gym.planner.counts.vehicle_log import logged_traffic, refuse_counts_as_log
from hdmap_gym.planner.counts.wall_clock import UNCHANGING


def read_traffic(
    path: Path, types: Sequence[TypeSource], options: ReadingOptions
) -> ObservedTraffic:
    """The traffic of a file that holds one site, or whose flags pick one."""
    with about(path):
        return TrafficFile(path, types, options).traffic()


class TrafficFile:
    """A file, read once. It is a log of vehicles, counts over time, or flows with no times.

    Attributes:
        sites: With `each`, every row's site.
        sites_given: The codes of those that --where leaves, whether or not their rows have times.
        named_by: The columns that name the sites.
        times: None for flows with no times.
        daily: Whether the file or the flags say that each row stands for a whole day.
    """

    def __init__(
        self,
        path: Path,
        types: Sequence[TypeSource],
        options: ReadingOptions,
        each: str | None = None,
        progress: Callable[[int], None] | None = None,
    ) -> None:
        file = TableFile(path, options.sheet)
        self.columns = columns = find_count_columns(file, types, options)
        self.is_log = not columns.parts
        if self.is_log and options.per is not None:
            raise InputError(
                "--per: is for counts, and class= alone reads a log of single vehicles"
            )
        self._periods = [stated_period(units, options) or 0 for units in columns.units]
        shortest = 0 if columns.intervals else min(self._periods, default=0)
        whole = fold(each or "") in map(fold, file.header)
        names = [] if each is None else [each] if whole else each.split("+")
        self.named_by = [file.find(name, "--each") for name in names]

        # Dates in a table of daily flows matter only if a site has several rows.
        timed = options.date_column or options.time_column or options.since or options.until
        maybe_steady = shortest >= DAY and not timed
        found = None if maybe_steady else self._time_columns(file, options, shortest)
        named = [one.partition("=")[0] for one in options.where] + list(options.sum_over)
        asked = {at for at, title in enumerate(file.header) if fold(title) in map(fold, named)}
        asked |= {*columns.all, *self.named_by}
        wanted = asked if found else range(len(file.header))
        table = file.read(wanted, found.stamps - asked if found else (), progress)
        self.rows = rows = SelectedRows.where(
            table, options, columns.all + columns.unused_intervals
        )
        rows.spoken_for |= set(found.all if found else ())
        if not found or not found.all:
            rows.drop(table.footer(), "totals or remarks at the end")
        self.sites: Column | None = None
        if self.named_by:
            self.sites = joined([table.column(at) for at in self.named_by], " ".join)
            rows.drop(self.sites.map(is_total, bool), "totals")
            self.sites_given = np.unique(self.sites.codes[rows.keep & ~table.footer()])
        class_column = find_class_column(rows, types, self.is_log)
        if maybe_steady and self._has_repeats(class_column):
            found = self._time_columns(file, options, shortest)

        self.time_columns = found.all if found else ()
        self.times: RowTimes | None = None
        self.daily = True
        if found:
            self.times = rows.read_times(found, whole_days=columns.intervals is not None)
            if not self.is_log and columns.intervals is None:
                self.times = self.times._replace(length=stated_length(file, found))
            self.daily = shortest >= DAY and len(np.unique(self.times.wall[rows.keep] % DAY)) <= 2
        self._check_flags(file)
        self.counts = read_type_counts(rows, types, class_column, columns, file.delimiter)

    def traffic(self, site_rows: Ints | None = None) -> ObservedTraffic:
        """The traffic of the whole file, or of those rows, which are one site's."""
        rows, times, counts = self.rows, self.times, self.counts
        if times is None:
            return self._steady_traffic()
        if site_rows is not None:
            rows, times = rows.take(site_rows, one_site=True), times.take(site_rows)
            counts = counts.take(site_rows)
        rows.refuse_overlong()
        if self.is_log:
            traffic = logged_traffic(rows, times, counts)
        else:
            traffic = counted_traffic(rows, times, counts, self.columns, self.daily)
        if self.daily and site_rows is None and rows.keep.sum() > 1:
            rows.notes.append("The rows are taken as days at one site; --each fits several sites.")
        wall = traffic.clock.wall
        understood = self.understood(rows, traffic.interval) | {
            "first": times.text(wall(traffic.starts)[0]),
            "last": times.text(wall(traffic.ends - 1)[-1] + 1),
            "hours_observed": float((traffic.ends - traffic.starts).sum() / HOUR),
        }
        stated = all(self._periods) or rows.options.per is not None
        daily = self.daily or (stated and (traffic.interval or 0) >= DAY)
        return replace(
            traffic, understood=understood, daily=daily, knows_weekdays=times.knows_weekdays
        )

    def steady_rates(self) -> tuple[Floats, dict[int, str]]:
        """For flows with no times: vehicles per second by site and type, and some sites' faults."""
        site = self.sites.codes if self.sites else np.zeros(len(self.rows.keep))
        flows, faults = steady_flows(self.rows, self.counts, site.astype(np.int64))
        return flows / self._periods, faults

    def understood(self, rows: SelectedRows, interval: int | None) -> dict[str, Any]:
        """How the rows were read, for the user to check."""
        if self.times is None:
            kind = f"flows {' and '.join(dict.fromkeys(map(per_text, self._periods)))}, no times"
        elif self.is_log:
            kind = "one row per vehicle"
        else:
            kind = f"counts every {duration_text(interval)}" if interval else "counts over time"
        classes = self.counts.class_column
        return {
            "kind": kind,
            "time_columns": [rows.header[index] for index in self.time_columns],
            "date_order": self.times and self.times.order,
            "class_column": None if classes is None else rows.header[classes],
            "interval_seconds": None if self.is_log or self.times is None else interval,
            "first": None,
            "last": None,
            "hours_observed": None,
            "rows_used": int(rows.keep.sum()),
            "rows_skipped": dict(rows.table.skipped),
            "notes": list(dict.fromkeys(rows.notes)),
        }

    def _steady_traffic(self) -> ObservedTraffic:
        """Flows with no times, as one day of even traffic."""
        self.rows.refuse_mixed_sites(directions_too=True)
        rates, faults = self.steady_rates()
        if faults:
            raise InputError(faults[0])
        starts = np.arange(0, DAY, HOUR)
        counts, understood = np.tile(rates * HOUR, (24, 1)), self.understood(self.rows, None)
        return ObservedTraffic(
            starts, starts + HOUR, counts, UNCHANGING, None, DAY, understood, True, False
        )

    def _time_columns(
        self, file: TableFile, options: ReadingOptions, period: float
    ) -> TimeColumns | None:
        """The columns of dates and times; None for flows with no times.

        `period` is the seconds that the numbers are said to be for, or 0 if nothing says.
        """
        wide = self.columns.intervals is not None
        ignored = {*self.columns.all, *self.columns.unused_intervals, *self.named_by}
        found = find_time_columns(file, options.date_column, options.time_column, ignored, wide)
        if wide or found.has_days or options.time_column:
            return found
        if found.time is not None and period < DAY and not self.is_log:
            return found  # a typical day
        if period:
            return None
        fix = ", or if a row holds a site's flow for a whole day, say --per day"
        if self.columns.unused_intervals:
            fix += " (column=* takes the day's intervals)"
        first = brief(", ".join(file.sample[0][: len(file.header)])) if file.sample else "empty"
        raise InputError(
            f"found no column of dates, as the first row is {first}; name it with --date-column"
            + ("" if self.is_log or options.per else fix)
        )

    def _has_repeats(self, class_column: int | None) -> bool:
        """Whether some site has several rows for one series, so that dates must tell them apart."""
        series = series_codes(self.rows, self.rows.series_columns(class_column))
        key = combination_codes(series, self.sites.codes) if self.sites else series
        return bool(later_rows(self.rows, key).any())

    def _check_flags(self, file: TableFile) -> None:
        options, times = self.rows.options, self.times
        for flag, given in (("--since", options.since), ("--until", options.until)):
            if given and not (times and times.dated):
                raise InputError(f"{flag}: the file has no whole dates; pick its rows with --where")
        if times and self.is_log:
            refuse_counts_as_log(self.rows, times)
        elif options.per is None and not any(map(any, self.columns.units)):
            for unit in filter(None, map(unit_in, file.titles)):
                if unit.firm:
                    self.rows.notes.append(
                        f"A title says {brief(unit.said)}, but each number is taken as its own "
                        "interval's count; --per changes that."
                    )


# The traffic in a table of flows with no times, such as each site's vehicles per day.
#
# All sites are worked out together, since such a table may have millions.


def steady_flows(
    rows: SelectedRows, counts: TypeCounts, site: Ints
) -> tuple[Floats, dict[int, str]]:
    """Shape (sites, types): each site's flows or NaN. And what is wrong with some sites' rows."""
    faults: dict[int, str] = {}

    def first_of_each_site(bad: Mask) -> list[int]:
        found = np.flatnonzero(bad & rows.keep)
        return list(found[np.unique(site[found], return_index=True)[1]].tolist())

    numbers = rows.table.numbers
    for index in rows.summed():
        if PERIOD.fullmatch(fold(rows.header[index])):
            raise InputError(
                f"--sum-over: flows of different periods do not add up; pick one value of "
                f"{rows.header[index]!r} with --where"
            )
    keys = rows.series_columns(counts.class_column)
    key = combination_codes(site, series_codes(rows, keys))
    clash = drop_copies(rows, key)
    if clash.any():
        refuse_if_mixed(rows, key, clash, len(rows.keep))
        if rows.options.repeats == "drop":
            rows.drop(later_rows(rows, key), REPEATS)
        firsts = np.zeros(key.max() + 1, np.int64)
        firsts[key[clash][::-1]] = numbers[clash][::-1]
        for row in first_of_each_site(later_rows(rows, key)):
            faults[site[row]] = (
                f"rows {firsts[key[row]]} and {numbers[row]} both give its flow; pick one with "
                "--where, or remove the other"
            )
    for index, column in rows.others().items() if keys else ():
        if YEAR.fullmatch(fold(rows.header[index])):  # one year's N and S, and the next's E and W
            another = later_rows(rows, site) & ~later_rows(rows, site, column.codes.astype(int))
            if another.any():
                raise InputError(rows.mixed(index, list(column.used(rows.keep))))
    for row in first_of_each_site(counts.faults[:, 0] >= 0):
        faults[site[row]] = counts.complaint(counts.faults[row, 0], numbers[row])
    for row in first_of_each_site(rows.table.overlong):
        faults[site[row]] = overlong_text(numbers[row])

    size = int(site.max()) + 1
    flows = np.empty((size, len(counts.names)))
    for index in range(len(counts.names)):
        used = rows.keep & counts.belongs[:, index]
        used = _without_parts_of_wholes(rows, keys, site, used, counts.values[:, 0, index])
        flows[:, index] = np.bincount(site[used], counts.values[used, 0, index], size)
        flows[np.bincount(site[used], minlength=size) == 0, index] = np.nan
    return flows, faults


def _without_parts_of_wholes(
    rows: SelectedRows, keys: list[int], site: Ints, used: Mask, flows: Floats
) -> Mask:
    """The `used` rows, less a site's single directions where it also has a row for both, say."""
    for key in keys:
        column = rows.table.column(key)
        whole = used & column.map(whole_labels(rows.header[key], column.values).__contains__, bool)
        if used.any() and not whole.any():
            mine = column.take(np.flatnonzero(used))
            found = sum_of_the_others(rows.header[key], mine, site[used], flows[used])
            whole[used] = found[mine.codes]
        parts = used & ~whole & (np.bincount(site, whole)[site] > 0)
        if parts.any():
            rows.notes.append(
                f"In {rows.header[key]}, {column.text(int(whole.argmax()))} is taken as the whole, "
                "and the other rows of a site that has it are not added to it."
            )
        used = used & ~parts
    return used
