"""The interval that a row stands for: how long it is, and what the row's time says of it."""

import re
from collections.abc import Iterable

import numpy as np

from hdmap_gym.base.arrays import Ints, Mask
from hdmap_gym.base.durations import DAY
from hdmap_gym.tables.cell_text import header_words

_START = re.compile(r"\b(start|begin|d[ée]but|ini[cz]io)|\b(from|von|van|fra|desde)\b")
_END = re.compile(r"^end|end(ing)?$|^he$|\b(end(s|e|ing)?|until|to|bis|fin|hasta|til|eind\w*)\b")


def usual_interval(times: Ints) -> int | None:
    """The commonest gap between distinct times in order; None if they are not evenly spaced."""
    gaps = np.diff(times)
    rounded = np.where(gaps > 110, (gaps + 30) // 60 * 60, gaps)  # loggers drift by seconds
    lengths, uses = np.unique(rounded, return_counts=True)
    usual = int(lengths[uses.argmax()])
    return None if usual > DAY or (len(gaps) > 2 and uses.max() < len(gaps) / 2) else usual


def named_as_ends(titles: Iterable[str]) -> bool:
    """Whether the headers call their times ends. One such as "start - end" is read by its start."""
    names = list(map(header_words, titles))
    return any(map(_END.search, names)) and not any(map(_START.search, names))


def named_as_utc(title: str) -> bool:
    return bool(re.search(r"\b(utc|gmt)\b(?! ?[-+/]| ?offset)", header_words(title)))


def interval_starts(
    wall: Ints, rows: Mask, interval: int, stamp: str | None, seem_ends: bool
) -> tuple[Ints, str]:
    """When each row's interval starts, and whether its time was taken as the "start" or "end".

    With no `stamp` to say which, it is told from the times and from `seem_ends`.
    """
    short = (-wall[rows]) % interval
    # A time such as 00:14 or 00:14:59 is the last minute or second of its interval. But a second
    # short among times that are exact is a clock that drifts.
    drifting = (short == 1) & ((short == 0).mean() > 0.001)
    closing = interval > 120 and (np.isin(short, (1, 60)) & ~drifting).mean() > 0.5
    stamp = stamp or ("end" if seem_ends or closing else "start")
    if closing and stamp == "end":
        return wall // interval * interval, stamp
    nearest = (wall + interval // 2) // interval * interval
    wall = np.where(abs(wall - nearest) <= min(5, interval // 20), nearest, wall)
    return wall - interval * (stamp == "end"), stamp
