"""Finds fonts for names in scripts that matplotlib's own lacks."""

import warnings
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from hdmap_gym.base.errors import InputWarning, brief


def lend_fonts(figure: Figure) -> None:
    """Give each text the installed fonts that it needs, and warn of one that none can draw."""
    for text in figure.findobj(Text):
        words = text.get_text()
        if words.isascii():
            continue
        own = _letters_of(font_manager.findfont(text.get_fontproperties()))
        lacking = {letter for letter in words if letter.isprintable() and ord(letter) not in own}
        families = {_family_with(letter) for letter in lacking}
        if None in families:
            message = f"no installed font can draw {brief(words)}, so plots show boxes for it"
            warnings.warn(f"{message}; install one, such as Noto", InputWarning, stacklevel=1)
        text.set_fontfamily([*text.get_fontfamily(), *sorted(filter(None, families))])


@cache
def _family_with(letter: str) -> str | None:
    fonts = font_manager.fontManager.ttflist
    for font in sorted(fonts, key=lambda font: ("Sans" not in font.name, font.name)):
        plain = font.style == "normal" and font.weight == 400
        boxes = font.name.startswith("Last Resort")
        if plain and not boxes and ord(letter) in _letters_of(font.fname):
            return font.name
    return None


@cache
def _letters_of(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):  # a font that is gone, or that FreeType cannot scale
        return frozenset()
