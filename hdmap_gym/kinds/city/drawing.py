"""A city as text or a picture: the sites' ages, and who is served.

A few sites each get a row that shows their last slots. Many get a cell each, for the last slot.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Ints
from hdmap_gym.envs.drawing import BARS, HISTORY, INK, LEFT, STEP, plain_font
from hdmap_gym.kinds.city.problem import City

_MOST_ROWS = 20  # sites that are shown with their past
_FATES = ("idle", "turned away", "served", "served and updated")
_MARKS = " x$*"
_COLOURS = ("#FFFFFF", "#CC79A7", "#E69F00", "#009E73")
_PALE, _DARK = np.array([232, 238, 246]), np.array([8, 48, 107])  # the youngest and the oldest
_TOP, _ROW, _WIDTH = 32, 40, STEP * HISTORY  # pixels


class CitySlot(NamedTuple):
    ages: Ints
    fates: NDArray[np.uint8]  # indices into _FATES


def render_city(mode: str, city: City, history: Iterable[CitySlot], ages: Ints) -> Any:
    slots = list(history)
    fates = slots[-1].fates if slots else np.zeros(len(ages), np.uint8)
    caption = (
        f"{len(ages):,} sites, cap {city.cap:,} | served {(fates >= 2).sum():,} | turned away "
        f"{(fates == 1).sum():,} | updated {(fates == 3).sum():,} | mean age {ages.mean():.1f} | "
        f"oldest {ages.max():,}"
    )
    now = CitySlot(ages, fates)
    return (_text if mode == "ansi" else _picture)(caption, slots, now)


def _oldest(slots: Sequence[CitySlot]) -> int:
    """The top of the scale of ages."""
    return max([8, *(int(slot.ages.max()) for slot in slots)])


def _text(caption: str, slots: Sequence[CitySlot], now: CitySlot) -> str:
    sites, top = len(now.ages), _oldest([*slots, now])
    key = "   ".join(f"{mark} {fate}" for mark, fate in zip(_MARKS[1:], _FATES[1:], strict=True))

    def signs(ages: Iterable[int], fates: Iterable[int]) -> str:
        return "".join(
            _MARKS[fate] if fate else BARS[max(age - 1, 0) * len(BARS) // top]
            for age, fate in zip(ages, fates, strict=True)
        )

    if sites <= _MOST_ROWS:
        lines = [
            f"site {site:>2}  age {age:>{len(str(top))}}  "
            + signs((slot.ages[site] for slot in slots), (slot.fates[site] for slot in slots))
            for site, age in enumerate(now.ages.tolist())
        ]
    else:
        each = 50 if sites <= 1000 else 100
        lines = [
            f"site {first:>4}  "
            + signs(now.ages[first : first + each], now.fates[first : first + each])
            for first in range(0, sites, each)
        ]
    return "\n".join([caption, *lines, f"{BARS[0]} to {BARS[-1]} age 1 to {top:,}   {key}", ""])


def _picture(caption: str, slots: Sequence[CitySlot], now: CitySlot) -> Any:
    from PIL import Image, ImageDraw

    sites, top = len(now.ages), _oldest([*slots, now])
    few = sites <= _MOST_ROWS
    columns = next((count for count in (10, 20, 30, 60) if sites <= count * count * 0.75), 90)
    bottom = _TOP + (_ROW * sites if few else _WIDTH // columns * math.ceil(sites / columns))
    image = Image.new("RGB", (LEFT + _WIDTH + 64, bottom + bottom % 2 + 52), "white")
    draw = ImageDraw.Draw(image)
    draw.font = plain_font()
    draw.text((LEFT, 10), caption, INK)
    if few:
        _draw_rows(draw, slots, now, top)
        scale = f"Bars: the age in each of the last {HISTORY} slots, up to {top:,}."
    else:
        _draw_cells(draw, now, top, columns)
        scale = f"A cell for each site, from pale at age 1 to dark at age {top:,}."
    draw.text((LEFT, bottom + 10), scale, INK)
    for place, (fate, colour) in enumerate(zip(_FATES[1:], _COLOURS[1:], strict=True)):
        left = LEFT + 110 * place
        draw.rectangle((left, bottom + 31, left + 10, bottom + 41), colour)
        draw.text((left + 16, bottom + 29), fate, INK)
    return np.array(image)


def _draw_rows(draw: Any, slots: Sequence[CitySlot], now: CitySlot, top: int) -> None:
    for site, age in enumerate(now.ages.tolist()):
        floor = _TOP + _ROW * (site + 1) - 2
        draw.text((LEFT - 8, floor), f"site {site}", INK, anchor="rs")
        draw.text((LEFT + _WIDTH + 6, floor), f"age {age:,}", INK, anchor="ls")
        for column, slot in enumerate(slots):
            left, fate = LEFT + STEP * column, slot.fates[site]
            height = max(2, (_ROW - 8) * int(slot.ages[site]) // top)
            colour = _COLOURS[fate] if fate else "#BBBBBB"
            draw.rectangle((left + 1, floor - height, left + 7, floor), colour)
        draw.line([(LEFT, floor), (LEFT + _WIDTH, floor)], INK)


def _draw_cells(draw: Any, now: CitySlot, top: int, columns: int) -> None:
    size, shares = _WIDTH // columns, (now.ages - 1).clip(0) / (top - 1)
    shades = (_PALE + shares[:, None] * (_DARK - _PALE)).astype(int).tolist()
    for site, (age, fate) in enumerate(zip(now.ages.tolist(), now.fates.tolist(), strict=True)):
        row, column = divmod(site, columns)
        left, upper = LEFT + size * column, _TOP + size * row
        box = (left, upper, left + size - 2, upper + size - 2)
        outline = _COLOURS[fate] if fate else None
        draw.rectangle(box, tuple(shades[site]), outline, width=min(size // 4, 3))
        if size >= 27:
            middle = (left + size // 2, upper + size // 2)
            draw.text(middle, str(age), "white" if shares[site] > 0.5 else INK, anchor="mm")
        if column == 0 and row % math.ceil(24 / size) == 0:
            draw.text((LEFT - 8, upper + size // 2), f"site {site:,}", INK, anchor="rm")
