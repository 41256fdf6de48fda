"""The rows of a traffic file that are in use, with all that is known of each so far."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.units import DAY
from hdmap_gym.planner.counts.options import ReadingOptions
from hdmap_gym.planner.tables.cells import Column, fold, joined, listed, quoted
from hdmap_gym.planner.tables.numbers import decimal_mark, parse_numbers
from hdmap_gym.planner.tables.table import OVERLONG, Table
from hdmap_gym.planner.tables.zones import wall_text

REPEATS = "repeats of an earlier row"

_BY_ROW = ("wall", "offset", "length", "real", "numbers", "belongs")
_MOST_COUNT = 1e15


def _not_yet() -> NDArray[Any]:
    return np.empty(0)


@dataclass
class Rows:
    """Each array has an entry for each of the table's rows, once its step has been taken.

    Attributes:
        spoken_for: The columns that hold the time or the counts, and so describe no row.
        types: Their names.
        named_by, keys: The columns that name the sites, and those whose series are added up.
        wall: Seconds since 1970 on the wall clock. Days that the file does not date are made up.
        offset, length: From UTC, and of the count, in seconds. NaN where they are not stated.
        real: The real time, which daylight saving does not move.
        numbers: Shape (rows, parts): NaN where missing, and infinite where a cell is no count.
        belongs: Shape (rows, types).
        day_names: What the file calls each made-up day. None if it has whole dates.
    """

    table: Table
    options: ReadingOptions
    spoken_for: set[int]
    skipped: Counter[str]
    types: list[str]
    named_by: list[int]
    keys: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    wall: Ints = field(default_factory=_not_yet)
    offset: Floats = field(default_factory=_not_yet)
    length: Floats = field(default_factory=_not_yet)
    real: Ints = field(default_factory=_not_yet)
    numbers: Floats = field(default_factory=_not_yet)
    belongs: Mask = field(default_factory=_not_yet)
    day_names: dict[int, str] | None = None
    decimal: str | None = None

    def __len__(self) -> int:
        return len(self.table)

    @property
    def header(self) -> list[str]:
        return self.table.header

    @property
    def dated(self) -> bool:
        return len(self.wall) > 0 and self.day_names is None

    @property
    def checked(self) -> bool:
        return self.options.faults != "keep"

    def sites(self) -> Column:
        """Each row's site."""
        columns = list(map(self.table.column, self.named_by))
        return joined(columns) if columns else Column(np.zeros(len(self), np.int32), [""])

    def others(self) -> list[int]:
        """The columns that may describe a row."""
        return [at for at in range(len(self.header)) if at not in self.spoken_for]

    def when(self, wall: float) -> str:
        """As much of a time as the file says."""
        if self.day_names is None:
            return wall_text(wall)
        return f"{self.day_names.get(int(wall // DAY), '')} {wall_text(wall, '%H:%M')}".strip()

    def keep(self, rows: Ints | Mask) -> None:
        self.table = self.table.take(rows)
        for name in _BY_ROW:
            if len(array := getattr(self, name)):
                setattr(self, name, array[rows])

    def part(self, rows: Ints) -> "Rows":
        """Those rows, with no notes and none skipped."""
        part = replace(self, notes=[], skipped=Counter())
        part.keep(rows)
        return part

    def drop(self, rows: Mask, reason: str) -> None:
        if rows.all():
            raise InputError(f"no row is left once those are skipped that are {reason}")
        if rows.any():
            before = self.count()
            self.keep(~rows)
            self.skipped[reason] += before - self.count()

    def count(self) -> int:
        """How many of the file's rows these are. A wide file's stand here once for each cell."""
        return int(np.count_nonzero(np.bincount(self.table.rows - self.table.rows.min())))

    def drop_unwanted(self) -> None:
        """Keep the rows that meet every --where."""
        for condition in self.options.where:
            name, equals, wanted = condition.partition("=")
            if not equals:
                raise InputError(f"--where: must be COLUMN=VALUE, not {brief(condition)}")
            column = self.table.column(self.table.find(name, "--where"))
            self.drop(~matching(column, wanted, f"--where {name}"), f"not {condition}")

    def keep_period(self, seem_ends: bool) -> None:
        """Apply --since and --until. A row that a time ends belongs before that time."""
        since, until, stamp = self.options.since, self.options.until, self.options.stamp
        if (since or until) and not self.dated:
            flag = "--since" if since else "--until"
            raise InputError(f"{flag}: the file has no whole dates; pick its rows with --where")
        back = stamp == "end" or (seem_ends and not stamp)
        if since:
            self.drop(self.wall - back < _moment("--since", since), "before --since")
        if until:
            self.drop(self.wall - back >= _moment("--until", until), "from --until on")

    def read_numbers(self, parts: list[list[int]]) -> Floats:
        """Shape (rows, intervals, parts). Only a wide file's parts have several columns."""
        columns = {at: self.table.column(at) for part in parts for at in part}
        texts = {text for column in columns.values() for text in column.values}
        sample = self.table.sample()
        others = (text for at in self.others() for text in sample[at])
        self.decimal = self.options.decimal or decimal_mark(
            texts, others, self.table.grid.separator, counts=True
        )
        if self.decimal and not self.options.decimal:
            shown = "1,234" if self.decimal == "." else "1.234"
            self.notes.append(
                f"A count such as {shown} is over a thousand; --decimal changes that."
            )
        read = {at: self._counts(one.values)[0][one.codes] for at, one in columns.items()}
        return np.array([[read[at] for at in part] for part in parts]).T

    def _counts(self, texts: list[str]) -> tuple[Floats, dict[int, str]]:
        """Each text's count; and by its place, what is wrong with each that is none."""
        counts, wrong = parse_numbers(texts, self.decimal)
        no_count = (counts < 0) | (counts > _MOST_COUNT) | [text.endswith("%") for text in texts]
        wrong |= {
            at: f"{brief(texts[at])} is not a count" for at in np.flatnonzero(no_count).tolist()
        }
        counts[list(wrong)] = np.inf
        if blanks := set(map(fold, self.options.missing)):
            coded = np.isin(counts, parse_numbers(self.options.missing, ".")[0])
            counts[coded | [fold(text) in blanks for text in texts]] = np.nan
        return counts, wrong

    def unreadable(self) -> Mask:
        bad = self.table.overlong()
        return bad | np.isinf(self.numbers).any(axis=1) if len(self.numbers) else bad

    def complaint(self, row: int | np.integer, columns: list[int]) -> str:
        """What is wrong with an unreadable row, whose counts are in those columns."""
        cells, number = self.table.row(row), self.table.number(row)
        counts, wrong = self._counts([cells[at] for at in columns] or [""])
        if self.table.take(np.array([row])).overlong()[0]:
            return f"row {number} {OVERLONG}"
        place = int(np.isinf(counts).argmax())
        at, reason = columns[place], wrong[place]
        if "--decimal" not in reason:
            reason += f"; if it marks a missing count, pass --missing={quoted(cells[at][:40])}"
        return f"row {number}, column {self.header[at]!r}: {reason}"


def _moment(flag: str, text: str) -> float:
    """A flag's date, with or without a time, in seconds on the wall clock."""
    try:
        return datetime.fromisoformat(text.strip()).replace(tzinfo=UTC).timestamp()
    except ValueError:
        raise InputError(
            f"{flag}: must be like 2024-03-01 or 2024-03-01T06:00, not {brief(text)}"
        ) from None


def matching(column: Column, wanted: str, flag: str) -> Mask:
    """The rows whose value is `wanted`, or one of several joined with "+"."""
    present = {fold(value): value for value in column.values}
    choices = set(map(fold, [wanted] if fold(wanted) in present else re.split(r"[+|]", wanted)))
    for choice in sorted(choices - set(present)):
        raise InputError(
            f"{flag}: no row has {brief(choice)}; there are {listed(list(present.values()))}"
        )
    return column.map(lambda value: fold(value) in choices)
