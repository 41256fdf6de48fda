"""How commands print: results on standard output, and progress and all else on standard error."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from time import monotonic
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn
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


@contextmanager
def progress_bar(label: str, after: float = 0) -> Iterator[Callable[[int, int], None]]:
    """Call the result with how much is done, and out of how much.

    The bar appears at the first call that comes `after` seconds or more from now. So quick work
    shows none, and a refusal before the work stays one line.
    """
    _, *columns = Progress.get_default_columns()
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        *columns,
        MofNCompleteColumn(),
        console=Console(stderr=True),
        redirect_stdout=False,
        refresh_per_second=4,
    )
    task, due = bar.add_task(printable(label)), monotonic() + after
    with ExitStack() as stack:

        def show(done: int, total: int) -> None:
            bar.update(task, completed=min(done, total), total=total)
            if not bar.live.is_started and monotonic() >= due:
                stack.enter_context(bar)

        yield show


def every(seconds: float) -> Callable[[], bool]:
    """A function that is true when that long has passed since it last was, or was made."""
    last = monotonic()

    def is_due() -> bool:
        nonlocal last
        if due := monotonic() - last >= seconds:
            last = monotonic()
        return due

    return is_due
