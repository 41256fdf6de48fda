"""What every env's pictures share: sizes, fonts, and what to write for a name that no font has."""

import warnings
from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hdmap_gym.base.errors import brief

HISTORY = 60  # slots shown
BARS, INK = "▁▂▃▄▅▆▇█", "#222222"
LEFT, STEP = 76, 9  # pixels

_SIZE = 12
_NO_LETTER = "\U0010ffff"  # which every font draws as its box


@cache
def plain_font() -> Any:
    from PIL import ImageFont

    return ImageFont.load_default(_SIZE)


@cache
def _wide_font() -> Any:
    """Matplotlib's own, which has accents, Greek and Cyrillic. Matplotlib is not loaded for it."""
    from PIL import ImageFont

    spec = find_spec("matplotlib")
    folder = Path(spec.origin if spec and spec.origin else "").parent
    try:
        return ImageFont.truetype(folder / "mpl-data/fonts/ttf/DejaVuSans.ttf", _SIZE - 1)
    except OSError:
        return plain_font()


def font_for(texts: Sequence[str]) -> Any:
    plain = plain_font()
    return plain if all(_can_write(plain, text) for text in texts) else _wide_font()


def legible(names: Sequence[str], font: Any, noun: str) -> list[str]:
    """The names, but "type 2" or the like, with a warning, for those that would show boxes."""
    written = []
    for number, name in enumerate(names, start=1):
        written.append(name if _can_write(font, name) else f"{noun} {number}")
        if written[-1] != name:
            warnings.warn(
                f"the picture's font lacks the letters of {brief(name)}, so it is shown as "
                f"{written[-1]!r}; render_mode='ansi' shows any name",
                stacklevel=1,
            )
    return written


def _can_write(font: Any, text: str) -> bool:
    return all(_shape(font, letter) != _shape(font, _NO_LETTER) for letter in text if letter != " ")


@cache
def _shape(font: Any, letter: str) -> bytes:
    return bytes(font.getmask(letter))
