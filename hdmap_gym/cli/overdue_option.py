"""`--overdue-after`, for the commands that score a policy."""

from typing import Annotated

import typer

from hdmap_gym.base.durations import age_in_slots

OverdueOption = Annotated[
    str | None,
    typer.Option(
        "--overdue-after",
        metavar="AGE",
        help="Also give the share of time for which the map is older than this: a number of "
        "slots, or a length of time such as 12h where a slot's length is known.",
    ),
]


def overdue_age(text: str | None, slot_seconds: float | None) -> int | None:
    return None if text is None else age_in_slots("--overdue-after", text, slot_seconds)
