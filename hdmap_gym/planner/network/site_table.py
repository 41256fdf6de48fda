"""A table with one steady site to a row: as one network for `plan`, or solved row by row."""

import math
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from pydantic import TypeAdapter, ValidationError

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.checks import Name, one_of
from hdmap_gym.base.errors import InputError, brief, explain
from hdmap_gym.base.labels import policy_text
from hdmap_gym.base.limits import MAX_TYPES
from hdmap_gym.kinds.site.loss import LossSpec, loss_text, spelled_loss
from hdmap_gym.kinds.site.problem import SYMBOLS, Problem
from hdmap_gym.kinds.site.scenarios import scenario
from hdmap_gym.kinds.site.solvers.solution import Solution
from hdmap_gym.planner.network.network import Network, check_sites, check_size
from hdmap_gym.planner.network.terms import spells_a_loss
from hdmap_gym.planner.tables.cells import fold
from hdmap_gym.planner.tables.numbers import (
    are_certain,
    decimal_mark,
    parse_numbers,
    series_numbers,
)
from hdmap_gym.planner.tables.table import OVERLONG, Table, distinct_titles, find_column, open_table

# The headers of a column that names the sites, the likeliest first.
_NAME_HEADERS = (
    r"sites?( ?(id|no|nr|number|name|code))?",
    r"id|(count(ing)? ?point|station|segment|link|road|location) ?(id|no|nr|code)",
    r"name|count(ing)? ?point|station|segment|link|location",
)
_FIGURES = ("structure", "average_cost", "mean_age", "mean_payment")
_COLUMNS = ("rule", *_FIGURES, "error")  # "rule" is the released name for the policy in words

Solver = Callable[[Problem], Solution]
Record = dict[str, Any]


class TableFlags(NamedTuple):
    """How to read a table of sites: --sheet, --decimal and --encoding."""

    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None


AS_IT_COMES = TableFlags()


class Site(NamedTuple):
    """A row's number, its cells that are not part of the problem, and the problem or its fault."""

    row: int
    labels: dict[str, str]
    problem: Problem | None
    error: str | None


def read_sites(path: Path, flags: TableFlags = AS_IT_COMES) -> Iterator[Site]:
    """Each row's problem, from `beta`, perhaps `loss`, and NAME_arrival, _quality and _cost."""
    with open_table(path, flags.sheet, flags.encoding) as table:
        beta, types = table.find("beta", "header"), _type_columns(table.header)
        numeric = [beta, *(index for fields in types.values() for index in fields.values())]
        table, decimal = _sites_in(table, numeric, flags.decimal)
    titles = distinct_titles(table.header)
    columns = [table.column(index) for index in range(len(titles))]
    numbers = {index: parse_numbers(columns[index].values, decimal) for index in numeric}
    loss, overlong = _loss_column(table), table.overlong()

    def number(row: int, index: int) -> float:
        (values, faults), code = numbers[index], int(columns[index].codes[row])
        if math.isnan(values[code]):
            raise InputError(f"{titles[index]}: {faults.get(code, 'is missing')}")
        return float(values[code])

    def problem_of(row: int) -> Problem:
        if overlong[row]:
            raise InputError(OVERLONG)
        fields: dict[str, Any] = {"beta": number(row, beta)}
        fields["vehicles"] = [
            {"name": name, **{field: number(row, index) for field, index in places.items()}}
            for name, places in types.items()
        ]
        if loss is not None and columns[loss].text(row):
            fields["loss"] = columns[loss].text(row)
        return Problem.model_validate(fields)

    def column_named(found: re.Match[str]) -> str:
        return titles[list(types.values())[int(found[1])][found[2]]]

    labelled = [index for index in range(len(titles)) if index not in numeric]
    for row, place in enumerate(map(table.number, range(len(table)))):
        labels = {titles[index]: columns[index].text(row) for index in labelled}
        try:
            yield Site(place, labels, problem_of(row), None)
        except InputError as error:
            fault = re.sub(
                r"^vehicles\[(\d+)\]\.(arrival|quality|cost)", column_named, explain(error)
            )
            yield Site(place, labels, None, fault)


def network_of_table(path: Path, flags: TableFlags) -> Network:
    """The rows as one network. An optional column `weight` takes the place of `beta`."""
    with open_table(path, flags.sheet, flags.encoding) as table:
        types, weight = _type_columns(table.header), _weight_column(table.header)
        numeric = [index for fields in types.values() for index in fields.values()]
        table, decimal = _sites_in(table, numeric + weight, flags.decimal)
        if (overlong := table.overlong()).any():
            raise InputError(f"row {table.number(overlong.argmax())}: {OVERLONG}")
        columns = map(table.column, range(len(table.header)))
        cells = {at: np.array(one.values, object)[one.codes] for at, one in enumerate(columns)}
        frame = pd.DataFrame(cells, dtype=object).set_axis(table.header, axis=1)
        return _network(frame, lambda site: f"row {table.number(site)}", decimal)


def network_of_frame(frame: pd.DataFrame) -> Network:
    """As `network_of_table`, from a DataFrame. Errors name a row by its label in the index."""
    labels = frame.index
    if any(name is not None and name not in frame for name in labels.names):
        frame = frame.reset_index(allow_duplicates=True).set_axis(labels)
    return _network(frame, lambda site: f"row {brief(labels[site])}", None)


def _sites_in(table: Table, numeric: list[int], decimal: str | None) -> tuple[Table, str | None]:
    """The rows that are sites, and the decimal mark of their numbers."""
    table = table.take(~table.footer())
    if decimal:
        return table, one_of("--decimal", decimal, ".,")
    if all(are_certain(table.cells(index)) for index in numeric):
        return table, None
    texts = [text for index in numeric for text in table.column(index).values]
    return table, decimal_mark(texts, (), table.grid.separator, counts=False)


def _network(frame: pd.DataFrame, place: Callable[[int], str], decimal: str | None) -> Network:
    check_size(len(frame))
    header = [str(title).strip() for title in frame.columns]
    types, weight = _type_columns(header), _weight_column(header)
    try:
        TypeAdapter(tuple[Name, ...]).validate_python(tuple(types))
    except ValidationError as error:
        raise InputError(f"header: a type's name{explain(error).partition(':')[2]}") from None
    if len(types) > MAX_TYPES:
        raise InputError(f"header: has {len(types):,} types; the limit is {MAX_TYPES:,}")

    def numbers(index: int) -> Floats:
        values, fault = series_numbers(frame.iloc[:, index], decimal)
        if fault:
            raise InputError(f"{place(fault[0])}: {header[index]}: {fault[1]}")
        return values

    arrivals, qualities, costs = (
        np.column_stack([numbers(fields[field]) for fields in types.values()])
        for field in ("arrival", "quality", "cost")
    )
    taken = {index for fields in types.values() for index in fields.values()}
    described = [index for index in range(len(header)) if index not in taken]
    titles = distinct_titles(header)
    columns = frame.iloc[:, described].set_axis([titles[index] for index in described], axis=1)
    network = Network(
        names=_names(columns),
        columns=columns.reset_index(drop=True),
        types=tuple(types),
        arrivals=arrivals[:, None, :],
        qualities=qualities,
        costs=costs,
        weights=numbers(weight[0]) if weight else np.ones(len(frame)),
    )
    check_sites(network, place)
    return network


def _names(columns: pd.DataFrame) -> "pd.Index[Any]":
    """The sites' names: a column headed so, else a first one of distinct texts, else the index."""
    for pattern in _NAME_HEADERS:
        for title in columns:
            if re.fullmatch(pattern, fold(str(title))):
                return cast("pd.Index[Any]", pd.Index(columns[title]))
    for title in columns.columns[:1]:
        cells = columns[title]
        is_text = pd.api.types.is_string_dtype(cells) and fold(title) not in ("weight", "beta")
        if is_text and cells.is_unique and not (cells.isna() | (cells == "")).any():
            return cast("pd.Index[Any]", pd.Index(cells))
    index = columns.index
    return index.to_flat_index() if index.is_unique else pd.RangeIndex(len(index))


def _weight_column(header: Sequence[str]) -> list[int]:
    return [find_column(header, "weight", "header")] if "weight" in map(fold, header) else []


def _loss_column(table: Table) -> int | None:
    """The column headed `loss`, if some cell of it spells a loss. Otherwise it is only a label."""
    for index, title in enumerate(table.header):
        if fold(title) == "loss" and spells_a_loss(table.column(index).values):
            return index
    return None


def _type_columns(header: Sequence[str]) -> dict[str, dict[str, int]]:
    """For each vehicle type, the positions of its arrival, its quality and its cost."""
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


def solve_rows(path: Path, solver: Solver, loss: str | None, flags: TableFlags) -> list[Record]:
    """The optimal policy of each site. A bad row keeps its place, with its fault."""
    solver(scenario("default"))  # a bad setting is one mistake, not one for each row
    spelled = None if loss is None else spelled_loss(loss)
    records = [_record(site, spelled, solver) for site in read_sites(path, flags)]
    if not records:
        raise InputError(f"{path}: holds no site")
    return records


def as_table(records: list[Record]) -> tuple[list[str], list[list[Any]]]:
    """A header and rows, with the user's own columns before ours."""
    header = ["row", *_apart_from_ours(records[0]["labels"]), *_COLUMNS]
    rows = [[one["row"], *one["labels"].values(), *map(one.get, _COLUMNS)] for one in records]
    return header, rows


def _apart_from_ours(titles: Collection[str]) -> list[str]:
    """The user's headers, with "input_" before any that one of ours would repeat."""
    ours = {"row", *_COLUMNS}
    taken, renamed = {title.casefold() for title in titles} | ours, []
    for title in titles:
        if title.casefold() in ours:
            while title.casefold() in taken:
                title = f"input_{title}"
            taken.add(title.casefold())
        renamed.append(title)
    return renamed


def _record(site: Site, loss: LossSpec | None, solver: Solver) -> Record:
    # A table's own column of losses would misname what was solved.
    labels = {
        title: loss_text(loss) if loss and title.casefold() == "loss" else cell
        for title, cell in site.labels.items()
    }
    record = {"row": site.row, "labels": labels, "error": site.error}
    if site.problem is None:
        return record
    try:
        best = solver(site.problem.with_loss(loss))
    except InputError as error:
        return record | {"error": explain(error)}
    switches = best.policy.to_dict()["switches"]
    policy = {"rule": policy_text(best.policy.switches, site.problem.names), "switches": switches}
    return record | policy | {name: getattr(best, name) for name in _FIGURES}
