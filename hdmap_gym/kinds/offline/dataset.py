"""`Dataset`: the steps of a log, and what must be known of its env to read them."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Self

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray
from pydantic import Field, field_validator

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.checks import Value, number_array
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.files import PathLike
from hdmap_gym.base.limits import (
    MAX_CITY_SITES,
    MAX_DATASET_CELLS,
    MAX_DATASET_STEPS,
    MAX_FLAT_ACTIONS,
    MAX_LISTED_TYPES,
    MAX_STATES,
    check_table_size,
)
from hdmap_gym.envs.common import dynamics_of
from hdmap_gym.kinds import as_policy, kind_in, kind_of, load
from hdmap_gym.kinds.offline import storage
from hdmap_gym.scoring.kind import EnvSettings, Kind

_ROWS_AT_ONCE = 16_384  # of a check, whose scratch arrays then stay in the processor's cache


def can_be_logged(kind: Kind[Any]) -> bool:
    """Whether its env is one problem of ages, with one player."""
    offers = kind.facts().offers
    return "ages" in offers and not offers & {"members", "seats"}


class LoggedEnv(Value):
    """The env that a log is from.

    Attributes:
        problem: None where it is withheld, as from a learner in a benchmark.
        states: The traffic states that an observation tells apart.
        flags: The entries of a `Box` observation that follow the ages.
        actions: How many there are; with `per_site`, how many each site has.
    """

    id: str
    problem: Any
    settings: EnvSettings
    sites: Annotated[int, Field(ge=1, le=MAX_CITY_SITES)]
    cap: Annotated[int, Field(ge=1)]
    types: Annotated[int, Field(ge=1, le=MAX_LISTED_TYPES)]
    type_names: tuple[str, ...] | None
    states: Annotated[int, Field(ge=1, le=MAX_STATES)]
    flags: Annotated[int, Field(ge=0, le=MAX_STATES)]
    actions: Annotated[int, Field(ge=2, le=MAX_FLAT_ACTIONS)]
    per_site: bool

    @field_validator("id")
    @classmethod
    def _ours(cls, env_id: str) -> str:
        return storage.checked_id(env_id)

    @field_validator("problem")
    @classmethod
    def _read(cls, given: Any) -> Any:
        if isinstance(given, str):  # a stored log names no other file
            raise InputError(f"must be a table of keys and values, not {brief(given)}")
        return None if given is None else load(given).problem

    @classmethod
    def of(cls, env: gym.Env[Any, Any]) -> Self:
        dynamics, facts = dynamics_of(env), kind_in(env).facts()
        actions = dynamics.action_space()
        if not can_be_logged(kind_in(env)) or env.spec is None:
            raise InputError("env: must be a site's or a city's, as `gym.make` gives it")
        per_site = not isinstance(actions, spaces.Discrete)
        settings = EnvSettings(
            observation=dynamics.observation,
            reward="sampled" if dynamics.sampled else "expected",
            max_age=dynamics.max_age,
            max_episode_steps=env.spec.max_episode_steps or -1,
            action="flat" if "sites" in facts.offers and not per_site else None,
        )
        return cls(
            id=env.spec.id,
            problem=dynamics.problem,
            settings=settings,
            sites=facts.sites,
            cap=min(facts.cap, facts.sites),
            types=facts.types,
            type_names=facts.type_names,
            states=1 if dynamics.hidden else dynamics.states,
            flags=dynamics.flags,
            actions=1 << facts.types if per_site else int(actions.n),
            per_site=per_site,
        )

    @property
    def is_discrete(self) -> bool:
        return self.settings.observation == "discrete"

    @property
    def observation_space(self) -> spaces.Space[Any]:
        oldest = self.settings.max_age
        if self.is_discrete:
            return spaces.Discrete(oldest * self.states)
        bounds = np.array([(1, oldest)] * self.sites + [(0, 1)] * self.flags, np.float32)
        return spaces.Box(bounds[:, 0], bounds[:, 1])

    @property
    def action_space(self) -> spaces.Space[Any]:
        if self.per_site:
            return spaces.MultiDiscrete([self.actions] * self.sites)
        return spaces.Discrete(self.actions)

    def ages_in(self, observations: NDArray[Any]) -> NDArray[Any]:
        """Shape (rows, sites)."""
        if self.is_discrete:
            return np.asarray(observations[:, None] // self.states + 1)
        return observations[:, : self.sites]

    def decoded(self, observations: NDArray[Any]) -> tuple[Ints, Ints]:
        """The ages, and the traffic's state, which is 0 if none is shown."""
        ages = self.ages_in(observations).astype(np.int64)
        if self.states == 1:
            return ages, np.zeros(len(ages), np.int64)
        if self.is_discrete:
            return ages, observations % self.states
        return ages, observations[:, self.sites :].argmax(axis=1)

    def chances(self, policy: Any, ages: Ints, states: Ints) -> Floats:
        """Shape (rows, actions): the chance that a policy takes each action there."""
        if self.per_site:
            raise InputError("data: it has an action for each site; log with action='flat'")
        if self.problem is not None:
            policy = as_policy(policy, self.problem)
        elif isinstance(policy, str | os.PathLike):
            raise InputError("policy: this log withholds its problem, so give a policy, not a name")
        if not hasattr(policy, "chances_in"):
            raise InputError(
                f"policy: must be a policy, not {brief(policy)}; see Policy.from_agent"
            )
        check_table_size("data", len(ages) * self.actions)
        chances: Floats = policy.chances_in(self, ages, states)
        return chances

    def check_size(self, steps: int) -> None:
        if steps > MAX_DATASET_STEPS:
            raise InputError(f"steps: a log has at most {MAX_DATASET_STEPS:,}, not {steps:,}")
        cells = steps * int(np.prod(self.observation_space.shape or ()))
        if cells > MAX_DATASET_CELLS:
            raise InputError(
                f"steps: the observations would have {cells:,} entries; the limit is "
                f"{MAX_DATASET_CELLS:,}"
            )

    def make(self) -> gym.Env[Any, Any] | None:
        if self.problem is None:
            return None
        arguments = kind_of(self.problem, self.settings.observation).env_arguments(self.settings)
        arguments["id"] = self.id
        return gym.make(**arguments)

    def to_dict(self) -> dict[str, Any]:
        problem = None if self.problem is None else self.problem.to_dict()
        return self.model_dump(mode="json", exclude={"problem"}) | {"problem": problem}


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """A log of one env. In step t, `observations[t]` was seen and `actions[t]` was taken.

    Attributes:
        observations: One more than there are steps.
        actions, rewards: One for each step.
        probabilities: The chance with which each action was taken, given its observation; or None
            if that is not known, or if the logger saw more than the log shows.
        env: Give an env like the one that was logged, or a problem for its usual env.
        truncations: For each step, whether a reset followed it. By default none did.
        final_observations: For each reset, the observation that it replaced.
    """

    observations: NDArray[Any]
    actions: Ints
    rewards: Floats
    probabilities: Floats | None = None
    env: Any = field(kw_only=True)
    truncations: Any = field(default=None, kw_only=True)
    final_observations: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name, value in _checked(self).items():
            object.__setattr__(self, name, value)
        _check_ages_follow(self)
        _check_traffic(self)

    def __len__(self) -> int:
        return len(self.rewards)

    def __repr__(self) -> str:
        resets = f", with {len(self.final_observations):,} resets" * bool(self.truncations.any())
        return f"<Dataset of {len(self):,} steps of {self.env.id}{resets}>"

    @property
    def observation_space(self) -> spaces.Space[Any]:
        space: spaces.Space[Any] = self.env.observation_space
        return space

    @property
    def action_space(self) -> spaces.Space[Any]:
        space: spaces.Space[Any] = self.env.action_space
        return space

    @property
    def problem(self) -> Any:
        """The problem that was logged, or None if it is withheld."""
        return self.env.problem

    @property
    def next_observations(self) -> NDArray[Any]:
        """What each step led to, before any reset."""
        following = self.observations[1:].copy()
        following[self.truncations] = self.final_observations
        return following

    def chances(self, policy: Any, observations: Any = None) -> Floats:
        """Shape (rows, actions): how a policy would choose at those observations, or at ours."""
        shown = self.observations
        if observations is not None:
            shown = _in_space("observations", observations, self.observation_space)
        chances: Floats = self.env.chances(policy, *self.env.decoded(shown))
        return chances

    def without_problem(self) -> "Dataset":
        """The same steps, with nothing that gives the problem's figures away."""
        return replace(self, env=self.env.model_copy(update={"problem": None}))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the log as NumPy's .npz."""
        storage.save(self, path, overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "Dataset":
        """Read what `save` wrote. It runs no code."""
        with storage.opened(path) as fields:
            return cls(**fields)

    def to_minari(self, dataset_id: str, **metadata: Any) -> Any:
        """Add the log to Minari's local datasets, and return it as one.

        `metadata`, such as `author`, is as in `minari.create_dataset_from_buffers`.
        """
        return storage.to_minari(self, dataset_id, metadata)

    @classmethod
    def from_minari(cls, dataset: Any) -> "Dataset":
        """From a local Minari dataset of one of our envs, or from its id. Nothing is downloaded."""
        with storage.opened_minari(dataset) as (fields, logged_spaces):
            env = _logged_env(fields.pop("env"))
            if logged_spaces != (env.observation_space, env.action_space):
                raise InputError("a wrapper has changed the env's observations or actions")
            return cls(**fields, env=env)


# Checks on what a dataset is built from.


def _logged_env(given: Any) -> LoggedEnv:
    if isinstance(given, LoggedEnv):
        return given
    if isinstance(given, Mapping) and "settings" in given:
        return LoggedEnv.model_validate(dict(given))
    if not isinstance(given, gym.Env):
        kind = kind_of(load(given, field="env").problem)
        action: Any = "flat" if kind.offers_flat_actions() else None
        given = kind.make_env(EnvSettings(max_episode_steps=-1, action=action))
    return LoggedEnv.of(given)


def _checked(data: Dataset) -> dict[str, Any]:
    env, rewards = _logged_env(data.env), number_array("rewards", data.rewards)
    if rewards.ndim != 1 or not rewards.size:
        raise InputError(f"rewards: must be one for each step, not of shape {rewards.shape}")
    steps, space = len(rewards), env.observation_space
    env.check_size(steps)
    _check_each("rewards", rewards, np.isfinite, "a finite number")
    _check_each("rewards", rewards, lambda part: part <= 0, "0 or less, since it is minus a cost")

    def by_step(name: str) -> NDArray[Any]:
        values = number_array(name, getattr(data, name), truths=True)
        _check_shape(name, values, (steps,))
        return values

    chances = (
        None if data.probabilities is None else by_step("probabilities").astype(float, copy=False)
    )
    if chances is not None:
        _check_each("probabilities", chances, lambda p: (p > 0) & (p <= 1), "above 0 and at most 1")
    resets = np.zeros(steps, bool) if data.truncations is None else by_step("truncations") != 0
    finals = data.final_observations
    if finals is None:
        finals = np.empty((0, *(space.shape or ())))
    return {
        "env": env,
        "observations": _in_space("observations", data.observations, space, steps + 1),
        "actions": _in_space("actions", data.actions, env.action_space, steps),
        "rewards": rewards.astype(float, copy=False),
        "probabilities": chances,
        "truncations": resets,
        "final_observations": _in_space("final_observations", finals, space, int(resets.sum())),
    }


def _check_ages_follow(data: Dataset) -> None:
    """Steps that were shuffled, or joined across a reset, would mislead every method."""
    ages = data.env.ages_in(data.observations)
    after = ages[1:].copy()
    after[data.truncations] = data.env.ages_in(data.final_observations)
    jumps = (after != 1) & (after != np.minimum(ages[:-1] + 1, data.env.settings.max_age))
    if jumps.any():
        raise InputError(
            f"observations: in step {jumps.argmax() // data.env.sites:,} an age neither grows by 1 "
            "nor returns to 1; the steps must be in order"
        )


def _check_traffic(data: Dataset) -> None:
    def shows_one(part: NDArray[Any]) -> Any:
        return part[:, data.env.sites :] @ np.ones(data.env.flags, part.dtype) == 1

    if data.env.states > 1 and not data.env.is_discrete:
        for name in ("observations", "final_observations"):
            _check_each(name, getattr(data, name), shows_one, "in exactly one traffic state")


def _in_space(name: str, given: Any, space: Any, rows: int | None = None) -> NDArray[Any]:
    """So many rows of whole numbers within the space, in its type."""
    values = np.atleast_1d(number_array(name, given, truths=True))
    _check_shape(name, values, (len(values) if rows is None else rows, *space.shape))
    if isinstance(space, spaces.Box):
        low, high = space.low, space.high
    else:
        low, high = space.start, space.start + getattr(space, "n", getattr(space, "nvec", 0)) - 1

    def fits(part: NDArray[Any]) -> Any:
        return (part >= low) & (part <= high) & (part.dtype.kind != "f" or part == np.floor(part))

    _check_each(name, values, fits, f"whole, and within this env's {' '.join(str(space).split())}")
    return values.astype(space.dtype, copy=False)


def _check_shape(name: str, values: NDArray[Any], shape: tuple[int, ...]) -> None:
    if values.shape != shape:
        raise InputError(f"{name}: must have shape {shape}, not {values.shape}")


def _check_each(name: str, values: NDArray[Any], fits: Callable[[Any], Any], wanted: str) -> None:
    for first in range(0, len(values), _ROWS_AT_ONCE):
        valid = fits(values[first : first + _ROWS_AT_ONCE])
        if not valid.all():
            row = first + np.unravel_index(valid.argmin(), valid.shape)[0]
            raise InputError(f"{name}[{row}]: must be {wanted}, not {brief(values[row].tolist())}")
