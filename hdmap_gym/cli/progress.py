"""Signs of life on standard error, while a command works."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from time import monotonic

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn

from hdmap_gym.base.escaping import printable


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
