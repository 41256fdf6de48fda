"""From a traffic file to the traffic that it observed, at one site or at each of many."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hdmap_gym.base.arrays import Ints
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.units import DAY, HOUR, duration_text
from hdmap_gym.planner.counts.checks import check_road
from hdmap_gym.planner.counts.columns import day_families, find_count_columns, per_text
from hdmap_gym.planner.counts.intervals import counted_traffic
from hdmap_gym.planner.counts.observed import ObservedTraffic
from hdmap_gym.planner.counts.options import ReadingOptions, TypeSource
from hdmap_gym.planner.counts.row_times import (
    Calendar,
    TimeColumns,
    find_time_columns,
    has_days,
    read_row_times,
)
from hdmap_gym.planner.counts.rows import Rows
from hdmap_gym.planner.counts.series import find_keys, refuse_mixed, series_codes
from hdmap_gym.planner.counts.steady import steady_rates
from hdmap_gym.planner.counts.vehicle_log import logged_traffic
from hdmap_gym.planner.tables.cells import combined, encoded, fold, is_total
from hdmap_gym.planner.tables.table import Table, encoding_notes, open_table
from hdmap_gym.planner.tables.zones import UNCHANGING

_MOST_LISTED = 30  # values of a column


def read_traffic(
    path: Path, types: Sequence[TypeSource], options: ReadingOptions
) -> ObservedTraffic:
    """The traffic of a file that holds one site, or whose flags pick one."""
    with open_table(path, options.sheet, options.encoding) as table:
        return TrafficFile(table, types, options).traffic()


class TrafficFile:
    """A table, read as far as all its sites have in common.

    It is a log of vehicles, counts over time, or flows with no times.

    Attributes:
        names_given: The sites that --where leaves, whether or not their rows have times.
        calendar: None for flows with no times.
        daily: Whether the file or the flags say that each row stands for a whole day.
    """

    def __init__(
        self,
        table: Table,
        types: Sequence[TypeSource],
        options: ReadingOptions,
        each: str | None = None,
    ) -> None:
        self.columns = columns = find_count_columns(table, types, options)
        self.is_log, self._periods = not columns.parts, columns.stated_periods(options)
        whole = each is None or fold(each) in map(fold, table.header)
        names = [] if each is None else [each] if whole else each.split("+")
        self.rows = rows = Rows(
            table,
            options,
            spoken_for={*columns.all, *columns.unused_intervals},
            skipped=Counter(table.skipped),
            types=[source.name for source in types],
            named_by=[table.find(name, "--each") for name in names],
            notes=encoding_notes(table, options.encoding),
        )
        rows.drop_unwanted()
        rows.drop(rows.table.footer(), "totals or remarks at the end")
        rows.drop(rows.sites().map(is_total), "totals")
        self.names_given = rows.sites().values
        self.class_column = find_keys(rows, types, self.is_log)

        self.calendar: Calendar | None = None
        if (found := self._time_columns()) is not None:
            self.calendar = read_row_times(rows, found, columns.intervals is not None, self.is_log)
        self.daily = self.calendar is None or self._are_days()
        if not self.is_log:
            self._read_counts()
        rows.keep_period(self.calendar is not None and self.calendar.ends)

    def traffic(self, site_rows: Ints | None = None) -> ObservedTraffic:
        """The traffic of the whole file, or of those rows, which are one site's."""
        if self.calendar is None:
            return self._steady_traffic()
        rows = self.rows if site_rows is None else self.rows.part(site_rows)
        refuse_mixed(rows, self.is_log)
        if (bad := rows.unreadable()).any():
            raise InputError(rows.complaint(bad.argmax(), self.columns.all))
        if self.is_log:
            traffic = logged_traffic(rows, self.calendar.columns, self.class_column)
        else:
            traffic = counted_traffic(rows, self.columns, self.calendar.ends)
        check_road(rows, traffic)

        if self.daily and site_rows is None and len(rows) > 1:
            rows.notes.append("The rows are taken as days at one site; --each fits several sites.")
        understood = self.understood(rows, traffic.interval) | {
            "first": rows.when(traffic.clock.wall(traffic.starts)[0]),
            "last": rows.when(traffic.clock.wall(traffic.ends - 1)[-1] + 1),
            "hours_observed": float((traffic.ends - traffic.starts).sum() / HOUR),
        }
        stated = all(self._periods) or rows.options.per is not None
        return replace(
            traffic,
            understood=understood,
            daily=self.daily or (stated and (traffic.interval or 0) >= DAY),
            knows_weekdays=self.calendar.knows_weekdays and max(self._periods, default=0) <= DAY,
            in_utc=not rows.options.timezone and bool((rows.offset == 0).all()),
        )

    def understood(self, rows: Rows, interval: int | None) -> dict[str, Any]:
        """How the rows were read, for the user to check."""
        if self.calendar is None:
            kind = f"flows {' and '.join(dict.fromkeys(map(per_text, self._periods)))}, no times"
        elif self.is_log:
            kind = "one row per vehicle"
        elif interval and (rows.named_by or np.ptp(rows.length) == 0):
            kind = f"counts every {duration_text(interval)}"
        else:
            kind = "counts over time"
        time_columns, order = self.calendar[:2] if self.calendar else ([], None)
        return {
            "kind": kind,
            "time_columns": [rows.header[at] for at in time_columns],
            "date_order": order,
            "class_column": None if self.class_column is None else rows.header[self.class_column],
            "interval_seconds": None if self.is_log else interval,
            **dict.fromkeys(("first", "last", "hours_observed")),
            "rows_used": rows.count(),
            "rows_skipped": {reason: int(count) for reason, count in (+rows.skipped).items()},
            "notes": list(dict.fromkeys(rows.notes)),
        }

    def _time_columns(self) -> TimeColumns | None:
        """The columns of dates and times; None for flows with no times."""
        rows, options, wide = self.rows, self.rows.options, self.columns.intervals is not None
        period = 0 if wide else min(self._periods, default=0)
        timed = options.date_column or options.time_column or options.since or options.until
        # Dates in a table of daily flows matter only if a site has several rows.
        if period >= DAY and not (timed or options.mean_over):
            key = combined(rows.sites().codes, series_codes(rows, rows.keys))
            if key.max() + 1 == len(key):
                return None
        found = find_time_columns(rows, wide)
        typical_day = "time" in found and period < DAY and not self.is_log
        if wide or has_days(found) or options.time_column or typical_day:
            return found
        if period:
            return {} if options.mean_over else None
        fix = ", or if a row holds a site's flow for a whole day, say --per day"
        fix += " (column=* takes the day's intervals)" * bool(self.columns.unused_intervals)
        raise InputError(
            f"found no column of dates, as the first row is {brief(', '.join(rows.table.row(0)))}; "
            "name it with --date-column" + fix * (not self.is_log and not options.per)
        )

    def _are_days(self) -> bool:
        """Whether each row stands for a day. If so, its time of day is dropped."""
        rows, site = self.rows, self.rows.sites().codes
        if self.is_log or self.columns.intervals or min(self._periods) < DAY:
            return False
        if combined(site, rows.wall).max() > 2 * combined(site, rows.wall // DAY).max() + 1:
            return False
        rows.wall, rows.offset = rows.wall // DAY * DAY, rows.offset * np.nan
        rows.length = np.full(len(rows), float(DAY))
        return True

    def _read_counts(self) -> None:
        """Give the rows their numbers. A wide file then has a row for each of its cells."""
        rows, wide = self.rows, self.columns.intervals
        numbers = rows.read_numbers(self.columns.parts)
        if wide and self.calendar:
            rows.keep(np.repeat(np.arange(len(rows)), len(wide.times)))
            rows.wall += np.tile(wide.times, len(numbers))
            rows.length[:] = wide.length
            self.calendar = self.calendar._replace(ends=wide.stamp == "end")
        rows.numbers = numbers.reshape(len(rows), -1)

    def _steady_traffic(self) -> ObservedTraffic:
        """Flows with no times, as one day of even traffic."""
        rates, faults = steady_rates(self.rows, self.columns)
        for fault in faults.values():
            raise InputError(fault)
        starts = np.arange(0, DAY, HOUR)
        counts, understood = np.tile(rates * HOUR, (24, 1)), self.understood(self.rows, None)
        return ObservedTraffic(
            starts, starts + HOUR, counts, UNCHANGING, None, DAY, understood, True, False
        )


def list_columns(path: Path, options: ReadingOptions) -> dict[str, Any]:
    """For a user who has yet to map a file: each column with its values if few, and examples."""
    with open_table(path, options.sheet, options.encoding) as table:
        columns = []
        for at, cells in enumerate(table.sample()):
            codes, distinct = encoded(table.cells(at))
            values = None
            if len(distinct) <= _MOST_LISTED:
                uses = zip(distinct.to_pylist(), np.bincount(codes).tolist(), strict=True)
                values = dict(sorted(uses, key=lambda use: (len(use[0]), use[0])))
            examples = list(dict.fromkeys(filter(None, cells)))[:3]
            columns.append({"name": table.header[at], "values": values, "examples": examples})
        intervals = [[table.header[at] for at in one.columns] for one in day_families(table)]
    notes = encoding_notes(table, options.encoding)
    return {"rows": len(table), "columns": columns, "interval_columns": intervals, "notes": notes}
