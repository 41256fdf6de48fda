"""The traffic in a table of flows with no times, such as each site's vehicles per day.

All sites are worked out together, since such a table may have millions.
"""

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.errors import InputError
from hdmap_gym.tables.cell_text import fold
from hdmap_gym.tables.column import combination_codes
from hdmap_gym.traffic.column_roles import PERIOD, YEAR, whole_labels
from hdmap_gym.traffic.repeated_rows import REPEATS, drop_copies, later_rows, refuse_if_mixed
from hdmap_gym.traffic.row_selection import SelectedRows, overlong_text
from hdmap_gym.traffic.summed_series import series_codes, sum_of_the_others
from hdmap_gym.traffic.type_counts import TypeCounts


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
