"""`hdmap-gym`: gathers the commands, and turns a user's mistake into one line."""

import gc
import io
import os
import sys
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import typer
from typer.core import TyperCommand

from hdmap_gym.base.errors import InputError, InputWarning, MissingExtraError, explain
from hdmap_gym.cli.console import INTERRUPTED, USER_MISTAKE, note

# Each is a function of that name, in a module of that name.
COMMANDS = (
    *("scenarios", "solve", "evaluate", "train", "benchmark", "report"),
    *("fit", "replay", "plan", "check", "refit", "sweep", "reproduce"),
)


class _Command(TyperCommand):
    """Refuses a flag that is given twice, where the parser would drop the first in silence."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = self.make_parser(ctx).parse_args(list(args))[2]
        for flag, times in Counter[Any](given).items():
            if times > 1 and not flag.multiple and (flag.secondary_opts or not flag.is_flag):
                names = "/".join([*flag.opts, *flag.secondary_opts])
                raise InputError(f"{names}: is given {times} times, but takes one value")
        return super().parse_args(ctx, args)


def _app(arguments: Sequence[str]) -> typer.Typer:
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

    @app.callback()
    def about() -> None:
        """Decide which passing vehicles to pay for map data, and score learners on that problem.

        In each time slot, a policy looks at the map's age and says which types of vehicle to
        recruit. Paying costs money, and an old map brings a loss. Each command has its own --help.

        Example: hdmap-gym solve --problem default
        """

    # Only the command that runs is imported, which keeps `solve` quick to start.
    for name in [arguments[0]] if arguments[0] in COMMANDS else COMMANDS:
        app.command(name, cls=_Command)(getattr(import_module(f"hdmap_gym.cli.{name}"), name))
    return app


@contextmanager
def _warnings_as_notes() -> Iterator[None]:
    """Each of our warnings is one line, once. Others keep the file and line that they name."""
    show, seen = warnings.showwarning, set()

    def show_as_note(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, InputWarning):
            show(message, category, *place, **more)
        elif str(message) not in seen:
            seen.add(str(message))
            note(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show_as_note
        yield


def _began_with_ctrl_c(error: BaseException | None) -> bool:
    """Numba turns a Ctrl-C that comes as a compiled function returns into a `SystemError`."""
    while isinstance(error, SystemError):
        error = error.__cause__
    return isinstance(error, KeyboardInterrupt)


def run(arguments: Sequence[str]) -> int:
    """Run one command line and return its exit code."""
    arguments = list(arguments) or ["--help"]
    try:
        with _warnings_as_notes():
            code = _app(arguments)(arguments, prog_name="hdmap-gym", standalone_mode=False)
    except (KeyboardInterrupt, typer.Abort):
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, OSError, MissingExtraError) as error:
        note(f"error: {explain(error)}")
        return USER_MISTAKE
    except Exception as error:
        if _began_with_ctrl_c(error):
            return INTERRUPTED
        # Typer's usage errors have no public base class in every version that we support.
        if not hasattr(error, "format_message"):
            raise
        note(f"error: {' '.join(error.format_message().split())}")
        return USER_MISTAKE
    return code or 0


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    code = run(sys.argv[1:])
    gc.freeze()  # collecting the libraries' objects on the way out takes longer than `solve`
    sys.exit(code)
