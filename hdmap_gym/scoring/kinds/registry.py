"""From a problem to its kind, and from a name, a file or a dict to a problem of any kind."""

import os
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from hdmap_gym.base.checks import name_in, suggest
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.files import existing_file
from hdmap_gym.scoring.kinds.city import CityKind
from hdmap_gym.scoring.kinds.hidden import HiddenKind
from hdmap_gym.scoring.kinds.kind import Kind
from hdmap_gym.scoring.kinds.site import SiteKind

# Files are offered to each in turn, and the last takes whatever is left.
KINDS: list[type[Kind[Any]]] = [CityKind, HiddenKind, SiteKind]


@lru_cache(maxsize=64)
def kind_of(problem: Any, observation: str = "age") -> Kind[Any]:
    """The problem as a learner meets it with that observation."""
    kinds = [kind for kind in KINDS if isinstance(problem, kind.problem_type)]
    for kind in kinds:
        if observation in kind.observations:
            return kind(problem)
    offered = sorted(name for kind in kinds for name in kind.observations)
    raise InputError(
        f"observation: this problem has none named {brief(observation)}; "
        f"{suggest(observation, offered)}"
    )


def is_problem(source: Any) -> bool:
    return isinstance(source, tuple(kind.problem_type for kind in KINDS))


def named_problems() -> dict[str, Any]:
    return {name: one for kind in reversed(KINDS) for name, one in kind.named_problems().items()}


def comparison_names() -> list[str]:
    return list(dict.fromkeys(name for kind in reversed(KINDS) for name in kind.comparisons))


def read_problem(source: Any, loss: Any = None) -> tuple[str, Any]:
    """What results call a problem, and the problem, from itself, a name or a file.

    The name is its scenario's, else its file's, else "custom". A `loss` replaces its own.
    """
    named = named_problems()
    name, problem = _found(source, named)
    if loss is not None and (changed := kind_of(problem).with_loss(loss)) != problem:
        name, problem = f"{name} ({loss if isinstance(loss, str) else 'listed loss'})", changed
    return next((key for key in named if named[key] == problem), name), problem


def problem_from_dict(fields: Mapping[str, Any]) -> Any:
    return next(one for kind in KINDS if (one := kind.from_dict(fields)) is not None)


def _found(source: Any, named: Mapping[str, Any]) -> tuple[str, Any]:
    if is_problem(source):
        return "custom", source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"problem: must be a problem, a name or a path, not {brief(source)}")
    if (name := name_in(source)) in named:
        return name, named[name]
    path = existing_file("problem", source, "a scenario", named)
    return path.stem, next(one for kind in KINDS if (one := kind.read(path)) is not None)
