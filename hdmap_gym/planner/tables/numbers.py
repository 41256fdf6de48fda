"""Numbers as tables spell them: with decimal commas, thousands separators, units of money."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.units import typed_number
from hdmap_gym.planner.tables.cells import MISSING, Cells, all_match, texts_of

_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234 is a thousand or little more than 1
_PLAIN = re.compile(r"-?(0?\.\d+|\d{1,20}(\.(\d\d?|\d{4,}))?)([eE][-+]?\d\d?)?", re.ASCII)
_ASCII = {code + 0xFEE0: code for code in range(ord("!"), ord("~"))}  # from full width
_ASCII |= {ord("\N{MINUS SIGN}"): ord("-"), ord("\N{RIGHT SINGLE QUOTATION MARK}"): ord("'")}


def _number(text: str, decimal: str | None) -> float:
    """NaN for a missing value. `decimal` is needed only for text that could be read either way."""
    if _PLAIN.fullmatch(text):
        return float(text)
    if text.casefold() in MISSING:
        return math.nan
    if either := _EITHER.fullmatch(bare := _bare(text)):
        if not decimal:
            raise InputError(f"{brief(text)} could be read in two ways; say which with --decimal")
        bare = bare.replace(either[1], "." if either[1] == decimal else "")
    if not math.isfinite(value := typed_number(bare)):
        raise InputError(f"{brief(text)} is not a number")
    return value / 100 if text.endswith("%") else value


def parse_numbers(texts: Sequence[str], decimal: str | None) -> tuple[Floats, dict[int, str]]:
    """Each text's number or NaN; and, by its place, what is wrong with each that is no number."""
    values, faults = np.full(len(texts), np.nan), {}
    for place, text in enumerate(texts):
        try:
            values[place] = _number(text, decimal)
        except InputError as error:
            faults[place] = str(error)
    return values, faults


def are_plain(cells: Cells) -> bool:
    """Whether each cell is empty, or a number as JSON spells it, and so no code such as 007."""
    return all_match(cells, r"(-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]?\d\d?)?)?")


def are_certain(cells: Cells) -> bool:
    """Whether the cells are plain, and none could be read in another way."""
    either = f"^{_EITHER.pattern}$"
    return are_plain(cells) and not pc.any(pc.match_substring_regex(cells, either)).as_py()


def plain_numbers(cells: Cells) -> Floats:
    """The numbers of cells that `are_plain`, or NaN, all at once."""
    return np.array(pc.if_else(pc.equal(cells, ""), None, cells).cast(pa.float64()))


def series_numbers(
    cells: "pd.Series[Any]", decimal: str | None = None
) -> tuple[Floats, tuple[int, str] | None]:
    """A column of any type as numbers or NaN; and the first row that is no number, with why."""
    if cells.dtype.kind in "iuf":
        return cells.to_numpy(float, na_value=np.nan), None
    if are_certain(spelled := texts_of(cells)):
        return plain_numbers(spelled), None
    try:
        codes, distinct = pd.factorize(cells)
    except TypeError:  # lists, say
        codes, distinct = pd.factorize(cells.map(str))
    texts = [
        f"{one:.17e}" if isinstance(one, float) else str(one).strip() for one in distinct.tolist()
    ]
    values, faults = parse_numbers(texts, decimal or decimal_mark(texts, (), ",", counts=False))
    first = min(faults, default=None)
    fault = None if first is None else (int(np.argmax(codes == first)), faults[first])
    return np.append(values, np.nan)[codes], fault


def decimal_mark(
    texts: Iterable[str], others: Iterable[str], separator: str | None, counts: bool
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
    return "." if separator == "," and (doubtful == {","}) == counts else None


def _bare(text: str) -> str:
    """The text without its currency or percent sign, and with (5) and 5- as -5."""
    if _PLAIN.fullmatch(text):
        return text
    text = text.translate(_ASCII).removesuffix("%").strip("$€£¥ \xa0")
    return re.sub(r"^\((\d.*)\)$|^(\d.*)-$", r"-\1\2", text)


def _shown(texts: Iterable[str]) -> set[str]:
    """The decimal marks of those texts that are numbers in one way only."""
    marked = (text for text in texts if re.search("[.,]", text) and not _EITHER.fullmatch(text))
    marks = {"".join(re.findall("[.,]", text)) for text in marked if abs(typed_number(text)) >= 0}
    return {{"..": ",", ",,": "."}.get(one[-2:], one[-1]) for one in marks}
