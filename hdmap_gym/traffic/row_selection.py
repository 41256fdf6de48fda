"""The rows of a traffic file that are to be used, each with its time."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hdmap_gym.base.arrays import Ints, Mask
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.tables.cell_text import fold, is_total, listed
from hdmap_gym.tables.column import Column, combination_codes
from hdmap_gym.tables.dates import iso_moment
from hdmap_gym.tables.row_times import RowTimes, halves, read_row_times
from hdmap_gym.tables.table import Table, find_column
from hdmap_gym.tables.time_columns import TimeColumns
from hdmap_gym.traffic.column_roles import CLASS, DIRECTION, LANE, PERIOD, SITE
from hdmap_gym.traffic.user_options import ReadingOptions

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
