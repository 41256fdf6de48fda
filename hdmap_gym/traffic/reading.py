"""From a traffic file to flows, or to a list of what it holds."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from hdmap_gym.base.durations import duration_text
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.tables.cell_text import fold
from hdmap_gym.tables.stamps import wall_text
from hdmap_gym.tables.table_file import TableFile, about
from hdmap_gym.traffic.counts import count_flows
from hdmap_gym.traffic.observed_traffic import ObservedTraffic
from hdmap_gym.traffic.row_selection import Rows
from hdmap_gym.traffic.user_options import ReadingOptions, TypeSource
from hdmap_gym.traffic.vehicles import vehicle_flows

_CLASS = re.compile(r"class|klasse|categor|^((vehicle|veh) ?)?(type|kind)$|^vehicle$|fahrzeug")
_COUNT = re.compile(r"n|((vehicle|traffic|total) )?(count|volume|flow|total)s?|vehicles|anzahl")
_MOST_CLASSES = 30


def read_traffic(
    path: Path, types: Sequence[TypeSource], reading: ReadingOptions
) -> ObservedTraffic:
    by_class = [source.classes is not None for source in types]
    if any(by_class) and not all(by_class):
        raise InputError("--type: give either column= or class= for all types")
    named = [part for one in types for part in [one.column or "", *(one.column or "").split("+")]]
    named += [condition.partition("=")[0] for condition in reading.where]
    with about(path):
        rows = Rows(path, reading, [*named, reading.count_column or ""])
        class_column = _class_column(rows, types) if all(by_class) else None
        is_log = all(by_class) and not reading.count_column
        if is_log:
            _refuse_counts_as_log(rows)
        flows = (vehicle_flows if is_log else count_flows)(rows, types, class_column)
    assert flows.interval is not None
    understood = {
        "kind": "one row per vehicle"
        if is_log
        else f"counts every {duration_text(flows.interval)}",
        "time_columns": [rows.header[index] for index in rows.time_columns],
        "date_order": rows.date_order,
        "class_column": None if class_column is None else rows.header[class_column],
        "interval_seconds": None if is_log else flows.interval,
        "first": wall_text(flows.clock.wall(flows.starts)[0]),
        "last": wall_text(flows.clock.wall(flows.ends - 1)[-1] + 1),
        "hours_observed": float((flows.ends - flows.starts).sum() / 3600),
        "rows_used": int(rows.keep.sum()),
        "rows_skipped": dict(rows.skipped),
        "notes": rows.notes,
    }
    return replace(flows, understood=understood)


def list_columns(path: Path, sheet: str | None) -> dict[str, Any]:
    """Each column with its values if they are few, as classes and sites are, or else examples."""
    with about(path):
        source = TableFile(path, sheet)
        table = source.read()
    columns = []
    for index, (title, column) in enumerate(zip(table.header, table.columns, strict=True)):
        values = (
            column.used(table.numbers > 0)
            if column and len(column.values) <= _MOST_CLASSES
            else None
        )
        if values:
            values = dict(sorted(values.items(), key=lambda item: (len(item[0]), item[0])))
        examples = list(dict.fromkeys(row[index] for row in source.sample if row[index]))[:3]
        columns.append({"name": title, "values": values, "examples": examples})
    return {"rows": len(table.numbers), "columns": columns}


def _class_column(rows: Rows, types: Sequence[TypeSource]) -> int | None:
    names = {name for name in (rows.reading.class_column, *(one.column for one in types)) if name}
    if len({fold(name) for name in names}) > 1:
        raise InputError(
            f"--type: the classes must be in one column, not in {brief(sorted(names))}"
        )
    if names:
        return rows.source.find(names.pop(), "--class-column")
    if all(source.classes == "*" for source in types) and not rows.reading.count_column:
        return None
    others = rows.others()
    found = [index for index in others if _CLASS.search(fold(rows.header[index]))]
    if len(found) != 1:
        wanted = {
            fold(part) for source in types for part in re.split(r"[+|]", source.classes or "")
        }
        found = [
            at for at in found or others if wanted - {"*"} <= set(map(fold, others[at].values))
        ]
    if len(found) != 1:
        raise InputError("cannot tell which column holds the classes; name it with --class-column")
    return found[0]


def _refuse_counts_as_log(rows: Rows) -> None:
    """Reading a table with a row for each interval and class as a log would count its rows."""
    if (rows.wall[rows.keep] % 60).any():
        return
    for index, column in rows.others().items():
        if _COUNT.fullmatch(fold(rows.header[index])) and set(column.used(rows.keep)) != {"1"}:
            title = rows.header[index]
            raise InputError(
                f'the rows seem to be counts, not single vehicles; pass --count-column "{title}"'
            )


read_flows = read_traffic
