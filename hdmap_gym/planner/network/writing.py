"""Large tables and arrays as CSV and JSON, written a piece at a time to save memory."""

import json
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pydantic import ConfigDict, TypeAdapter

from hdmap_gym.base.escaping import for_spreadsheet
from hdmap_gym.base.files import Changes, PathLike, refuse_to_replace, to_json
from hdmap_gym.planner.tables.cells import TEXT, Cells, texts_of
from hdmap_gym.planner.tables.numbers import are_plain

_CELLS = 200_000  # in a piece
_NUMBERS: TypeAdapter[Any] = TypeAdapter(Any, config=ConfigDict(ser_json_inf_nan="null"))


def write_pieces(path: Path, pieces: Iterable[str]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        file.writelines(pieces)
        file.flush()
        os.fsync(file.fileno())


def save_pieces(path: PathLike, pieces: Iterable[str], overwrite: bool) -> None:
    """Write all of the file or nothing."""
    refuse_to_replace([path], overwrite)
    with Changes() as changes:
        write_pieces(changes.draft(path), pieces)


def in_pieces(rows: int, cells_each: int) -> list[slice]:
    """Slices of so many rows; one even if there are none."""
    size = max(_CELLS // max(cells_each, 1), 1)
    return [slice(first, first + size) for first in range(0, max(rows, 1), size)]


def json_pieces(value: Any, indent: str = "") -> Iterator[str]:
    """Strict JSON, as `to_json` spells it. Each key starts a line, and an array stays on it."""
    if isinstance(value, np.ndarray):
        for part in in_pieces(len(value), value[:1].size):
            yield ("," if part.start else "[") + _entries(value[part])
        yield "]"
    elif isinstance(value, dict) and value:
        for place, (key, one) in enumerate(value.items()):
            yield f"{',' if place else '{'}\n{indent}  {json.dumps(key)}: "
            yield from json_pieces(one, indent + "  ")
        yield f"\n{indent}}}" + "\n" * (not indent)
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        for place, one in enumerate(value):
            yield ", " if place else "["
            yield from json_pieces(one, indent)
        yield "]"
    else:
        yield to_json(value, indent=None).strip()


def _entries(values: NDArray[Any]) -> str:
    if values.dtype == object:
        return json.dumps(values.tolist(), separators=(",", ":"))[1:-1]
    if (endless := np.isinf(values)).any():
        values = np.where(endless, np.array("inf", object), values)
    return _NUMBERS.dump_json(values.tolist())[1:-1].decode()  # several times as fast as `json`


def csv_pieces(table: pd.DataFrame, header: bool = True) -> Iterator[str]:
    """CSV in which no text can run as a spreadsheet's formula."""
    if header:
        yield ",".join(_csv_cell(str(title)) for title in table.columns) + "\n"
    for part in in_pieces(*table.shape):
        columns = []
        for _, cells in table.iloc[part].items():
            texts = texts_of(cells)
            if cells.dtype.kind == "O" and not are_plain(texts):
                texts = mended(texts, r'^[\s\pZ\pC]*[-=+@]|[",\r\n]', _csv_cell)
            columns += [texts.fill_null(""), ","]
        yield "".join(joined(*columns[:-1], "\n").to_pylist())


def _csv_cell(text: str) -> str:
    text = for_spreadsheet(text)
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in '",\n') else text


def mended(texts: Cells, pattern: str, mend: Callable[[str], str]) -> Cells:
    """The texts, with those that match put through a function that is too slow for all."""
    odd = pc.match_substring_regex(texts, pattern).fill_null(False)
    return pc.replace_with_mask(
        texts, odd, pa.array(map(mend, texts.filter(odd).to_pylist()), TEXT)
    )


def joined(*parts: Cells | str) -> Cells:
    """Row by row, the parts as one text; or null where one of them is."""
    cells = (pa.scalar(one, TEXT) if isinstance(one, str) else one for one in (*parts, ""))
    return pc.binary_join_element_wise(*cells)
