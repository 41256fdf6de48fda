"""A table of counts per interval, as flows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.durations import DAY, HOUR, duration_text
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.tables.cell_text import fold
from hdmap_gym.tables.clock import real_times
from hdmap_gym.tables.column import Column
from hdmap_gym.tables.numbers import decimal_mark, parse_number
from hdmap_gym.tables.stamps import wall_text
from hdmap_gym.traffic.observed_traffic import ObservedTraffic, cut_at_hours
from hdmap_gym.traffic.row_selection import Rows, matching
from hdmap_gym.traffic.series import series_of
from hdmap_gym.traffic.user_options import TypeSource


def count_flows(
    rows: Rows, types: Sequence[TypeSource], class_column: int | None
) -> ObservedTraffic:
    """One row for each interval; or, with a class column, for each interval and class."""
    reading = rows.reading
    interval = _interval(rows)
    starts = _interval_starts(rows, interval)
    rows.keep_period(starts)
    rows.refuse_mixed_sites(directions_too=True)

    keys = [rows.source.find(name, "--sum-over") for name in reading.sum_over]
    if class_column is None:
        sources = [_columns_of(rows, source) for source in types]
        belongs = [rows.keep.copy() for _ in types]
    else:
        sources = [[rows.source.find(reading.count_column or "", "--count-column")]] * len(types)
        classes = rows.column(class_column)
        belongs = [
            matching(classes, source.classes or "", rows.keep, f"--type {source.name}")
            if source.classes != "*"
            else rows.keep.copy()
            for source in types
        ]
        keys.append(class_column)
    series = series_of(rows, keys, starts)
    values = _values(rows, sorted({index for columns in sources for index in columns}))
    counts = np.column_stack([sum(values[index] for index in columns) for columns in sources])

    kept = np.flatnonzero(rows.keep)
    real = np.zeros_like(starts)
    real[kept], clock = real_times(
        starts[kept], rows.offset[kept], series[kept], reading.timezone, rows.notes
    )
    _drop_repeats(rows, real, series, list(values))
    rows.drop(np.isnan(counts).all(axis=1), "without a count (missing, not zero)")

    times, place = np.unique(real[rows.keep], return_inverse=True)
    if len(times) > 1 and np.diff(times).min() < interval <= HOUR:
        at = wall_text(clock.wall(times)[np.diff(times).argmin()])
        raise InputError(
            f"most rows are {duration_text(interval)} apart, but those at {at} are closer; "
            "fit each part with --since and --until, or give the true length with --interval"
        )
    totals = np.empty((len(times), len(types)))
    for index, (source, mine) in enumerate(zip(types, belongs, strict=True)):
        used = mine[rows.keep]
        totals[:, index] = np.bincount(place[used], counts[rows.keep, index][used], len(times))
        # A sum that lacks one of its parts is missing too.
        parts = len(np.unique(series[rows.keep][used]))
        present = np.bincount(place[used], minlength=len(times))
        if present.max() < parts:
            summed = " and ".join(repr(rows.header[key]) for key in keys)
            raise InputError(
                f"--type {source.name}: no interval has a count for all {parts} values of "
                f"{summed}, so no sum is whole; pick those that were counted together with "
                "--where, or their period with --since and --until"
            )
        totals[present < max(parts, 1), index] = np.nan
        if lacking := int(np.isnan(totals[:, index]).sum()):
            rows.notes.append(f"{source.name} has no count in {lacking:,} of the intervals used.")
    firsts, lasts, owners = cut_at_hours(times, times + interval, clock)
    pieces = totals[owners] * ((lasts - firsts) / interval)[:, None]
    return ObservedTraffic(firsts, lasts, pieces, clock, None, interval, {})


def _columns_of(rows: Rows, source: TypeSource) -> list[int]:
    name = source.column or ""
    whole = any(fold(title) == fold(name) for title in rows.header)
    return [
        rows.source.find(part, f"--type {source.name}")
        for part in ([name] if whole else name.split("+"))
    ]


def _interval(rows: Rows) -> int:
    if rows.reading.interval is not None:
        if rows.reading.interval % 1:
            raise InputError("--interval: must be a whole number of seconds")
        return int(rows.reading.interval)
    gaps = np.diff(np.unique(rows.wall[rows.keep]))
    if not gaps.size:
        raise InputError("all rows have one time; give the length of a count with --interval")
    rounded = np.where(gaps > 110, (gaps + 30) // 60 * 60, gaps)  # loggers drift by seconds
    lengths, uses = np.unique(rounded, return_counts=True)
    usual = int(lengths[uses.argmax()])
    if usual > DAY or (len(gaps) > 2 and uses.max() < len(gaps) / 2):
        raise InputError(
            "the rows are not evenly spaced; give the length of a count with --interval, or map "
            "class= values if each row is one vehicle"
        )
    if usual == DAY and len(rows.time_columns) == 1 and len(gaps) + 1 < rows.keep.sum() / 12:
        raise InputError("found dates but no times; name their column with --time-column")
    return usual


def _interval_starts(rows: Rows, interval: int) -> Ints:
    """The wall time at which each row's interval starts."""
    wall = rows.wall
    short = (-wall) % interval
    # A stamp such as 00:14 or 00:14:59 is the last minute or second of its interval.
    closing = interval > 120 and np.isin(short[rows.keep], (1, 60)).mean() > 0.5
    named_end = any(
        fold(rows.header[at]).endswith(("end", "ending")) or fold(rows.header[at]).startswith("end")
        for at in rows.time_columns
    )
    stamp = rows.reading.stamp or ("end" if rows.marks_end or closing or named_end else "start")
    rows.notes.append(
        f"A row's time is taken as the {stamp} of its interval; --stamp changes that."
    )
    if closing and stamp == "end":
        return wall // interval * interval
    nearest = (wall + interval // 2) // interval * interval
    wall = np.where(abs(wall - nearest) <= min(5, interval // 20), nearest, wall)
    return wall - interval * (stamp == "end")


def _values(rows: Rows, indices: Sequence[int]) -> dict[int, Floats]:
    """Each column's counts, NaN where they are missing."""
    used = {index: rows.column(index).used(rows.keep) for index in indices}
    others = (text for column in rows.others(indices).values() for text in column.values[:2000])
    texts = [text for found in used.values() for text in found]
    decimal = rows.reading.decimal or decimal_mark(
        texts, others, rows.source.delimiter, counts=True
    )
    if decimal:
        reading = "1,234" if decimal == "." else "1.234"
        rows.notes.append(f"A count such as {reading} is over a thousand; --decimal changes that.")
    return {index: _counts_in(rows, index, set(used[index]), decimal) for index in indices}


def _counts_in(rows: Rows, index: int, used: set[str], decimal: str | None) -> Floats:
    column = rows.column(index)
    blanks = {fold(text) for text in rows.reading.missing}

    def count(text: str) -> float:
        if text not in used or fold(text) in blanks:
            return np.nan
        try:
            value = parse_number(text, decimal)
            if value < 0 or text.endswith("%"):
                raise InputError(f"{brief(text)} is not a count")
        except InputError as error:
            number = rows.number(rows.keep & column.map(text.__eq__, bool))
            hint = (
                ""
                if "--decimal" in str(error)
                else f'; if it stands for none, pass --missing="{text[:40]}"'
            )
            raise InputError(
                f"row {number}, column {rows.header[index]!r}: {error}{hint}"
            ) from None
        return value

    return column.map(count, float)


def _drop_repeats(rows: Rows, real: Ints, series: Ints, counted: Sequence[int]) -> None:
    """Rows that repeat an interval must agree in everything, or they are of different sites."""
    frame = pd.DataFrame({"time": real, "series": series, "row": rows.table.fingerprints})[
        rows.keep
    ]
    rows.drop(_spread(rows, frame.duplicated()), "repeats of an earlier row")
    frame = frame.drop_duplicates()[["time", "series"]]
    clash = _spread(rows, frame.duplicated(keep=False))
    if not clash.any():
        return
    separating: list[tuple[int, int, Column]] = []
    for index, column in rows.others(counted).items():
        left = frame.assign(value=column.codes[rows.keep]).duplicated(keep=False)
        if not left.any() and len(values := column.used(rows.keep)) <= max(2, rows.keep.sum() // 4):
            separating.append((len(values), index, column))
    if separating and clash.sum() > rows.keep.sum() / 4:
        _, index, column = min(separating, key=lambda found: found[:2])
        raise rows.mixed(index, list(column.used(rows.keep)))
    alike = frame.assign(**{str(at): rows.column(at).codes[rows.keep] for at in counted})
    if rows.reading.repeats == "drop" or len(alike.drop_duplicates()) == len(
        frame.drop_duplicates()
    ):
        rows.drop(_spread(rows, frame.duplicated()), "repeats of an earlier row")
        return
    first = int(clash.argmax())
    twins = rows.table.numbers[clash & (real == real[first]) & (series == series[first])]
    raise InputError(
        f"rows {twins[0]} and {twins[1]} give different counts for {wall_text(rows.wall[first])}; "
        "pick a site with --where, add sites up with --sum-over, name a clock change with "
        "--timezone, or keep the first of each with --repeats drop"
    )


def _spread(rows: Rows, marked: "pd.Series[bool]") -> Mask:
    mask = np.zeros_like(rows.keep)
    mask[marked.index[marked.to_numpy()]] = True
    return mask
