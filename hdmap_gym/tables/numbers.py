"""Numbers as tables spell them: with decimal commas, thousands separators, units of money."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.tables.cell_text import MISSING, tidy

_DECORATION = re.compile(
    r"^[$€£¥]\s*|\s*[$€£¥]$|(?<=\d)[\s'\N{RIGHT SINGLE QUOTATION MARK}](?=\d{3}(?!\d))"
)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234 is a thousand or little more than 1
_PLAIN = re.compile(r"-?(0?\.\d+|\d{1,20}(\.(\d\d?|\d{4,}))?)([eE][-+]?\d\d?)?", re.ASCII)
_ACCOUNTING = re.compile(r"\((\d[\d.,]*)\)|(\d[\d.,]*)-")  # other ways to write a minus
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~"))}
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}(\{other}\d{{2,3}})*\{other}\d{{3}})(\{mark}\d*)?([eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def parse_number(text: str, decimal: str | None) -> float:
    """NaN for a missing value. `decimal` is needed only for text that could be read either way."""
    if _PLAIN.fullmatch(text):
        return float(text)
    if text.casefold() in MISSING:
        return math.nan
    bare = _bare(text)
    for mark in [decimal] if decimal and _EITHER.fullmatch(bare) else _marks(bare):
        if _EITHER.fullmatch(bare) and not decimal:
            raise InputError(f"{brief(text)} could be read in two ways; say which with --decimal")
        value = float(bare.replace("." if mark == "," else ",", "").replace(",", "."))
        if math.isfinite(value):
            return value / 100 if text.endswith("%") else value
    raise InputError(f"{brief(text)} is not a number")


def parse_numbers(texts: Sequence[str], decimal: str | None) -> tuple[Floats, dict[int, str]]:
    """Each text's number or NaN; and, by its place, what is wrong with each that is no number."""
    values, faults = np.full(len(texts), np.nan), {}
    for place, text in enumerate(texts):
        try:
            values[place] = parse_number(text, decimal)
        except InputError as error:
            faults[place] = str(error)
    return values, faults


def series_numbers(
    cells: "pd.Series[Any]", decimal: str | None = None
) -> tuple[Floats, tuple[int, str] | None]:
    """A column of any type as numbers or NaN; and the first row that is no number, with why."""
    if cells.dtype.kind in "iuf":
        return cells.to_numpy(float, na_value=np.nan), None
    try:
        codes, distinct = pd.factorize(cells)
    except TypeError:  # lists, say
        codes, distinct = pd.factorize(cells.map(str))
    texts = [
        f"{one:.17e}" if isinstance(one, float) else tidy(str(one)) for one in distinct.tolist()
    ]
    values, faults = parse_numbers(texts, decimal or decimal_mark(texts, (), ",", counts=False))
    first = min(faults, default=None)
    fault = None if first is None else (int(np.argmax(codes == first)), faults[first])
    return np.append(values, np.nan)[codes], fault


def decimal_mark(
    texts: Iterable[str], others: Iterable[str], delimiter: str | None, counts: bool
) -> str | None:
    """The mark that settles the texts' doubtful numbers; None if there are none, or nothing does.

    `others` are the file's other cells, and `counts` says that the texts count things.
    """
    bare = [_bare(text) for text in texts]
    doubtful = {found[1] for text in bare if (found := _EITHER.fullmatch(text))}
    if not doubtful:
        return None
    if shown := _shown(bare):
        return shown.pop() if len(shown) == 1 else None
    whole = [int(text) for text in bare if text.isdecimal() and len(text) < 20]
    if counts and len(doubtful) == 1 and 100 <= max(whole, default=0) < 1000:
        return "." if doubtful == {","} else ","  # whole numbers gain the mark just at 1,000
    if len(shown := _shown(map(_bare, others))) == 1:
        return shown.pop()
    return "." if delimiter == "," and (doubtful == {","}) == counts else None


def _bare(text: str) -> str:
    """The text without its currency, percent sign and spaces, and with an ordinary minus."""
    if _PLAIN.fullmatch(text):
        return text
    text = text.translate(_FULL_WIDTH)
    if below_zero := _ACCOUNTING.fullmatch(text):
        text = "-" + (below_zero[1] or below_zero[2])
    return _DECORATION.sub("", text.removesuffix("%").strip()).replace("\N{MINUS SIGN}", "-")


def _marks(bare: str) -> list[str]:
    """The decimal marks under which the text is a number."""
    if not re.match(r"[-+]?[.,]?\d", bare):
        return []
    return [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(bare)]


def _shown(texts: Iterable[str]) -> set[str]:
    """The decimal marks of those texts that can be read in one way only."""
    shown = set()
    for text in texts:
        if _PLAIN.fullmatch(text):
            shown |= {"."} & set(text)
        elif len(marks := _marks(text)) == 1:
            shown.add(marks[0])
    return shown
