"""A table's cells as text: how they are cleaned and compared."""

import re
import unicodedata

Row = list[str]

MISSING = {"", "-", "--", "?", "#n/a", "n/a", "n.a.", "na", "nan", "none", "null", "\N{EN DASH}"}
TOTALS = re.compile(r"(grand |sub-?|daily )?(totals?|sum|average|mean|gesamt|summe|totaal):?", re.I)


def fold(text: str) -> str:
    """A name or a value as it is compared: without case, spacing, a last dot or padding zeros."""
    text = unicodedata.normalize("NFKC", text).replace("_", " ").casefold()
    text = " ".join(text.split()).removesuffix(".")
    return re.sub(r"^(-?)0*(\d+)([.,]0{1,2})?$", r"\1\2", text)


def tidy(cell: str) -> str:
    cell = cell.strip(" \t\r\n\xa0\ufeff\u200b\x1a")
    # Spreadsheets' two ways of marking a cell as text.
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")
