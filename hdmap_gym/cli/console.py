"""What every command shares: its common options and its ways of printing."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any

import typer
from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn
from rich.table import Table
from rich.text import Text

from hdmap_gym.base.escaping import printable
from hdmap_gym.base.files import to_json

USER_MISTAKE, INTERRUPTED = 2, 130  # exit codes

ProblemOption = Annotated[
    str, typer.Option("--problem", help="A scenario's name, or a TOML, YAML or JSON file.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the result as JSON and no more.")]
OverwriteOption = Annotated[bool, typer.Option("--overwrite", help="Replace existing results.")]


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


@contextmanager
def progress_bar(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """A bar on standard error. Call the result with how much is done so far."""
    _, *columns = Progress.get_default_columns()
    title = TextColumn("{task.description}", markup=False)
    with Progress(
        title,
        *columns,
        MofNCompleteColumn(),
        console=Console(stderr=True),
        redirect_stdout=False,
        refresh_per_second=4,
    ) as bar:
        task = bar.add_task(printable(label), total=total)
        yield lambda done: bar.update(task, completed=min(done, total))
