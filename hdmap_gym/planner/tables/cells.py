"""Cells as text: how they are compared, and a column in which each text is read only once."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Ints, Mask

Cells: TypeAlias = Any  # an Arrow array of `TEXT`

TEXT = pa.large_string()
MISSING = {"", "-", "--", "?", "#n/a", "n/a", "n.a.", "na", "nan", "none", "null", "\N{EN DASH}"}
_TOTAL = re.compile(r"(grand |sub-?|daily )?(totals?|sum|average|mean|gesamt|summe|totaal):?", re.I)


def fold(text: str) -> str:
    """A name or a value as it is compared: without case, spacing, a last dot or padding zeros."""
    text = unicodedata.normalize("NFKC", text).replace("_", " ").casefold()
    text = " ".join(text.split()).removesuffix(".")
    return re.sub(r"^(-?)0*(\d+)([.,]0{1,2})?$", r"\1\2", text)


def header_words(title: str) -> str:
    """A header folded, with "HourEnding" as two words."""
    return fold(re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|UTC|GMT)", " ", title))


def is_total(text: str) -> bool:
    """Whether a cell labels its row as the sum or the mean of others."""
    return bool(_TOTAL.fullmatch(text))


def mostly(test: Callable[[Any], Any], cells: Iterable[Any]) -> bool:
    passed = [bool(test(cell)) for cell in cells]
    return 2 * sum(passed) > len(passed)


def listed(values: Sequence[str], most: int = 14) -> str:
    """The first few values, for a message."""
    shown = ", ".join(value[:40] or '""' for value in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def quoted(text: str) -> str:
    """A file's text as an argument to paste, in which a shell expands nothing."""
    return '"' + re.sub(r'["$`\\]', r"\\\g<0>", text) + '"'


def texts_of(cells: "pd.Series[Any]") -> Cells:
    """Each cell as text, or null for a gap. A number is spelled with all its digits."""
    plain = cells if cells.dtype.kind in "iuf" else cells.astype(str).where(cells.notna())
    texts = pa.array(plain, from_pandas=True).cast(TEXT)
    return texts.combine_chunks() if isinstance(texts, pa.ChunkedArray) else texts


def all_match(cells: Cells, pattern: str) -> bool:
    """Gaps aside. The first few are tried first, since most columns that fail do so there."""
    parts = (pc.match_substring_regex(part, f"^(?:{pattern})$") for part in (cells[:100], cells))
    return all(pc.all(matches, min_count=0).as_py() for matches in parts)


def encoded(cells: Cells) -> tuple[NDArray[np.int32], Cells]:
    """A code for each cell, and the distinct cells that the codes stand for."""
    coded = cells.dictionary_encode()
    return coded.indices.to_numpy(), coded.dictionary


@dataclass(frozen=True)
class Column:
    """Row i holds `values[codes[i]]`. The values are distinct."""

    codes: NDArray[Any]
    values: list[str]

    @classmethod
    def of(cls, codes: NDArray[Any], texts: Sequence[str]) -> "Column":
        """From codes into texts that need not be distinct."""
        inner, distinct = pd.factorize(np.array(texts, object))
        same = len(distinct) == len(texts)
        return cls(codes if same else inner.astype(np.int32)[codes], distinct.tolist())

    @classmethod
    def coded(cls, cells: Cells) -> "Column":
        codes, distinct = encoded(cells)
        return cls(codes, distinct.to_pylist())

    def map(self, function: Callable[[str], Any], dtype: Any = bool) -> NDArray[Any]:
        """The function of each row's text."""
        return np.array([function(value) for value in self.values], dtype).take(self.codes)

    def rewritten(self, function: Callable[[str], str]) -> "Column":
        return Column.of(self.codes, [function(value) for value in self.values])

    def text(self, row: int | np.integer[Any]) -> str:
        return self.values[int(self.codes[row])]

    def take(self, rows: Ints | Mask) -> "Column":
        """Those rows, with none but their own values."""
        codes, distinct = pd.factorize(self.codes[rows])
        return Column(codes.astype(np.int32), [self.values[code] for code in distinct.tolist()])


def combined(*keys: NDArray[Any]) -> Ints:
    """Codes from 0, in order of appearance, that are equal where all the keys are."""
    codes = pd.factorize(keys[0], use_na_sentinel=False)[0]
    for key in keys[1:]:
        inner, distinct = pd.factorize(key, use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + inner)[0]
    return codes.astype(np.int64, copy=False)


def are_first(codes: NDArray[Any]) -> Mask:
    """Where each code first stands, for codes that are numbered in order of appearance."""
    return np.diff(np.maximum.accumulate(codes), prepend=-1) > 0


def joined(columns: Sequence[Column], between: str = " ") -> Column:
    """One column, whose cells are those of several."""
    whole = columns[0]
    for column in columns[1:]:
        if len(column.values) == 1:
            codes, pairs = whole.codes, np.arange(len(whole.values))
        else:
            codes, pairs = pd.factorize(whole.codes * np.int64(len(column.values)) + column.codes)
        places = zip(*np.divmod(pairs, len(column.values)), strict=True)
        whole = Column.of(codes, [whole.values[a] + between + column.values[b] for a, b in places])
    return whole
