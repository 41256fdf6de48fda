"""The options that several commands share."""

from typing import Annotated, Any

import typer

from hdmap_gym.base.units import age_in_slots


def option(metavar: str, about: str, *flags: str) -> Any:
    """An option that takes a value, which the help calls `metavar`."""
    return typer.Option(*flags, metavar=metavar, help=about)


JsonOption = Annotated[bool, typer.Option("--json", help="Print the result as JSON and no more.")]
OverwriteOption = Annotated[bool, typer.Option("--overwrite", help="Replace existing results.")]
LossOption = Annotated[
    str | None,
    option(
        "LOSS",
        "How the harm of a stale map grows with its age: square, linear, power:K, deadline:AGE, "
        "change:RATE, exponential:RATE, or a list by age such as 0,0,1,5.  "
        "[default: the problem's own, or else square]",
        "--loss",
    ),
]
OverdueOption = Annotated[
    str | None,
    option(
        "AGE",
        "Also give the share of time for which the map is older than this: a number of slots, or "
        "a length of time such as 12h where a slot's length is known.",
    ),
]
SlotOption = Annotated[
    str | None, option("LENGTH", "How long a slot is, such as 60s, unless `fit` recorded it.")
]
SheetOption = Annotated[str | None, option("NAME", "Which sheet of a workbook to read.")]
EncodingOption = Annotated[
    str | None, option("NAME", "A table's encoding, such as cp932, if its text comes out garbled.")
]
DecimalOption = Annotated[str | None, option("MARK", "The table's decimal mark: . or ,")]


def overdue_age(text: str | None, slot_seconds: float | None) -> int | None:
    return None if text is None else age_in_slots("--overdue-after", text, slot_seconds)
