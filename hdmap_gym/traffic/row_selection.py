"""The rows of a traffic file that are to be used, each with its time."""

import datetime
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from hdmap_gym.base.arrays import Ints, Mask
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.tables.cell_text import TOTALS, fold
from hdmap_gym.tables.column import Column, joined
from hdmap_gym.tables.stamps import read_stamps
from hdmap_gym.tables.table_file import TableFile
from hdmap_gym.tables.time_columns import find_time_columns
from hdmap_gym.traffic.user_options import ReadingOptions

_SITE = re.compile(
    r"((count(ing)? ?point|site|station|location|detector|sensor|counter|standort|zählstelle)"
    r" ?(id|no\.?|nr\.?|number|name|code)?)"
)
DIRECTION = re.compile(r"(direction|dir|richtung)\b.*")
_MOST_UNREADABLE = 0.05


class Rows:
    """A file, read. `keep` marks the rows in use; each one dropped is counted with its reason."""

    def __init__(self, path: Path, reading: ReadingOptions, wanted: Iterable[str] = ()) -> None:
        self.reading = reading
        self.source = source = TableFile(path, reading.sheet)
        self.header = source.header
        date, time = find_time_columns(source, reading.date_column, reading.time_column)
        self.time_columns = (*date, time)
        names = {fold(name) for name in wanted}
        needed = [index for index, title in enumerate(self.header) if fold(title) in names]
        self.table = table = source.read(needed, {*date[:1], time} if len(date) < 3 else {time})
        self.skipped = table.skipped
        self.keep = np.ones(len(table.numbers), bool)
        self.notes: list[str] = []
        for condition in reading.where:
            self._select(condition)

        stamps = read_stamps(
            *self._date_and_clock(date, time), self.keep, reading.date_order, not date
        )
        self.date_order, self.offset, self.marks_end = stamps.order, stamps.offset, stamps.marks_end
        self._drop_timeless(np.isnan(stamps.wall))
        self.wall: Ints = np.nan_to_num(stamps.wall).astype(np.int64)
        if (overlong := table.overlong & self.keep).any():
            raise InputError(
                f"row {self.number(overlong)} has more cells than the header has names; quote "
                "any value that holds the delimiter"
            )

    def number(self, rows: Mask) -> int:
        """The spreadsheet's number for the first of those rows."""
        return int(self.table.numbers[rows.argmax()])

    def drop(self, rows: Mask, reason: str) -> None:
        if count := int((rows & self.keep).sum()):
            self.skipped[reason] += count
            self.keep &= ~rows
        if not self.keep.any():
            raise InputError(f"no row is left once those are skipped that are {reason}")

    def column(self, index: int) -> Column:
        column = self.table.columns[index]
        if column is None:
            raise InputError(f"column {brief(self.header[index])} holds times, or too many values")
        return column

    def others(self, taken: Iterable[int] = ()) -> dict[int, Column]:
        """The columns that hold neither the time nor what is `taken`."""
        taken = {*taken, *self.time_columns}
        columns = enumerate(self.table.columns)
        return {index: column for index, column in columns if column and index not in taken}

    def keep_period(self, starts: Ints) -> None:
        """Apply --since and --until to the wall times at which the rows start."""
        if self.reading.since:
            self.drop(starts < _moment("--since", self.reading.since), "before --since")
        if self.reading.until:
            self.drop(starts >= _moment("--until", self.reading.until), "from --until on")

    def refuse_mixed_sites(self, directions_too: bool) -> None:
        summed = {fold(name) for name in self.reading.sum_over}
        for index, column in self.others().items():
            name = fold(self.header[index])
            direction = DIRECTION.fullmatch(name)
            if name in summed or not (direction or _SITE.fullmatch(name)):
                continue
            values = {fold(value): value for value in column.used(self.keep) if value}
            if len(values) > 1 and direction and not directions_too:
                self.notes.append(f"All values of {self.header[index]} count; --where picks one.")
            elif len(values) > 1:
                raise self.mixed(index, list(values.values()))

    def mixed(self, index: int, values: Sequence[str]) -> InputError:
        title = self.header[index]
        return InputError(
            f"the file mixes several values of {title!r} ({listed(values)}); pick one with "
            f'--where "{title}={values[0]}", or add them up with --sum-over "{title}"'
        )

    def _select(self, condition: str) -> None:
        name, equals, wanted = condition.partition("=")
        if not equals:
            raise InputError(f"--where: must be COLUMN=VALUE, not {brief(condition)}")
        column = self.column(self.source.find(name, "--where"))
        self.drop(~matching(column, wanted, self.keep, f"--where {name}"), f"not {condition}")

    def _date_and_clock(self, date: tuple[int, ...], time: int) -> tuple[Column, Column]:
        before, clock = self.table.stamps[time]
        if not date:
            return before, clock
        if len(date) == 1:
            dates = self.table.stamps[date[0]][0]
        else:
            dates = joined([self.column(index) for index in date], "-".join)
        # A time with no colon, such as a bare hour, was not split off.
        clocks = joined([before, clock], lambda pieces: pieces[1] or pieces[0])
        minutes = [at for at, title in enumerate(self.header) if fold(title) in ("minute", "min")]
        if minutes and not any(":" in text for text in clocks.values):
            self.time_columns += (minutes[0],)
            clocks = joined([clocks, self.column(minutes[0])], lambda at: f"{at[0]}:{at[1]:0>2}")
        return dates, clocks

    def _drop_timeless(self, timeless: Mask) -> None:
        timeless = timeless & self.keep
        totals, numbered = np.zeros_like(timeless), np.zeros_like(timeless)
        pieces = [piece for pair in self.table.stamps.values() for piece in pair]
        if timeless.any():
            for column in [*pieces, *self.others().values()]:
                totals |= column.map(lambda text: bool(TOTALS.fullmatch(text)), bool)
            for column in pieces:
                numbered |= column.map(lambda text: text[:1].isdigit(), bool)
        garbled = timeless & numbered & ~totals
        if garbled.sum() > max(2, _MOST_UNREADABLE * self.keep.sum()):
            text = " ".join(piece.text(int(garbled.argmax())) for piece in pieces).strip()
            raise InputError(
                f"{garbled.sum():,} rows have no readable time, such as {brief(text)} in row "
                f"{self.number(garbled)}; name the columns with --date-column and --time-column"
            )
        self.drop(timeless & totals, "totals")
        self.drop(
            timeless, f"without a readable time (first: row {self.number(timeless & self.keep)})"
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


def listed(values: Sequence[str], most: int = 14) -> str:
    shown = ", ".join(value[:40] or '""' for value in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def _moment(flag: str, text: str) -> int:
    try:
        moment = datetime.datetime.fromisoformat(text.strip())
    except ValueError:
        raise InputError(
            f"{flag}: must be like 2024-03-01 or 2024-03-01T06:00, not {brief(text)}"
        ) from None
    return int(moment.replace(tzinfo=datetime.UTC).timestamp())
