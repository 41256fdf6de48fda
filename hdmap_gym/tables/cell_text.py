"""A table's cells as text: how they are cleaned and compared."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import repeat

Row = list[str]

_BLANKS = " \t\r\n\xa0\ufeff\u200b\x1a"
MISSING = {"", "-", "--", "?", "#n/a", "n/a", "n.a.", "na", "nan", "none", "null", "\N{EN DASH}"}
_TOTAL = re.compile(r"(grand |sub-?|daily )?(totals?|sum|average|mean|gesamt|summe|totaal):?", re.I)


def fold(text: str) -> str:
    """A name or a value as it is compared: without case, spacing, a last dot or padding zeros."""
    text = unicodedata.normalize("NFKC", text).replace("_", " ").casefold()
    text = " ".join(text.split()).removesuffix(".")
    return re.sub(r"^(-?)0*(\d+)([.,]0{1,2})?$", r"\1\2", text)


def is_total(text: str) -> bool:
    """Whether a cell labels its row as the sum or the mean of others."""
    return bool(_TOTAL.fullmatch(text))


def header_words(title: str) -> str:
    """A header in lower case, with "HourEnding" and "hour_ending" as two words."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|UTC|GMT)", " ", unicodedata.normalize("NFKC", title))
    return " ".join(spaced.replace("_", " ").casefold().split())


def tidy_all(cells: list[str]) -> list[str]:
    """`tidy` for each cell, but faster. If all are tidy already, the same list comes back."""
    joined = "\0" + "\0".join(cells) + "\0"
    if "'" in joined or ("=" in joined and '="' in joined):
        return list(map(tidy, cells))
    blanks = [blank for blank in _BLANKS if blank in joined]
    if not any(f"\0{blank}" in joined or f"{blank}\0" in joined for blank in blanks):
        return cells
    return list(map(str.strip, cells, repeat(_BLANKS)))


def tidy(cell: str) -> str:
    """The cell without the blanks around it."""
    cell = cell.strip(_BLANKS)
    # Spreadsheets' two ways of marking a cell as text.
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")


def listed(values: Sequence[str], most: int = 14) -> str:
    """The first few values, for a message."""
    shown = ", ".join(value[:40] or '""' for value in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"
