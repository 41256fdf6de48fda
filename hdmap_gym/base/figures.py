"""What all figures share: one style, no global state, and users' text drawn as text."""

import io
import math
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.text import Text
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from hdmap_gym.base.errors import InputWarning, brief
from hdmap_gym.base.files import PathLike, write_file
from hdmap_gym.base.labels import action_colour, action_label

COLUMN_WIDTH = 3.5  # inches, of a two-column paper
PAGE_WIDTH = 7.2
MARKERS = "osD^vP*X"
_LONGEST_NAME = 60  # letters, of a name that is drawn whole wherever it stands
_FREE_ROWS, _ROW_HEIGHT = 4, 0.155  # of a legend: those that a figure has room for, and inches

# For lines that are not actions. Colours are Paul Tol's; dashes tell them apart in grey too.
_SERIES_COLOURS = ("#004488", "#BB5566", "#997700", "#000000", "#6699CC", "#AA4499", "#777777")
_SERIES_DASHES = ("-", "--", "-.", ":")

_STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 9,
    "legend.fontsize": 7.5,
    "legend.columnspacing": 1.2,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "lines.linewidth": 1.4,
    "text.parse_math": False,  # so that a "$" in a name is a dollar sign
    "text.usetex": False,
    "hatch.linewidth": 0.4,
    "pdf.fonttype": 42,
    "savefig.dpi": 200,
}


@contextmanager
def new_figure(width: float, height: float) -> Iterator[Figure]:
    """A figure in the product's style. Draw and save it inside the block."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # `lend_fonts` says it once
        yield Figure(figsize=(width, height), layout="constrained")


def series_style(index: int) -> dict[str, Any]:
    """Colour and dashes of the index-th policy or algorithm."""
    return {
        "color": _SERIES_COLOURS[index % len(_SERIES_COLOURS)],
        "linestyle": _SERIES_DASHES[index % len(_SERIES_DASHES)],
    }


def legend_below(figure: Any, handles: Sequence[Any], labels: Sequence[str], **style: Any) -> None:
    """A legend in as many columns as the figure's width holds. It cuts no label, but grows."""
    if handles:
        width = figure.bbox.width / figure.dpi
        lines = [textwrap.wrap(label, int((width - 0.45) / 0.058)) or [""] for label in labels]
        inches = 0.45 + 0.058 * max(len(line) for label in lines for line in label)
        labels, columns = (
            ["\n".join(one) for one in lines],
            max(1, min(len(lines), int(width / inches))),
        )
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, **style)
        whole, rows = figure.figure, math.ceil(sum(map(len, lines)) / columns)
        whole.set_figheight(whole.get_figheight() + _ROW_HEIGHT * max(0, rows - _FREE_ROWS))


def action_legend(
    figure: Any, actions: Sequence[int], names: Sequence[str], more: Mapping[str, Patch] = {}
) -> None:
    labels = [short(action_label(action, names), 30) for action in actions]
    patches = [Patch(color=action_colour(action)) for action in actions]
    legend_below(figure, [*patches, *more.values()], [*labels, *more], handlelength=1.2)


def log_axis(axes: Axes, axis: str) -> None:
    """Make "x" or "y" logarithmic, with labels that need no mathtext."""
    axes.set(**{f"{axis}scale": "log"})
    ticks = getattr(axes, f"{axis}axis")
    ticks.set_major_formatter(StrMethodFormatter("{x:g}"))
    ticks.set_minor_formatter(NullFormatter())


def png_and_pdf(figure: Figure) -> tuple[bytes, bytes]:
    lend_fonts(figure)
    # Laid out once: `savefig` would draw the whole figure to do so, for each format.
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)
    return _figure_bytes(figure, "png"), _figure_bytes(figure, "pdf")


def _figure_bytes(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, metadata={"CreationDate": None} if kind == "pdf" else None)
    return buffer.getvalue()


def save_figure(figure: Figure, path: PathLike, *, overwrite: bool = False) -> None:
    """Write the figure in the format that the path's ending names."""
    lend_fonts(figure)
    write_file(path, _figure_bytes(figure, Path(path).suffix[1:].lower()), overwrite=overwrite)


def short(name: str, most: int = 26) -> str:
    """A name cut in the middle, so that it leaves room for the plot."""
    return name if len(name) <= most else f"{name[: most // 2]}…{name[-(most - most // 2 - 1) :]}"


def wrapped(name: str, width: int) -> str:
    """A name over several lines. Only a long one is cut, and it keeps its start."""
    return textwrap.fill(short(name, _LONGEST_NAME), width)


def numbered_if_long(names: Sequence[str]) -> dict[str, str]:
    """What figures call each name. If any will be cut, a number leads to the legend's whole one."""
    if all(len(name) <= _LONGEST_NAME for name in names):
        return {name: name for name in names}
    return {name: f"[{number}] {name}" for number, name in enumerate(names, start=1)}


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
