"""A table with one steady problem to a row, such as one for each road segment."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from hdmap_gym.base.checks import one_of
from hdmap_gym.base.errors import InputError, explain
from hdmap_gym.core.problem import SYMBOLS, Problem
from hdmap_gym.tables.cell_text import TOTALS, fold
from hdmap_gym.tables.numbers import decimal_mark, parse_number
from hdmap_gym.tables.source import Source
from hdmap_gym.traffic.reading import about


class Site(NamedTuple):
    """A row's number, its cells that are not part of the problem, and the problem or its fault."""

    row: int
    labels: dict[str, str]
    problem: Problem | None
    error: str | None


def read_sites(path: Path, sheet: str | None = None, decimal: str | None = None) -> Iterator[Site]:
    """The columns are `beta` and, for each type, NAME_arrival, NAME_quality and NAME_cost."""
    decimal = decimal and one_of("--decimal", decimal, ".,")
    with about(path):
        source = Source(path, sheet)
        beta, types = source.find("beta", "header"), _type_columns(source.header)
        table = source.read(range(len(source.header)))
    columns = [column for column in table.columns if column is not None]
    numeric = [beta, *(index for fields in types.values() for index in fields.values())]
    texts = [text for index in numeric for text in columns[index].values]
    decimal = decimal or decimal_mark(texts, (), source.delimiter, counts=False)
    numbers = {text: _number(text, decimal) for text in texts}
    labelled = [index for index in range(len(columns)) if index not in numeric]
    titles = [title or f"column {index + 1}" for index, title in enumerate(table.header)]

    def problem_of(cells: tuple[str, ...]) -> Problem:
        for index in numeric:
            if isinstance(fault := numbers[cells[index]], str):
                raise InputError(f"{titles[index]}: {fault}")
        vehicles = [
            {"name": name, **{field: numbers[cells[index]] for field, index in fields.items()}}
            for name, fields in types.items()
        ]
        return Problem.model_validate({"beta": numbers[cells[beta]], "vehicles": vehicles})

    def column_named(found: re.Match[str]) -> str:
        return titles[list(types.values())[int(found[1])][found[2]]]

    rows = zip(*(column.map(str, object) for column in columns), strict=True)
    for number, overlong, cells in zip(table.numbers.tolist(), table.overlong, rows, strict=True):
        is_note = sum(map(bool, cells)) == 1 and " " in cells[0] and number == table.numbers[-1]
        if is_note or (TOTALS.fullmatch(cells[0]) and number == table.numbers[-1]):
            continue
        labels = {titles[index]: cells[index] for index in labelled}
        try:
            if overlong:
                raise InputError("has more cells than the header has names")
            yield Site(number, labels, problem_of(cells), None)
        except InputError as error:
            fault = re.sub(
                r"^vehicles\[(\d+)\]\.(arrival|quality|cost)", column_named, explain(error)
            )
            yield Site(number, labels, None, fault)


def _number(text: str, decimal: str | None) -> Any:
    """The number, or what is wrong with it."""
    try:
        value = parse_number(text, decimal)
    except InputError as error:
        return str(error)
    return "is missing" if math.isnan(value) else value


def _type_columns(header: list[str]) -> dict[str, dict[str, int]]:
    types: dict[str, dict[str, int]] = {}
    spelled: dict[str, str] = {}
    for index, title in enumerate(header):
        ending = re.fullmatch(r"(?P<name>.+?)[ _.:-]+(?P<field>arrival|quality|cost)", title, re.I)
        start = re.fullmatch(
            r"(?P<field>arrival|quality|cost|[prc])[ _.:-]+(?P<name>.+)", title, re.I
        )
        if found := ending or start:
            name = spelled.setdefault(fold(found["name"]), found["name"])
            field = SYMBOLS.get(found["field"].lower(), found["field"].lower())
            if types.setdefault(name, {}).setdefault(field, index) != index:
                raise InputError(f"header: two columns give the {field} of {name!r}")
    for name, fields in types.items():
        for field in sorted({*SYMBOLS.values()} - fields.keys()):
            raise InputError(f"header: the type {name!r} lacks a column {name}_{field}")
    if not types:
        raise InputError("header: needs NAME_arrival, NAME_quality and NAME_cost for each type")
    return types
