"""Adds up the rows of lanes, directions, sites or classes, where their sum is whole.

A series is the rows of one lane, say. A road may be split into series in one way in one survey and
in another way in the next: N and S, then E and W, then both together. Each way is a split, and an
interval has a sum if all the series of one split were counted in it.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.errors import InputError
from hdmap_gym.tables.cell_text import fold, listed
from hdmap_gym.tables.column import Column, combination_codes, first_rows
from hdmap_gym.traffic.column_roles import (
    MOST_DIRECTIONS,
    are_opposite,
    direction_of,
    holds_directions,
    is_bearing,
    whole_labels,
)
from hdmap_gym.traffic.row_selection import SelectedRows

_CODES_FOR_BOTH = ("0", "9")  # in some files; in others, these are single directions
_WHOLE = -1  # the split of a label that stands for all the others; it is tried first


def series_codes(rows: SelectedRows, keys: Sequence[int]) -> Ints:
    """For each row, a code that is equal where the `keys` columns mean the same."""
    codes = [_labels(rows, key).codes for key in keys]
    return combination_codes(*codes) if codes else np.zeros(len(rows.keep), np.int64)


def whole_sums(
    rows: SelectedRows, keys: Sequence[int], place: Ints, counts: Floats, mine: Mask, name: str
) -> Floats:
    """One type's sum in each interval, or NaN. Arrays are by kept row; `place` is its interval."""
    totals = np.full(place.max() + 1, np.nan)
    if not mine.any():
        return totals
    chosen, place, counts = np.flatnonzero(rows.keep)[mine], place[mine], counts[mine]
    found = [_splits(rows, key, chosen, place, counts) for key in keys]
    nothing = np.zeros(len(place), np.int64)
    series = combination_codes(nothing, *(codes for codes, _ in found))
    splits = nothing
    for _, split in found:
        splits = splits * (MOST_DIRECTIONS + 2) + split - _WHOLE
    ever_whole = False
    for split in np.unique(splits):
        used = splits == split
        whole = np.bincount(place[used], minlength=len(totals)) == len(np.unique(series[used]))
        sums = np.bincount(place[used], counts[used], len(totals))
        totals = np.where(whole & np.isnan(totals), sums, totals)
        ever_whole |= bool(whole.any())
    if not ever_whole:
        summed = " and ".join(repr(rows.header[key]) for key in keys)
        period = "" if rows.options.since and rows.options.until else ", or by their period"
        raise InputError(
            f"--type {name}: no interval has a count for all {series.max() + 1} values of "
            f"{summed}, so no sum is whole; pick those that were counted together with "
            f"--where{period}"
        )
    return totals


def _labels(rows: SelectedRows, key: int) -> Column:
    column = rows.table.column(key)
    return column.rewritten(
        direction_of if holds_directions(rows.header[key], column.values) else fold
    )


def _splits(
    rows: SelectedRows, key: int, chosen: Ints, place: Ints, counts: Floats
) -> tuple[Ints, Ints]:
    """By one column alone: the series and the split of each of the chosen rows."""
    column, title = _labels(rows, key).take(chosen), rows.header[key]
    labels = column.values
    series, split = np.arange(len(labels)), np.zeros(len(labels), np.int64)
    spelled = [rows.table.column(key).text(chosen[at]) for at in first_rows(column.codes)]
    given = rows.table.column(key).values
    wholes = whole_labels(title, given)
    whole = np.array([label in wholes for label in spelled])
    if not whole.any():
        whole = sum_of_the_others(title, column, place, counts)
    split[whole] = _WHOLE
    if holds_directions(title, given) and (~whole).sum() > 1:
        parts = np.flatnonzero(~whole)
        counted = np.zeros((len(labels), place.max() + 1), bool)
        counted[column.codes, place] = True
        passed = np.bincount(column.codes, np.nan_to_num(counts))[parts].astype(float)
        found = _surveys([labels[at] for at in parts], counted[parts], passed)
        series[parts], split[parts] = parts[found[0]], found[1]
    series[whole] = series[whole.argmax()]
    if len(set(split.tolist())) > 1 or len(set(series.tolist())) < len(series):
        ways = [
            "+".join(
                sorted(
                    "/".join(spelled[at] for at in np.flatnonzero(series == one))
                    for one in set(series[split == way].tolist())
                )
            )
            for way in set(split.tolist())
        ]
        rows.notes.append(
            f"In {title}, each of {listed(sorted(ways))} is taken as the whole of the same road, "
            "and only one is used at a time; --where picks one."
        )
    return series[column.codes], split[column.codes]


def sum_of_the_others(title: str, column: Column, place: Ints, counts: Floats) -> Mask:
    """The label, if any, that its counts show to be the whole, as direction 0 may be of 1 and 2.

    A row's `place` is its interval, or its site.
    """
    labels, size = column.values, place.max() + 1
    found = np.zeros(len(labels), bool)
    if not 3 <= len(labels) <= MOST_DIRECTIONS:
        return found
    top = int(np.bincount(column.codes, np.nan_to_num(counts)).argmax())
    own = column.codes == top
    whole, rest = (np.bincount(place[rows], counts[rows], size) for rows in (own, ~own))
    parts = ~own & (counts > 0)
    busy = (whole > 0) & (np.bincount(place[parts], minlength=size) > 1)
    if whole[busy].sum() < 100 or np.isclose(whole, rest, rtol=0.002)[busy].mean() < 0.95:
        return found
    # Parts that were given fixed shares of one count, such as 1:2:3, prove nothing by adding up.
    shares = np.bincount(place[parts], counts[parts] ** 2, size)[busy] / rest[busy] ** 2
    coded = holds_directions(title, labels) and labels[top] in _CODES_FOR_BOTH
    found[top] = coded or (len(shares) > 5 and np.ptp(shares) > 0.005)
    return found


def _surveys(labels: list[str], counted: Mask, passed: Floats) -> tuple[Ints, Ints]:
    """Each direction's series and split, from the intervals in which each was `counted`."""
    from scipy.sparse.csgraph import connected_components

    together = np.array([counted[:, row].any(axis=1) for row in counted])
    np.fill_diagonal(together, False)
    series = np.arange(len(labels))
    count, splits = connected_components(together, directed=False)
    sizes, one_split = np.bincount(splits), np.zeros(len(labels), np.int64)
    for one, other in combinations(range(len(labels)), 2):
        if not together[one, other] and are_opposite(labels[one], labels[other]):
            if splits[one] == splits[other] or sizes[splits[[one, other]]].max() == 1:
                return np.arange(len(labels)), one_split  # halves that were counted apart
        elif together[one].any() and (together[one] == together[other]).all():
            series[other] = series[one]  # renamed: counted with the same others, never together
    sizes = np.bincount(splits[np.unique(series)])
    levels = np.bincount(splits, passed) / [
        counted[splits == at].any(axis=0).sum() for at in range(count)
    ]
    for at in np.flatnonzero(sizes < sizes.max()):
        # Beside a pair, one label is both ways only if it names no way and has most of the traffic.
        named = any(is_bearing(labels[one]) for one in np.flatnonzero(splits == at))
        if sizes[at] > 1 or named or levels[at] < 0.7 * levels[sizes.argmax()]:
            return np.arange(len(labels)), one_split
    return series, splits
