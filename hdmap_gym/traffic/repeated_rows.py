"""Rows that give the same interval twice: copies, or a sign that the file holds several things."""

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.durations import DAY, HOUR
from hdmap_gym.base.errors import InputError
from hdmap_gym.tables.cell_text import fold
from hdmap_gym.tables.column import combination_codes, first_rows
from hdmap_gym.tables.row_times import RowTimes
from hdmap_gym.traffic.column_roles import DIRECTION, LANE, PERIOD, SITE
from hdmap_gym.traffic.row_selection import SelectedRows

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
