"""The flags that settle how a traffic file is read, which `fit` and `replay` share."""

import inspect
import shlex
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

from hdmap_gym.cli.console import say
from hdmap_gym.cli.options import option
from hdmap_gym.planner.counts.options import ReadingOptions
from hdmap_gym.planner.fit import Flags

# Each is a field of `ReadingOptions`: what to call its value, and its help.
_FLAGS = {
    "where": ("COLUMN=VALUE", "Use only these rows, as of one site or direction. May be repeated."),
    "sum_over": ("COLUMN", "Add up the rows of all its values, such as lanes. May be repeated."),
    "mean_over": ("COLUMN", "Average the rows of all its values, such as months. May be repeated."),
    "since": ("DATE", "Use the rows from this date, such as 2024-03-01."),
    "until": ("DATE", "Use the rows before this date."),
    "date_column": ("COLUMN", "The column of dates."),
    "time_column": ("COLUMN", "The column of times, or of dates with times."),
    "class_column": ("COLUMN", "The column of vehicle classes."),
    "count_column": ("COLUMN", "The column of counts, where each class has its own rows."),
    "date_order": ("ORDER", "The order of day, month and year: dmy, mdy or ymd."),
    "timezone": ("ZONE", "The clock's zone, such as Europe/London."),
    "interval": ("LENGTH", "How long each row counted, such as 15min, or varies."),
    "per": ("PERIOD", "hour or day for rates, row for plain counts, or running-total."),
    "zeros": ("WHAT", "keep takes all zeros as traffic, and drop leaves out all unlikely ones."),
    "faults": ("WHAT", "keep takes all numbers as traffic; drop leaves out lone wild ones too."),
    "stamp": ("WHICH", "Whether a row's time is its interval's start or end."),
    "decimal": ("MARK", "The table's decimal mark: . or ,"),
    "missing": ("TEXT", "What the file writes for a missing count, such as -1. May be repeated."),
    "repeats": ("WHAT", "Whether to keep or drop rows that repeat an earlier one."),
    "max_gap": ("LENGTH", "A longer gap between vehicles means that the counter was off."),
    "sheet": ("NAME", "Which sheet of a workbook to read."),
    "encoding": ("NAME", "The file's encoding, such as cp932, if its text comes out garbled."),
}


def with_reading_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command all the flags, which it receives as its one argument `flags`."""

    @wraps(command)
    def wrapped(**arguments: Any) -> None:
        flags = {name: arguments.pop(name) for name in _FLAGS}
        command(flags={name: one for name, one in flags.items() if one is not None}, **arguments)

    parameters = dict(inspect.signature(command).parameters)
    del parameters["flags"]
    for name, (metavar, about) in _FLAGS.items():
        kind = list[str] if ReadingOptions.model_fields[name].default == () else str
        flag = option(metavar, about, f"--{name.replace('_', '-')}")
        parameters[name] = inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[kind | None, flag],
        )
    wrapped.__signature__ = inspect.Signature(list(parameters.values()))  # type: ignore[attr-defined]
    wrapped.__annotations__ = {name: one.annotation for name, one in parameters.items()}
    return wrapped


def in_force(flags: Flags) -> Flags:
    """Without those that were given as "", which takes back one that `fit` recorded."""
    return {name: given for name, given in flags.items() if any(given)}


def flags_text(flags: Flags) -> str:
    """The flags as they would be typed."""
    return " ".join(
        f"--{name.replace('_', '-')} {shlex.quote(value)}"
        for name, given in flags.items()
        for value in ([given] if isinstance(given, str) else given)
    )


def say_understood(understood: dict[str, Any]) -> None:
    """How the file was read, for the user to check."""
    say(f"file           {understood['kind']}")
    if understood["time_columns"]:
        say(f"time column    {' + '.join(understood['time_columns'])}")
        say(f"date order     {understood['date_order']}")
    if understood["class_column"]:
        say(f"class column   {understood['class_column']}")
    if understood["first"]:
        period = f"{understood['first']} to {understood['last']}"
        say(f"period         {period}, with {understood['hours_observed']:,.1f} hours observed")
    say(f"rows used      {understood['rows_used']:,}")
    for reason, count in understood["rows_skipped"].items():
        say(f"rows skipped   {count:,} {reason}")
    for line in understood["notes"]:
        say(f"note           {line}")
