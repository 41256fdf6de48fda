"""A column of text cells, coded so that each distinct text is interpreted only once."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Ints, Mask


@dataclass(frozen=True)
class Column:
    """Row i holds `values[codes[i]]`. The values are distinct."""

    codes: NDArray[np.int32]
    values: list[str]

    @classmethod
    def of(cls, codes: NDArray[Any], texts: Sequence[str] | NDArray[Any]) -> "Column":
        """From codes into texts that need not be distinct."""
        inner, distinct = pd.factorize(np.asarray(texts, object))
        return cls(inner.astype(np.int32)[codes], distinct.tolist())

    def map(self, function: Callable[[str], Any], dtype: Any = None) -> NDArray[Any]:
        """The function of each row's text."""
        return np.array([function(value) for value in self.values], dtype)[self.codes]

    def rewritten(self, function: Callable[[str], str]) -> "Column":
        return Column.of(self.codes, [function(value) for value in self.values])

    def used(self, rows: Mask) -> dict[str, int]:
        """The texts in those rows, with how often each stands there."""
        counts = np.bincount(self.codes[rows], minlength=len(self.values)).tolist()
        return {value: uses for value, uses in zip(self.values, counts, strict=True) if uses}

    def text(self, row: int) -> str:
        return self.values[int(self.codes[row])]

    def texts(self, rows: Ints | Mask) -> NDArray[Any]:
        return np.array(self.values, object)[self.codes[rows]]

    def take(self, rows: Ints) -> "Column":
        """Those rows, with none but their own values."""
        codes, distinct = pd.factorize(self.codes[rows])
        return Column(codes.astype(np.int32), [self.values[code] for code in distinct.tolist()])


class ColumnBuilder:
    """Gathers a column from one chunk of rows after another."""

    def __init__(self) -> None:
        self._index: dict[str, int] = defaultdict(count().__next__)
        self._parts = [np.empty(0, np.int32)]

    def extend(self, codes: NDArray[Any], texts: Sequence[str]) -> None:
        known = np.fromiter(map(self._index.__getitem__, texts), np.int32, len(texts))
        self._parts.append(known[codes])

    @property
    def distinct(self) -> int:
        return len(self._index)

    def column(self) -> Column:
        return Column(np.concatenate(self._parts), list(self._index))


def combination_codes(*codes: NDArray[Any]) -> Ints:
    """Codes from 0, in order of appearance, that are equal where all the given ones are."""
    combined = np.zeros(len(codes[0]), np.int64)
    for more in codes:
        inner, distinct = pd.factorize(more)
        combined = pd.factorize(combined * len(distinct) + inner)[0]
    return combined


def first_rows(codes: NDArray[Any]) -> Ints:
    """Where each code first stands, for codes that are numbered in order of appearance."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def joined(columns: Sequence[Column], join: Callable[[Sequence[str]], str]) -> Column:
    """One column, whose cells are made from those of several."""
    codes = combination_codes(*(column.codes for column in columns))
    cells = [column.texts(first_rows(codes)) for column in columns]
    return Column.of(codes, [join(row) for row in zip(*cells, strict=True)])
