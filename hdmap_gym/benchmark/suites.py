"""The suites: named lists of problems, with the terms of their runs. A suite never changes."""

from collections.abc import Mapping
from typing import NamedTuple


class Suite(NamedTuple):
    """`problems` maps each to the env settings that the suite fixes for it.

    `guard` is whether the guard applies, and `steps` the budget unless another is given.
    """

    problems: Mapping[str, Mapping[str, str | None]]
    steps: int
    guard: bool


_PLAIN = {"observation": "age", "action": None}
_HIDDEN = {"observation": "hidden", "action": None}
_FLAT = {"observation": "age", "action": "flat"}

DEFAULT_SUITE = "standard-v0"
SUITES = {
    "standard-v0": Suite(
        {
            name: {}
            for name in ("default", "lh", "hl", "none-l", "none-h", "table1-1e-4", "four-types")
        },
        steps=500_000,
        guard=True,
    ),
    "standard-v1": Suite(
        dict.fromkeys(("lh", "none-h", "four-types", "long-wait", "deadline", "rush-hour"), _PLAIN)
        | {"drift": _HIDDEN, "trio": _FLAT},
        steps=1_000_000,
        guard=False,
    ),
    "cities-v0": Suite(
        {"pair": _FLAT, "trio": _FLAT, "quartet": _FLAT, "town": _PLAIN, "city": _PLAIN},
        steps=1_000_000,
        guard=False,
    ),
}
