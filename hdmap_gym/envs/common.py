"""What every env is built from, whatever its kind of problem.

An env derives from `Common`, and keeps its fixed part in a `Dynamics`. It tells its watchers of
each slot that it plays, which is how steps are counted and regret is measured under any wrappers.
"""

import dataclasses
import math
import operator
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from enum import Enum
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Ints
from hdmap_gym.base.checks import one_of, suggest, whole_number
from hdmap_gym.base.errors import InputError, brief


class Played(NamedTuple):
    """A slot that was played, as an env tells its `watchers`.

    A city's fields have an axis for the sites, and a vector env's a first axis for the copies
    that played. The arrays are the env's own: do not change them.

    Attributes:
        ages, states: The true age and the traffic state before the slot.
        actions: The mask of the types recruited; 0 for a site that the cap turned away.
        next_ages: The age after the slot.
        asked: The action as `step` was given it.
        copies: Which of a vector env's copies played, if not all did.
    """

    ages: Any
    states: Any
    actions: Any
    next_ages: Any
    asked: Any = None
    copies: Any = None


Watcher = Callable[[Played], object]


def largest(numbers: NDArray[Any]) -> int:
    """`numbers.max()`, in half the time."""
    return int(numbers.item(numbers.argmax()))


# Checks on the settings and actions that every env takes.

REWARDS = ("expected", "sampled")
METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}


def is_sampled(reward: str) -> bool:
    return one_of("reward", reward, REWARDS) == "sampled"


def checked_render_mode(mode: str | None) -> str | None:
    return mode and one_of("render_mode", mode, METADATA["render_modes"])


def bad_action(action: Any, count: int) -> InputError:
    return InputError(f"action: must be an integer from 0 to {count - 1}, not {brief(action)}")


def checked_action(action: Any, count: int) -> int:
    """One integer from 0 to below `count`."""
    try:
        number = operator.index(action)
    except TypeError:
        raise bad_action(action, count) from None
    if not 0 <= number < count:
        raise bad_action(number, count)
    return number


def checked_actions(actions: Any, shape: tuple[int, ...], count: int) -> Ints:
    """An array of that shape, of integers from 0 to below `count`."""
    try:
        given = np.asarray(actions)
    except ValueError:
        given = np.array(None)
    if given.shape != shape or given.dtype.kind not in "iu":
        size = " by ".join(map(str, shape))
        raise InputError(f"actions: must be {size} integers, not {brief(actions)}")
    checked: Ints = given.astype(np.int64, copy=False)
    unsigned = checked.view(np.uint64)  # in which a negative action is a huge one
    if largest(unsigned) >= count:
        raise bad_action(given.flat[unsigned.argmax()], count)
    return checked


# An env's spec that can be written as JSON, whatever the env's arguments were given as.


class JsonSpec(EnvSpec):
    """Keeps the arguments as they were given, and writes a problem or a city as its fields."""

    def to_json(self) -> str:
        return self._plain().to_json()

    def __eq__(self, other: object) -> bool:
        return self._plain() == (other._plain() if isinstance(other, JsonSpec) else other)

    def _plain(self) -> EnvSpec:
        arguments = {name: _plain(value) for name, value in self.kwargs.items()}
        return dataclasses.replace(EnvSpec(**_fields(self)), kwargs=arguments)


class HeldAsJsonSpec:
    """An env's `spec` attribute, which Gymnasium sets after it has made the env.

    It avoids `env.__dict__`, since CPython reads all attributes more slowly once that is fetched.
    """

    def __get__(self, env: Any, owner: Any = None) -> EnvSpec | None:
        return getattr(env, "_spec", None)

    def __set__(self, env: Any, spec: EnvSpec | None) -> None:
        env._spec = JsonSpec(**_fields(spec)) if type(spec) is EnvSpec else spec


def _fields(spec: EnvSpec) -> dict[str, Any]:
    return {one.name: getattr(spec, one.name) for one in dataclasses.fields(spec) if one.init}


def _plain(value: Any) -> Any:
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Enum):
        return value.value
    return value.item() if isinstance(value, np.generic) else value


def asked_age(options: Mapping[str, Any] | None) -> Any:
    """The one option of `reset`."""
    for key in (options or {}).keys() - {"age"}:
        raise InputError(f"options: unknown key {brief(key)}; {suggest(str(key), ['age'])}")
    return (options or {}).get("age", 1)


class Positions:
    """Every position of an env, in a fixed order. A position is a row of whole numbers: all that
    an observation is made from. Here, each entry is an age from 1 to its size in `shape`.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self.count = shape, math.prod(shape)

    def at(self, numbers: Ints) -> Ints:
        return np.stack(np.unravel_index(numbers, self.shape), axis=1) + 1

    def number_of(self, positions: Ints) -> Ints:
        return np.asarray(np.ravel_multi_index(tuple(positions.T - 1), self.shape))

    def past_the_last(self) -> Ints:
        """Positions that are listed as one of the last, but that a wrapper could tell from it."""
        return self.at(np.array([self.count - 1]))

    def sample(self, count: int) -> Ints:
        return np.random.default_rng(0).integers(self.shape, size=(count, len(self.shape))) + 1


class Dynamics(ABC):
    """The fixed part of an env, which its single and its vector form share.

    A `Box` observation is some ages and then `flags` other entries. A `discrete` one numbers the
    pairs of an age and one of `states`.
    """

    problem: Any
    max_age: int
    sampled = True  # whether the reward is
    render_mode: str | None = None
    discrete = hidden = False
    states = 1

    @property
    def observation(self) -> str:
        """The name of what the env shows. With the problem, it decides the kind."""
        return "hidden" if self.hidden else "discrete" if self.discrete else "age"

    @property
    def flags(self) -> int:
        return 0

    @abstractmethod
    def action_space(self) -> gym.Space[Any]: ...

    @abstractmethod
    def observation_space(self) -> gym.Space[Any]: ...

    @abstractmethod
    def positions(self) -> Positions: ...

    def observe_at(self, positions: Ints) -> NDArray[Any]:
        """A batch of observations."""
        return positions.astype(np.float32)

    def start_age(self, options: dict[str, Any] | None) -> Any:
        """The age that `reset`'s options ask for."""
        return whole_number("options['age']", asked_age(options), 1, 2**53)

    def empty_slot(self, copies: tuple[int, ...] = ()) -> dict[str, Any]:
        """The entries that `step` adds to `info`, for a reset, before which nothing happened."""
        return {}


class Common:
    """A base class of every env. It is listed before Gymnasium's, whose `spec` it replaces.

    Attributes:
        dynamics: The fixed part of the env.
        ages: The true age now; in a vector env or a city, an array of them.
        watchers: Functions that are told of each slot that is played, whatever wraps the env.
        reset_watchers: Functions that are told of each reset; in a vector env, of which copies.

    Both kinds of watcher run before the observation is made, so they may set `positions`.
    """

    spec: Any = HeldAsJsonSpec()
    dynamics: Any
    ages: Any

    def _set_up(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self.max_age: int = dynamics.max_age
        self.render_mode: str | None = dynamics.render_mode
        self.watchers: list[Watcher] = []
        self.reset_watchers: list[Callable[[Any], object]] = []

    @property
    def positions(self) -> Ints:
        """A row for each copy, as `dynamics.positions()` lists them."""
        return np.reshape(self.ages, (getattr(self, "num_envs", 1), -1))

    @positions.setter
    def positions(self, rows: Ints) -> None:
        self.ages = rows.reshape(np.shape(self.ages)).copy()

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            if name not in ("step", "reset") or value is not None:  # see `moved.Unused`
                setattr(self, name, value)


def dynamics_of(env: Any) -> Any:
    """The `Dynamics` under an env's wrappers."""
    base = getattr(env, "unwrapped", None)
    if not isinstance(base, Common):
        name = type(env if base is None else base).__name__
        raise InputError(f"env: must be one of hdmap-gym's envs, not {name}")
    return base.dynamics
