"""What a traffic file holds, for a user who has yet to map it."""

from pathlib import Path
from typing import Any

from hdmap_gym.tables.table_file import TableFile, about
from hdmap_gym.traffic.count_columns import day_families

_MOST_VALUES = 30


def list_columns(path: Path, sheet: str | None) -> dict[str, Any]:
    """Each column with its values if they are few, as classes and sites are, or else examples."""
    with about(path):
        file = TableFile(path, sheet)
        table = file.read()
        families = day_families(file)
    columns = []
    for index, (title, column) in enumerate(zip(table.header, table.columns, strict=True)):
        values = None
        if column and len(column.values) <= _MOST_VALUES:
            uses = column.used(table.numbers > 0)
            values = dict(sorted(uses.items(), key=lambda item: (len(item[0]), item[0])))
        examples = list(dict.fromkeys(row[index] for row in file.sample if row[index]))[:3]
        columns.append({"name": title, "values": values, "examples": examples})
    intervals = [[table.header[at] for at in family.columns] for family in families]
    return {"rows": len(table), "columns": columns, "interval_columns": intervals}
