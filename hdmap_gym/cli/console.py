"""How commands print: results on standard output, and all else on standard error."""

import sys
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hdmap_gym.base.escaping import printable
from hdmap_gym.base.files import to_json

USER_MISTAKE, INTERRUPTED = 2, 130  # exit codes


def say(line: object = "") -> None:
    """One line of a result, on standard output."""
    print(printable(line))


def note(line: object) -> None:
    """One line of progress or warning, on standard error."""
    print(printable(line), file=sys.stderr)


def print_json(data: Any) -> None:
    sys.stdout.write(to_json(data))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A table whose cells are plain text, never markup, and are folded rather than cut."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for title in header:
        table.add_column(Text(printable(title)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 200).print(table)
