"""How long a table's first rows say that their counts lasted, whatever their spacing."""

import re

import numpy as np

from hdmap_gym.base.durations import DAY
from hdmap_gym.tables.cell_text import header_words
from hdmap_gym.tables.intervals import named_as_ends
from hdmap_gym.tables.stamps import split_stamps
from hdmap_gym.tables.table_file import TableFile
from hdmap_gym.tables.time_columns import TimeColumns
from hdmap_gym.tables.times_of_day import read_times_of_day

_PERIOD = re.compile(r"(\d\d?:\d\d)\s*(?:[-\N{EN DASH}]|to|bis)\s*(\d\d?:\d\d)")
_MINUTES = re.compile(r"(count )?(duration|interval|length|period|dauer) \(?min(s|utes|uten)?\)?")


def stated_length(file: TableFile, found: TimeColumns) -> int | None:
    """In seconds: from periods such as 07:00-07:15, a column of ends, or one of minutes."""
    clock = found.date if found.time is None else found.time
    if clock is None or not file.sample:
        return None
    columns = [[row[at] for row in file.sample[:40]] for at in range(len(file.header))]
    periods = [match for cell in columns[clock] if (match := _PERIOD.fullmatch(cell))]
    # Among times with an offset, such as 07:00-05:00, the second part never changes.
    if len({match[2] for match in periods}) > 3:
        return _length([match[1] for match in periods], [match[2] for match in periods])
    for at, (title, cells) in enumerate(zip(file.header, columns, strict=True)):
        if at != clock and named_as_ends([title]):
            if length := _length(_clocks(columns[clock]), _clocks(cells)):
                return length
        elif _MINUTES.fullmatch(header_words(title)) and len(set(cells)) == 1:
            return 60 * int(cells[0]) if re.fullmatch(r"\d{1,4}", cells[0]) else None
    return None


def _clocks(cells: list[str]) -> list[str]:
    return list(split_stamps(np.array(cells, object))[1])


def _length(starts: list[str], ends: list[str]) -> int | None:
    """The length that most rows have. An end may be a minute or a second short, as 07:14 is."""
    first, last = (read_times_of_day(texts, set(texts)).seconds for texts in (starts, ends))
    seconds = (last - first) % DAY
    short = -seconds % 300
    lengths, uses = np.unique(seconds + short * np.isin(short, (1, 60)), return_counts=True)
    usual = lengths[uses.argmax()]
    return int(usual) if usual > 0 and 2 * uses.max() > len(starts) else None
