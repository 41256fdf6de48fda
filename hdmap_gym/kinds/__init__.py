"""The one list of the kinds of problem, and the way from a name, a file or an env to a kind.

A new kind is a folder here, and a line in `KINDS`. `scoring/kind.py` says what it must offer.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, Generic, TypeVar, overload

import gymnasium as gym

from hdmap_gym.base.checks import name_in, suggest
from hdmap_gym.base.documents import document
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.files import existing_file
from hdmap_gym.base.limits import EPISODE_STEPS
from hdmap_gym.envs.common import dynamics_of
from hdmap_gym.kinds import city, clock, family, hidden, market, offline, site
from hdmap_gym.scoring.kind import EnvSettings, Kind, Listing, Stored
from hdmap_gym.scoring.stacks import bases_of, within_reach

# A file is offered to the last kind first, and the first kind takes whatever is left.
KINDS: list[Listing] = [
    site.LISTING,
    hidden.LISTING,
    clock.LISTING,
    clock.HIDDEN_LISTING,
    city.LISTING,
    family.LISTING,
    family.HIDDEN_LISTING,
    *offline.LISTINGS,
    market.LISTING,
]

P = TypeVar("P")

_PLANNERS_FILES = {"sites": "a file of many sites, not one", "plan": "a plan, not a"}


def register_envs() -> None:
    for env_id, module in (pair for listing in KINDS for pair in listing.envs.items()):
        if env_id not in gym.registry:
            place = f"{module}:{env_id.rpartition('-')[0]}"
            gym.register(
                env_id,
                entry_point=f"{place}Env",
                vector_entry_point=f"{place}VectorEnv",
                max_episode_steps=EPISODE_STEPS,
            )


# Loading a problem.


@dataclass(frozen=True)
class Loaded(Generic[P]):
    """A problem and where it came from. `slot_seconds` and `fit` are as in `Stored`."""

    problem: P
    given_as: str
    slot_seconds: float | None = None
    fit: Any = None

    @property
    def name(self) -> str:
        """What results call it: its scenario's name, else its file's, else "custom"."""
        named = listings_of(self.problem)[0].named
        return next((name for name in named if named[name][1]() == self.problem), self.given_as)


@overload
def load(source: Any, only: type[P], *, loss: Any = None, field: str = ...) -> Loaded[P]: ...


@overload
def load(source: Any, only: None = None, *, loss: Any = None, field: str = ...) -> Loaded[Any]: ...


def load(source: Any, only: Any = None, *, loss: Any = None, field: str = "problem") -> Loaded[Any]:
    """A problem from itself, its name, its `to_dict()` or its file.

    Args:
        only: The class that it must have, if any.
        loss: A loss in place of its own.
        field: What messages call the source.
    """
    name, (problem, slot_seconds, fit) = _found(source, field)
    if only is not None and not isinstance(problem, only):
        wanted = next(listing for listing in KINDS if listing.problem_type is only)
        what = "it" if source is problem or isinstance(source, Mapping) else brief(str(source))
        raise InputError(
            f"{field}: {what} is {listings_of(problem)[0].noun}, but this needs {wanted.noun}, "
            f"such as {next(iter(wanted.named))!r}"
        )
    if loss is not None and (changed := problem.with_loss(loss, slot_seconds)) != problem:
        name, problem = f"{name} ({loss if isinstance(loss, str) else 'listed loss'})", changed
    return Loaded(problem, name, slot_seconds, fit)


def problem_names() -> list[str]:
    return [name for listing in KINDS for name in listing.named]


def _found(source: Any, field: str) -> tuple[str, Stored[Any]]:
    if listings_of(source):
        return "custom", Stored(source, getattr(source, "slot_seconds", None))
    if isinstance(source, Mapping):
        return "custom", _read(dict(source))
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{field}: must be a problem, a name or a path, not {brief(source)}")
    name = name_in(source)
    for listing in KINDS:
        if name in listing.named:
            return name, Stored(listing.named[name][1]())
    path = existing_file(field, source, "a scenario", problem_names())
    with document(path, None) as fields:
        return path.stem, _read(fields)


def _read(fields: dict[str, Any]) -> Stored[Any]:
    _refuse_planners_file(fields, "problem")
    found: Stored[Any] = next(filter(None, (listing.read(fields) for listing in reversed(KINDS))))
    return found


def _refuse_planners_file(fields: dict[str, Any], wanted: str) -> None:
    if what := _PLANNERS_FILES.get(str(fields.get("kind"))):
        raise InputError(f"is {what} {wanted}; `hdmap-gym plan` takes it")


# Finding its kind.


def listings_of(problem: Any) -> list[Listing]:
    """The kinds that it can be, the plainest first; none if it is no problem."""
    return _listings_for(type(problem))


def _listings_for(problem_type: type) -> list[Listing]:
    """Those of the nearest class that is listed, since one kind's problem may extend another's."""
    listed = [listing.problem_type for listing in KINDS]
    nearest = next((one for one in problem_type.__mro__ if one in listed), None)
    return [listing for listing in KINDS if listing.problem_type is nearest]


@cache
def kind_class(problem_type: type) -> type[Kind[Any]] | None:
    """The plainest kind of such a problem. Unlike `kind_of`, it does not have to hash one."""
    return next((resolve_name(listing.kind) for listing in _listings_for(problem_type)), None)


@lru_cache(maxsize=64)
def kind_of(problem: Any, observation: str | None = None) -> Kind[Any]:
    """The problem as a learner meets it with that observation, or else with its usual one."""
    listings = listings_of(problem)
    for listing in listings:
        if observation is None or observation in listing.observations:
            kind: Kind[Any] = resolve_name(listing.kind)(problem)
            return kind
    offered = sorted(name for listing in listings for name in listing.observations)
    raise InputError(
        f"observation: this problem has none named {brief(observation)}; "
        f"{suggest(str(observation), offered)}"
    )


def settings_for(problem: Any, settings: EnvSettings) -> EnvSettings:
    """The settings, with the problem's usual observation unless they name one."""
    if "observation" in settings.model_fields_set:
        return settings
    return settings.model_copy(update={"observation": listings_of(problem)[0].observations[0]})


def kind_in(env: Any) -> Kind[Any]:
    """The kind that an env plays, under whatever wrappers."""
    dynamics = dynamics_of(bases_of(within_reach(env))[0])
    return kind_of(dynamics.problem, dynamics.observation)


# Finding a policy for it.


def comparison_names() -> list[str]:
    return list(dict.fromkeys(name for one in KINDS for name in resolve_name(one.kind).comparisons))


def comparisons_of(problem: Any) -> dict[str, Kind[Any]]:
    """The names of the problem's comparison policies, each with the plainest kind that has it."""
    offered: dict[str, Kind[Any]] = {}
    for listing in listings_of(problem):
        kind = kind_of(problem, listing.observations[0])
        offered |= {name: kind for name in kind.comparisons if name not in offered}
    return offered


def kind_and_policy(
    problem: Any, source: Any, observation: str | None = None
) -> tuple[Kind[Any], Any]:
    """The problem's kind, and the policy that is given as itself, a name, a file or a run's folder.

    A comparison policy may be an agent with memory. With no observation, its name decides the kind.
    """
    kind = kind_of(problem, observation)
    if not isinstance(source, str | os.PathLike):
        return kind, kind.accepted(source)
    name, offered = name_in(source), comparisons_of(problem)
    if name in kind.comparisons:
        return kind, kind.comparison(name)
    if name in offered:
        return kind if observation else offered[name], offered[name].comparison(name)
    if name == "optimal":
        return kind, kind_of(problem).optimal()
    path, names = Path(source).expanduser(), ["optimal", *offered]
    if path.exists() or path.suffix:
        path = path / "policy.json" if path.is_dir() else path
        with document(path, None, "json") as fields:
            _refuse_planners_file(fields, "policy")
        return kind, kind.checked(kind.policy_type.load(path))
    if name in comparison_names():
        noun = kind.listing.noun
        raise InputError(f"policy: {name!r} is not for {noun}; choose from {', '.join(names)}")
    text = os.fspath(source)
    raise InputError(f"policy: {text!r} is neither a file nor a name; {suggest(text, names)}")


def as_policy(source: Any, problem: Any) -> Any:
    """The same policy, where an agent with memory will not do."""
    kind, policy = kind_and_policy(problem, source)
    if not isinstance(policy, kind.policy_type):
        raise InputError(
            f"policy: {source!r} is an agent with memory, which this cannot take; score it with "
            f"`evaluate`, or pass hg.baseline({source!r}, problem) to `estimate`"
        )
    return policy
