"""The rows of a traffic file that are to be used, each with its time."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.units import DAY, HOUR
from hdmap_gym.planner.counts.cells import (
    Column,
    Table,
    combination_codes,
    find_column,
    first_rows,
    fold,
    is_total,
    listed,
)
from hdmap_gym.planner.counts.columns import CLASS, DIRECTION, LANE, PERIOD, SITE
from hdmap_gym.planner.counts.dates import iso_moment
from hdmap_gym.planner.counts.options import ReadingOptions
from hdmap_gym.planner.counts.row_times import RowTimes, halves, read_row_times
from hdmap_gym.planner.counts.time_columns import TimeColumns

_MOST_UNREADABLE = 0.05


@dataclass
class SelectedRows:
    """`keep` marks the rows in use. Each one dropped is counted with its reason in the table.

    Attributes:
        spoken_for: The columns that hold the time or the counts, and so describe no row.
        one_site: Whether these are known to be the rows of one site.
    """

    table: Table
    options: ReadingOptions
    keep: Mask
    spoken_for: set[int]
    one_site: bool = False
    notes: list[str] = field(default_factory=list)

    @classmethod
    def where(cls, table: Table, options: ReadingOptions, counts: Iterable[int]) -> "SelectedRows":
        """The rows that meet every --where."""
        rows = cls(table, options, np.ones(len(table), bool), set(counts))
        for condition in options.where:
            name, equals, wanted = condition.partition("=")
            if not equals:
                raise InputError(f"--where: must be COLUMN=VALUE, not {brief(condition)}")
            column = table.column(rows.find(name, "--where"))
            rows.drop(~matching(column, wanted, rows.keep, f"--where {name}"), f"not {condition}")
        return rows

    @property
    def header(self) -> list[str]:
        return self.table.header

    def find(self, name: str, flag: str) -> int:
        return find_column(self.header, name, flag)

    def take(self, rows: Ints, one_site: bool) -> "SelectedRows":
        """Those rows, all in use, with no notes and no counts."""
        columns = [
            None if at in self.spoken_for else one for at, one in enumerate(self.table.columns)
        ]
        table = replace(self.table, columns=columns).take(rows)
        return SelectedRows(
            table, self.options, np.ones(len(rows), bool), self.spoken_for, one_site
        )

    def number(self, rows: Mask) -> int:
        """The spreadsheet's number for the first of those rows."""
        return int(self.table.numbers[rows.argmax()])

    def drop(self, rows: Mask, reason: str) -> None:
        if count := int((rows & self.keep).sum()):
            self.table.skipped[reason] += count
            self.keep &= ~rows
        if not self.keep.any():
            raise InputError(f"no row is left once those are skipped that are {reason}")

    def others(self) -> dict[int, Column]:
        """The columns that may describe a row."""
        columns = enumerate(self.table.columns)
        return {at: column for at, column in columns if column and at not in self.spoken_for}

    def summed(self) -> list[int]:
        """The columns that --sum-over names."""
        return [self.find(name, "--sum-over") for name in self.options.sum_over]

    def series_columns(self, class_column: int | None) -> list[int]:
        """The columns that tell apart rows which are to be added up, such as a road's lanes."""
        return self.summed() + ([] if class_column is None else [class_column])

    def read_times(self, found: TimeColumns, whole_days: bool) -> RowTimes:
        """Rows with no time are dropped, unless so many are garbled that the reading is wrong."""
        self.spoken_for |= set(found.all)
        if found.time is not None:  # a sum of the hours would make them all look like HHMM
            days = [self.table.column(at) for at in found.day_parts.values()]
            for column in days if found.date is None else halves(self.table, found.date)[:1]:
                self.drop(column.map(is_total, bool), "totals")
        times, timeless = read_row_times(
            self.table, found, self.keep, self.options.date_order, whole_days
        )
        if (timeless := timeless & self.keep).any():
            self._drop_timeless(timeless, found)
        return times

    def keep_period(self, starts: Ints) -> None:
        """Apply --since and --until to the wall times at which the rows start."""
        for reason, outside in self._outside_period(starts):
            self.drop(outside, reason)

    def in_period(self, starts: Ints) -> Mask:
        inside = np.ones(len(starts), bool)
        for _, outside in self._outside_period(starts):
            inside &= ~outside
        return inside

    def _outside_period(self, starts: Ints) -> Iterator[tuple[str, Mask]]:
        if self.options.since:
            yield "before --since", starts < iso_moment("--since", self.options.since)
        if self.options.until:
            yield "from --until on", starts >= iso_moment("--until", self.options.until)

    def refuse_overlong(self) -> None:
        if (overlong := self.table.overlong & self.keep).any():
            raise InputError(overlong_text(self.number(overlong)))

    def refuse_mixed_sites(self, directions_too: bool) -> None:
        summed = self.summed()
        for index, column in self.others().items():
            name = fold(self.header[index])
            direction = DIRECTION.fullmatch(name)
            if index in summed or not (direction or (SITE.fullmatch(name) and not self.one_site)):
                continue
            values = {fold(value): value for value in column.used(self.keep) if value}
            if len(values) > 1 and direction and not directions_too:
                self.notes.append(f"All values of {self.header[index]} count; --where picks one.")
            elif len(values) > 1 and not any(self._are_twins(index, key) for key in summed):
                raise InputError(self.mixed(index, list(values.values())))

    def _are_twins(self, one: int, other: int) -> bool:
        """Whether two columns say the same, as a direction's code and its name do."""
        names = [fold(self.header[at]) for at in (one, other)]
        if not any(all(map(role.fullmatch, names)) for role in (SITE, DIRECTION)):
            return False
        codes = [self.table.column(at).codes[self.keep] for at in (one, other)]
        return np.array_equal(combination_codes(codes[0]), combination_codes(codes[1]))

    def mixed(self, index: int, values: Sequence[str], dated: bool = True) -> str:
        """The complaint about a column with several values. It advises only sums that can hold."""
        title, name = self.header[index], fold(self.header[index])
        chosen = any(fold(one.partition("=")[0]) == name for one in self.options.where)
        fixes = [
            f'pick one with --where "{title}={values[0]}"' if not chosen else "choose just one"
        ]
        if set(map(fold, values)) == {"am", "pm"}:
            fixes = ["write the times on a clock of 24 hours"]
        elif CLASS.search(name) or any(role.fullmatch(name) for role in (SITE, DIRECTION, LANE)):
            fixes.append(f'add them up with --sum-over "{title}"')
        elif not dated and not self.options.date_column:
            fixes.append("if they are dates, name the column with --date-column")
        elif not PERIOD.fullmatch(name):
            fixes.append(
                f'if they are parts of one road\'s traffic, add them with --sum-over "{title}"'
            )
        return (
            f"the file mixes several values of {title!r} ({listed(values)}); {', or '.join(fixes)}"
        )

    def _drop_timeless(self, timeless: Mask, found: TimeColumns) -> None:
        pieces = [
            piece
            for at in found.all
            for piece in (halves(self.table, at) if at in found.stamps else [self.table.column(at)])
        ]

        def cell(rows: Mask) -> str:
            texts = (piece.text(int(rows.argmax())).strip() for piece in pieces)
            return brief(" ".join(filter(None, texts)))

        totals, numbered = np.zeros((2, len(timeless)), bool)
        for column in [*pieces, *self.others().values()]:
            totals |= column.map(is_total, bool)
        for column in pieces:
            numbered |= column.map(lambda text: text[:1].isdigit(), bool)
        garbled = timeless & numbered & ~totals
        if garbled.sum() > max(2, _MOST_UNREADABLE * self.keep.sum()):
            named = {
                "--date-column": self.options.date_column,
                "--time-column": self.options.time_column,
            }
            flags = " and ".join(flag for flag, given in named.items() if not given)
            raise InputError(
                f"{garbled.sum():,} rows have no readable time, such as {cell(garbled)} in row "
                f"{self.number(garbled)} under {listed([self.header[at] for at in found.all])}; a "
                "time may be written like 2024-03-01 08:00"
                + (f", and {flags} can name other columns" if flags else "")
            )
        self.drop(timeless & totals, "totals")
        if (left := timeless & self.keep).any():
            self.drop(
                left, f"without a readable time (first: {cell(left)} in row {self.number(left)})"
            )


def matching(column: Column, wanted: str, rows: Mask, flag: str) -> Mask:
    """The rows whose value is `wanted`, or one of several joined with "+"."""
    present = {fold(value): value for value in column.used(rows)}
    choices = (
        {fold(wanted)} if fold(wanted) in present else set(map(fold, re.split(r"[+|]", wanted)))
    )
    for choice in sorted(choices - set(present)):
        raise InputError(
            f"{flag}: no row has {brief(choice)}; there are {listed(list(present.values()))}"
        )
    found: Mask = column.map(lambda value: fold(value) in choices, bool)
    return found


def overlong_text(number: int) -> str:
    return (
        f"row {number} has more cells than the header has names; quote any value that holds the "
        "delimiter"
    )


# Rows that give the same interval twice: copies, or a sign that the file holds several things.

REPEATS = "repeats of an earlier row"


def later_rows(rows: SelectedRows, *keys: Ints) -> Mask:
    """The kept rows that equal an earlier kept row in all the keys."""
    kept, later = np.flatnonzero(rows.keep), rows.keep.copy()
    later[kept[first_rows(combination_codes(*(key[kept] for key in keys)))]] = False
    return later


def drop_copies(rows: SelectedRows, key: Ints) -> Mask:
    """Drop the rows that are copies, and return those that still share their key with another."""
    rows.drop(later_rows(rows, key, rows.table.fingerprints.view(np.int64)), REPEATS)
    return rows.keep & (np.bincount(key, rows.keep)[key] > 1)


def refuse_if_mixed(
    rows: SelectedRows, key: Ints, clash: Mask, most_values: int, dated: bool = True
) -> None:
    """Refuse a file in which many rows share a key, and name the column that tells them apart."""
    if clash.sum() <= rows.keep.sum() / 4:
        return
    clashes, found = int(later_rows(rows, key).sum()), []
    for index, column in rows.others().items():
        name = fold(rows.header[index])
        known = any(role.fullmatch(name) for role in (SITE, DIRECTION, LANE, PERIOD))
        left = int(later_rows(rows, key, column.codes.astype(np.int64)).sum())
        values = list(column.used(rows.keep))
        # A column that is known to split a file may do so together with another.
        if left < 0.75 * clashes if known else not left and len(values) <= most_values:
            found.append((not known, left, len(values), index, values))
    if found:
        raise InputError(rows.mixed(*min(found)[3:], dated))


def drop_repeats(
    rows: SelectedRows, times: RowTimes, real: Ints, series: Ints, counts: Floats
) -> None:
    """Keep the first row for each interval. Its repeats must agree, unless --repeats drop."""
    key = combination_codes(real, series)
    clash = drop_copies(rows, key)
    if not clash.any():
        return
    refuse_if_mixed(rows, key, clash, max(2, int(rows.keep.sum()) // 4), times.has_days)
    later = later_rows(rows, key)
    differing = later & ~later_rows(rows, key, *np.nan_to_num(counts, nan=-1).view(np.int64).T)
    if rows.options.repeats == "drop" or not differing.any():
        rows.drop(later, REPEATS)
        return
    row = int(differing.argmax())
    twin = rows.number(clash & (key == key[row]))
    raise InputError(
        f"rows {twin} and {rows.table.numbers[row]} give different counts for "
        f"{times.text(times.wall[row])}; {_advice(rows, times, differing)}"
    )


def _advice(rows: SelectedRows, times: RowTimes, differing: Mask) -> str:
    """What to do about repeats. Dropping is advised only if they are too few to be traffic."""
    options, wall = rows.options, times.wall[differing]
    if differing.sum() > max(4, 0.1 * rows.keep.sum()):
        if not times.dated and not options.date_column:
            return "if they are of different days, name the column of dates with --date-column"
        if not (times.wall[rows.keep] % DAY).any() and not options.time_column:
            return "if they are of different times of day, name their column with --time-column"
        return (
            f"so do {differing.sum() - 1:,} more, so some column must tell sites, lanes or classes "
            "apart: pick one value of each with --where, or add up their parts with --sum-over"
        )
    at_night = ((wall + HOUR) % DAY < 5 * HOUR).all() and times.dated and not options.timezone
    fixes = ["if the clock was put back then, name its --timezone"] * bool(at_night)
    fixes += ["keep the first of each with --repeats drop"] * (options.repeats is None)
    return ", or ".join([*fixes, "remove the wrong one"])
