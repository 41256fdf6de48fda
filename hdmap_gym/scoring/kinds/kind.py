"""`Kind`: all that runs, rankings and reports ask of a problem, whatever kind it is."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Generic, Literal, NamedTuple, TypeVar

import gymnasium as gym

from hdmap_gym.base.checks import Value
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.files import PathLike
from hdmap_gym.core.city_policy import CityPolicy
from hdmap_gym.core.policy import Policy
from hdmap_gym.envs.dynamics import dynamics_of
from hdmap_gym.envs.layers import bases_of
from hdmap_gym.envs.stacks import within_reach
from hdmap_gym.scoring.estimate import estimate
from hdmap_gym.scoring.kinds.env_settings import EnvSettings
from hdmap_gym.scoring.kinds.panels import LearnedByAlgo, Panel
from hdmap_gym.scoring.refusals import NotExactError
from hdmap_gym.scoring.score import Score

P = TypeVar("P")

ROUGH_SLOTS, FINAL_SLOTS = 20_000, 200_000  # of an estimate on a learning curve, and at its end


class Facts(NamedTuple):
    """What a learner may know of its problem. `Task` explains each."""

    beta: Any
    loss: Any
    types: int
    states: int = 1
    sites: int = 1
    cap: int = 1
    type_names: tuple[str, ...] | None = None
    state_names: tuple[str, ...] | None = None


class Best(NamedTuple):
    """What gaps are measured from: the optimum with its policy, or a lower bound with none."""

    cost: float
    against: Literal["optimum", "bound"]
    policy: Any = None


class Reference(Value):
    """Where `Best.cost` came from, and the second solver that confirmed it, if any.

    `note` ends the sentence "The optimum is from ...", or "The bound is from ...".
    """

    method: str
    checked_against: str | None
    cost_bounds: tuple[float, float]
    note: str


class Gap(NamedTuple):
    """A gap, with its standard error if it is an estimate."""

    value: float
    std_error: float | None = None


@dataclass(frozen=True)
class Kind(ABC, Generic[P]):
    """One problem, as learners meet it. Each kind is a subclass, listed in `registry.KINDS`.

    A problem is immutable, hashable and picklable, and has a `to_dict()`. A policy is whatever the
    kind can score with no env and keep in a file. `kind_of` reuses instances, so they may cache.
    """

    problem: P

    problem_type: ClassVar[type]
    observations: ClassVar[tuple[str, ...]] = ("age",)  # those that select this kind
    comparisons: ClassVar[tuple[str, ...]] = ()  # the names of its comparison policies
    has_guard: ClassVar[bool] = False

    # Reading. Kinds that share a `problem_type` leave these to one of them.

    @classmethod
    def named_problems(cls) -> Mapping[str, P]:
        return {}

    @classmethod
    def read(cls, path: PathLike) -> P | None:
        """The problem in a file, or None if the file holds another kind."""
        return None

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> P | None:
        """The problem whose `to_dict()` this is, or None if it is of another kind."""
        return None

    @abstractmethod
    def with_loss(self, loss: Any) -> P:
        """The problem under another loss of age."""

    # Training.

    @abstractmethod
    def facts(self) -> Facts: ...

    @abstractmethod
    def check_learnable(self, settings: EnvSettings) -> None:
        """Raise an `InputError` if no learner could be trained or scored under these settings."""

    @abstractmethod
    def env_arguments(self, settings: EnvSettings) -> dict[str, Any]:
        """The arguments of `gym.make` and `gym.make_vec`, with `id` among them."""

    def make_env(self, settings: EnvSettings) -> gym.Env[Any, Any]:
        return gym.make(**self.env_arguments(settings))

    def offers_flat_actions(self) -> bool:
        """Whether `action="flat"` changes the env, and is within the limit."""
        return False

    @abstractmethod
    def position(self, env: Any) -> Any:
        """What `regret` must know of an unwrapped env or vector env, taken just before a step."""

    def ages(self, env: Any) -> int | bytes | None:
        """An unwrapped env's ages, in a form that is quick to compare; None if it has none."""
        return None

    @abstractmethod
    def regret(self, position: Any, action: Any, info: Mapping[str, Any]) -> Any:
        """The advantage of the step that gave `info`: a number, or one for each copy."""

    # Scoring.

    @abstractmethod
    def best(self) -> Best: ...

    @abstractmethod
    def reference(self) -> Reference: ...

    @abstractmethod
    def comparison(self, name: str) -> Any:
        """A comparison policy, or else an agent for this kind's bare env."""

    def for_scale(self) -> list[str]:
        """The comparison policies that `train` shows beside its learners."""
        return list(self.comparisons[:1])

    def discounted(self, gamma: float) -> Any:
        """The best policy under a learner's discount, or None if it is not known."""
        return None

    @abstractmethod
    def policy_of(self, agent: Any, env: Any, deterministic: bool = True) -> Any:
        """The agent as a policy, or None if only `estimate` can score it. `env` may be None."""

    def guarded(self, policy: Any, oldest_age: int) -> Any:
        """With `has_guard`: the policy up to that age, and a safe one after it."""
        return policy

    @abstractmethod
    def score(self, policy: Any, seed: int) -> Score:
        """A run's final score. `seed` is for kinds that have to simulate."""

    def evaluate(self, policy: Any, slots: int | None, seed: int) -> Score:
        """What `hg.evaluate` returns. `slots` is the length of any simulation, if it was given."""
        return self.score(self.policy_of(policy, None), seed)

    def overdue(self, policy: Any, age: int) -> float:
        """The exact share of time for which the map is older than that age."""
        raise InputError("overdue_after: is for a single site")

    def gap(self, policy: Any, seed: int) -> Gap:
        """The gap alone, for a learning curve, where that comes cheaper."""
        score = self.score(policy, seed)
        return Gap(score.gap, score.std_error)

    def check_env(self, env: Any) -> None:
        """Refuse an env of another problem, since an estimate made in it would be of that one."""
        for dynamics in map(dynamics_of, bases_of(within_reach(_required(env)))):
            if dynamics.problem != self.problem:
                raise InputError("env: its problem is not the run's")
            if dynamics.hidden != ("hidden" in self.observations):
                raise InputError("env: its observation is not the run's; only one hides traffic")

    def estimate(self, agent: Any, env: Any, seed: int, final: bool) -> Score:
        """The score of an agent that has no policy: rough for a learning curve, unless `final`."""
        return estimate(agent, env, FINAL_SLOTS if final else ROUGH_SLOTS, seed)

    def details(self, score: Score) -> dict[str, Any]:
        """Whatever else of a final score the panels need, as JSON's types."""
        return {}

    # Keeping and showing.

    @abstractmethod
    def save_policy(self, policy: Any, path: Path) -> None:
        """Write the policy, over any file that is there."""

    @abstractmethod
    def load_policy(self, path: Path) -> Any: ...

    def switches(self, policy: Any) -> Any:
        """The policy in a few numbers for `result.json`, if it has such a form."""
        return None

    def in_words(self, policy: Any, guard_from: int | None = None) -> list[str]:
        """A few short lines. Those ages that are the guard's choice are marked."""
        return []

    def panels(self, runs: LearnedByAlgo) -> list[Panel]:
        """The report's pictures of what was learned. The learning curves are not among them."""
        return []

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.problem,)  # without what it has cached

    def __deepcopy__(self, memo: Any) -> "Kind[P]":
        return self


def policy_or_none(agent: Any, env: Any, deterministic: bool) -> Any:
    """A policy as it is, and an agent as a policy; None if it has memory or noise."""
    if isinstance(agent, Policy | CityPolicy):
        return agent
    try:
        return Policy.from_agent(agent, _required(env), deterministic=deterministic)
    except NotExactError:
        return None


def _required(env: Any) -> Any:
    if env is None:
        raise InputError("env: record needs the env that the agent acts in")
    return env
