"""`--loss`, for every command that takes a problem. `core.scenarios.timed_problem` applies it."""

from typing import Annotated

import typer

LossOption = Annotated[
    str | None,
    typer.Option(
        "--loss",
        help="What a stale map costs, in place of the problem's own loss: square, linear, power:K, "
        "deadline:AGE, change:RATE, exponential:RATE, or a list such as 0,0,1,5.",
    ),
]
