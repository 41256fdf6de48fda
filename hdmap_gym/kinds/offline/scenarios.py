"""The named logs. Each tests one thing, and the first two differ only in their logger."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from hdmap_gym.kinds.offline.problem import Log, LogWithTargets, Rule

_NOBODY = ((1, 0),)


class _Recipe(NamedTuple):
    """`waits` are the ages at which its targets begin to recruit: early, in good time, and late."""

    about: str
    waits: tuple[int, int, int]
    log: dict[str, Any]


_RECIPES = {
    "wide": _Recipe(
        "Every action is tried at every age that matters",
        (2, 4, 8),
        {"logged": "lh", "logger": _NOBODY, "epsilon": 0.4},
    ),
    "narrow": _Recipe(
        "A near-optimal logger that seldom tries anything else",
        (2, 4, 8),
        {"logged": "lh", "logger": "optimal", "epsilon": 0.05},
    ),
    "impatient": _Recipe(
        "A logger that never waits long enough",
        (15, 35, 60),
        {"logged": "table1-1e-4", "logger": (*_NOBODY, (20, 3)), "epsilon": 0.05},
    ),
    "long-wait": _Recipe(
        "Waits of hundreds of slots, and few updates",
        (100, 170, 250),
        {"logged": "long-wait", "logger": _NOBODY, "epsilon": 0.01},
    ),
    "city": _Recipe(
        "Two sites, of which one may recruit",
        (2, 3, 5),
        {"logged": "pair", "logger": "gain-index", "epsilon": 0.3},
    ),
    "confounded": _Recipe(
        "The logger saw traffic that the log leaves out",
        (3, 7, 12),
        {"logged": "drift", "logger": "optimal", "epsilon": 0.2, "hidden": True},
    ),
}


def named_logs(prefix: str, record: type[Log]) -> dict[str, tuple[str, Callable[[], Log]]]:
    return {
        f"{prefix}-{name}": (recipe.about, partial(_made, recipe, record))
        for name, recipe in _RECIPES.items()
    }


def _made(recipe: _Recipe, record: type[Log]) -> Log:
    if record is Log:
        return Log(**recipe.log)
    return LogWithTargets(**recipe.log, targets=tuple(_targets(recipe.waits)))


def _targets(waits: tuple[int, ...]) -> list[Rule]:
    """After each wait: L, and both from twice that age; H alone; or both at once."""
    return [
        (*_NOBODY, *rule)
        for wait in waits
        for rule in ([(wait, 1), (2 * wait, 3)], [(wait, 2)], [(wait, 3)])
    ]
