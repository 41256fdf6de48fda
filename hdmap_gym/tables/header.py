"""Finds a table's header among its first rows."""

import re
from collections import Counter

from hdmap_gym.tables.cell_text import MISSING, Row
from hdmap_gym.tables.interval_columns import interval_columns

SAMPLE = 300  # rows
_MOST_TITLES = 30  # rows above a header that has no words to be found by

_VALUE = re.compile(r"[-+$€£.]?\s?\d|\w{3,9}\.?,? (\w{3,9} )?\s?\d.*\d")  # a number, date or time


def find_header(rows: list[Row]) -> int | None:
    """The row above the data that best names its columns."""
    filled = [(index, row) for index, row in enumerate(rows) if any(row)]
    valued = [{at for at, cell in enumerate(row) if _VALUE.match(cell)} for _, row in filled]
    most = max(map(len, valued), default=0)
    # A header such as "0-10 mph, 11-15 mph" may itself have more numbers than any row of data.
    runner_up = max((len(found) for found in valued if len(found) < most), default=most)
    found = _above_data(filled, valued, most)
    # The columns for a day's intervals are headed by numbers, so a bad row may have more words.
    if found is None or not interval_columns(rows[found]):
        for index, row in filled[:-1][:_MOST_TITLES]:
            for family in interval_columns(row) if found is None or index < found else ():
                below = [] if found is None else [rows[found][at:][:1] for at in family.columns]
                if 2 * sum(bool(_VALUE.match("".join(cell))) for cell in below) >= len(below):
                    return index
    if found is None and sum(len(places) == most for places in valued) == 1:
        found = _above_data(filled, valued, runner_up)
    return found


def _above_data(filled: list[tuple[int, Row]], valued: list[set[int]], most: int) -> int | None:
    """The row with the most words over columns of numbers, as a position in the file.

    `valued` has the places of each row's values. A row of data has over half as many as `most`.
    """
    data = [
        (row, found)
        for (_, row), found in zip(filled, valued, strict=True)
        if 2 * len(found) > most
    ]
    if not data:
        return None

    def usual(places: Counter[int]) -> set[int]:
        return {at for at, count in places.items() if 2 * count >= len(data)}

    numeric = usual(Counter(at for _, found in data for at in found))
    used = usual(Counter(at for row, _ in data for at, cell in enumerate(row) if cell))

    def words(place: int) -> set[int]:
        row = filled[place][1]
        return {
            at for at in numeric - valued[place] if row[at:] and row[at].casefold() not in MISSING
        }

    candidates = []
    for place, (index, row) in enumerate(filled[:-1]):
        named = {at for at, cell in enumerate(row) if cell}
        if len(used - named) <= (len(used) > 2) and words(place):
            # A bad row of data has fewer words than a header, and a row of units has brackets.
            units = sum(cell[:1] in ("(", "[") for cell in row)
            candidates.append((len(words(place)) - units, index))
            if valued[place + 1] and not words(place + 1):
                break
    return max(candidates)[1] if candidates else None
