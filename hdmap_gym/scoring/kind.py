"""The seam: all that the package asks of a problem, whatever kind it is.

A kind of problem has two parts. Its `Listing` says how its problems are named, read and played,
and loads with the package. Its `Kind` solves and scores them, and loads when it is first asked.
Nothing outside `kinds/` knows one kind from another.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import (
    Annotated,
    Any,
    ClassVar,
    Generic,
    Literal,
    NamedTuple,
    NoReturn,
    Protocol,
    TypeVar,
)

import gymnasium as gym
from numpy.typing import NDArray
from pydantic import Field, field_validator

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.checks import Value, Whole
from hdmap_gym.base.documents import Fields
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import DEFAULT_MAX_AGE, EPISODE_STEPS, MAX_AGE, TOLERANCE, WORK_LIMIT
from hdmap_gym.envs.common import Played, dynamics_of
from hdmap_gym.scoring.estimate import Slots, estimate
from hdmap_gym.scoring.panels import LearnedByAlgo, Panel
from hdmap_gym.scoring.score import Best, NotExactError, Score, is_policy, score_lines
from hdmap_gym.scoring.stacks import bases_of, within_reach
from hdmap_gym.scoring.table import table_of

P = TypeVar("P")

ROUGH_SLOTS, FINAL_SLOTS = 20_000, 200_000  # of an estimate on a learning curve, and at its end


class Stored(NamedTuple, Generic[P]):
    """What a file holds: a problem and, if `fit` wrote it, a slot's length and its own table."""

    problem: P
    slot_seconds: float | None = None
    fit: Any = None


class Suite(NamedTuple):
    """`problems` maps each to the env settings that the suite fixes for it.

    `guard` is whether the guard applies, and `steps` the budget unless another is given. A suite
    may pose a problem once more under another name, and `again` leads from there to the problem's.
    """

    problems: Mapping[str, Mapping[str, str | None]]
    steps: int
    guard: bool
    again: Mapping[str, str] = {}


class Figure(NamedTuple):
    """A figure that stands beside the one that ranks. It is a share, unless it has a `spec`.

    `about` explains it in a report, and `worst` is what a run that failed counts as.
    """

    label: str
    about: str
    worst: float = math.inf
    spec: str | None = None


class Measure(NamedTuple):
    """What a kind's runs are ranked by. Runs under different measures are never ranked together.

    Attributes:
        name: What a `Score`'s `gap` is called here. The least is best.
        about: What it is, if it is not a policy's distance from the optimum or a bound.
        beside: Other fields of the kind's scores, which results keep and rankings show.
        left_out: What has no meaning here. "training": a course over env steps, with its curves
            and regret. "regret" alone. "thresholds": whether they were found.
        budget: What `steps` counts.
    """

    name: str = "gap"
    about: str = ""
    beside: tuple[tuple[str, Figure], ...] = ()
    left_out: frozenset[str] = frozenset()
    budget: str = "steps"

    @property
    def is_gap(self) -> bool:
        return not self.about

    def figures_of(self, score: Score, sampled_gap: float | None = None) -> dict[str, float]:
        """Those beside the gap. "sampled_gap" is the gap itself, unless a run has another."""
        known = vars(score) | {"sampled_gap": score.gap if sampled_gap is None else sampled_gap}
        return {name: known[name] for name, _ in self.beside}


class Listing(NamedTuple):
    """A kind of problem, as `kinds.KINDS` lists it.

    Attributes:
        noun: What messages call such a problem, as in "a city".
        problem_type: The class of its problems. They are immutable, hashable and picklable, and
            have `to_dict()` and `with_loss(loss, slot_seconds)`.
        kind: Its subclass of `Kind`, as "module:Class".
        observations: Those that select this kind. The first is its default.
        named: Each named problem, as a line about it and a function that makes it.
        read: From a file's fields, or a `to_dict()`, to the problem; None if it is of another kind.
        envs: The module of each env id. "Name-v0" is its `NameEnv` and `NameVectorEnv`.
        argument: The envs' argument that takes the problem.
        suites: The suites that hold only this kind.
        columns: What `hdmap-gym scenarios` shows of a problem, and `key` explains.
        measure: What its runs are ranked by.
        algos: Those that train on it unless others are named.
    """

    noun: str
    problem_type: type
    kind: str
    observations: tuple[str, ...] = ("age",)
    named: Mapping[str, tuple[str, Callable[[], Any]]] = {}
    read: Callable[[Fields], Stored[Any] | None] = lambda fields: None
    envs: Mapping[str, str] = {}
    argument: str = "problem"
    suites: Mapping[str, Suite] = {}
    columns: Callable[[Any], Mapping[str, object]] = lambda problem: {}
    key: str = ""
    measure: Measure = Measure()
    algos: tuple[str, ...] = ("dqn", "ppo")


class EnvSettings(Value):
    """What a run asks of its envs. Each kind of problem turns it into `gym.make`'s arguments.

    The reward is the sampled one by default, since the expected one would give the model away.
    `action="flat"` asks for `Discrete` actions where the env's own are not.
    """

    observation: str = "age"
    reward: Literal["sampled", "expected"] = "sampled"
    max_age: Annotated[Whole, Field(ge=2, le=MAX_AGE)] = DEFAULT_MAX_AGE
    max_episode_steps: Whole = EPISODE_STEPS
    action: Literal["flat"] | None = None

    @field_validator("observation", "reward", "action", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.strip().lower() if isinstance(value, str) else value

    @field_validator("max_episode_steps")
    @classmethod
    def _check_length(cls, steps: int) -> int:
        if steps < 1 and steps != -1:
            raise InputError(f"must be 1 or more, or -1 for no limit, not {steps}")
        return steps

    def to_dict(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True)


class Facts(NamedTuple):
    """What a learner may know of its problem. `Task` explains each."""

    offers: frozenset[str] = frozenset()
    beta: Any = None
    loss: Any = None
    types: int = 1
    states: int = 1
    sites: int = 1
    cap: int = 1
    type_names: tuple[str, ...] | None = None
    state_names: tuple[str, ...] | None = None
    observation: str | None = None  # if the problem fixes it
    ages: int | None = None  # if not one for each site
    figures: Mapping[int, tuple[float, float]] = {}
    slow_to_score: bool = False


class SolveOptions(NamedTuple):
    """The arguments of `hg.solve` that follow the problem."""

    method: str = "renewal"
    discount: float | None = None
    max_age: int | None = None
    tolerance: float = TOLERANCE
    work_limit: int = WORK_LIMIT


class Reference(Value):
    """Where `Best.cost` came from, and the second solver that confirmed it, if any.

    `note` ends the sentence "The optimum is from ...", or "The bound is from ...".
    """

    method: str
    checked_against: str | None
    cost_bounds: tuple[float, float]
    note: str


class Gap(NamedTuple):
    """A gap. One that is not exact is an estimate, which may have a standard error."""

    value: float
    std_error: float | None = None
    exact: bool = True


class Values(Protocol):
    """One policy's values as costs. Each lists so many ages, where a problem has no last one."""

    def relative(self, ages: int, /) -> Floats: ...

    def actions(self, ages: int, /) -> Floats: ...

    def advantages(self, ages: int, /) -> Floats: ...


@dataclass(frozen=True)
class Kind(ABC, Generic[P]):
    """One problem, as learners meet it. What a subclass leaves out is refused in one line.

    A policy is whatever the kind can score with no env. It has `save(path, overwrite=)`, and its
    class has `load(path)`. `kind_of` reuses instances, so they may cache.
    """

    problem: P

    listing: ClassVar[Listing]
    comparisons: ClassVar[Mapping[str, Callable[[Any], Any]]] = {}  # each made from the problem
    has_guard: ClassVar[bool] = False

    @property
    @abstractmethod
    def policy_type(self) -> Any: ...

    def refuse(self, field: str) -> NoReturn:
        raise InputError(f"{field}: is not for {self.listing.noun}")

    # Solving.

    @classmethod
    def solve(cls, problem: P, *options: Any) -> Any:
        """What `hg.solve` returns, given the fields of `SolveOptions`."""
        kind = cls(problem)
        for name, given, usual in zip(SolveOptions._fields, options, SolveOptions(), strict=False):
            if (given.strip().casefold() if isinstance(given, str) else given) != usual:
                kind.refuse(name)
        return kind.solution()

    def solution(self) -> Any:
        """It has `to_dict()`, and a `policy`. If that is None, its `explanation` says why."""
        self.refuse("solve")

    def optimal(self) -> Any:
        """The policy that the name "optimal" stands for."""
        solution = self.solution()
        if solution.policy is None:
            instead = self.for_scale()[0]
            raise InputError(
                f"policy: try {instead!r} in place of 'optimal'. {solution.explanation}"
            )
        return solution.policy

    @abstractmethod
    def best(self) -> Best: ...

    @abstractmethod
    def reference(self) -> Reference: ...

    def comparison(self, name: str) -> Any:
        """A comparison policy, or else an agent for this kind's bare env."""
        return self.comparisons[name](self.problem)

    def for_scale(self) -> list[str]:
        """The comparison policies that `train` shows beside its learners."""
        return list(self.comparisons)[:1]

    def discounted(self, gamma: float) -> Any:
        """The best policy under a learner's discount, or None if it is not known."""
        return None

    # Ground truth. A discount of 1 is none.

    def values(self, policy: Any, discount: float) -> Values:
        """Those of a policy, or with None those of the best one under that discount."""
        raise InputError(f"problem: exact values are not known for {self.listing.noun}")

    def time_shares(self, policy: Any, ages: int) -> Floats:
        """The share of its time that a policy spends in each state, as `values` lists them."""
        self.refuse("stationary_distribution")

    def arrays(self, max_age: int | None, sparse: bool) -> tuple[list[Any], Floats]:
        """Each action's sparse transitions, and the rewards. `sparse` is for a check on size."""
        self.refuse("to_arrays")

    def has_values(self) -> bool:
        """Whether a critic of what the envs show can be held against `values`."""
        return False

    def ages_met(self, policy: Any, max_age: int) -> int:
        """How many ages to list, from an env's `max_age` up, to cover where a policy goes."""
        return max_age

    # Training.

    def facts(self) -> Facts:
        return Facts()

    def dataset(self, steps: int, seed: int, settings: EnvSettings) -> Any:
        """If its facts offer "dataset": the log that a learner gets in place of envs."""
        return None

    def targets(self) -> list[Any] | None:
        """If they offer "targets": the policies whose costs a learner is asked for."""
        return None

    def check_learnable(self, settings: EnvSettings) -> None:
        """Raise an `InputError` if no learner could be trained or scored under these settings."""

    @abstractmethod
    def env_arguments(self, settings: EnvSettings) -> dict[str, Any]:
        """The arguments of `gym.make` and `gym.make_vec`, with `id` among them."""

    def make_env(self, settings: EnvSettings | None = None) -> gym.Env[Any, Any]:
        settings = settings or EnvSettings(observation=self.listing.observations[0])
        return gym.make(**self.env_arguments(settings))

    def offers_flat_actions(self) -> bool:
        """Whether `action="flat"` changes the env, and is within the limit."""
        return False

    @abstractmethod
    def advantage(self, played: Played) -> Any:
        """What a slot cost beyond `best`, in the long run: a number, or one for each copy.

        Its sum is a run's regret, and its mean an estimate.
        """

    # From an agent to a policy.

    def checked(self, policy: Any) -> Any:
        """The policy, or an `InputError` if it is not one for this problem."""
        if not isinstance(policy, self.policy_type):
            if is_policy(policy):
                raise InputError(
                    f"policy: it is a {type(policy).__name__}, which is not for {self.listing.noun}"
                )
            raise InputError(
                f"policy: must be a policy, a name or a path, not {brief(policy)}; see "
                "Policy.from_table and Policy.from_agent, or `estimate` for an agent with memory"
            )
        return policy

    def accepted(self, given: Any) -> Any:
        """What `evaluate` makes of an object: a policy or, in some kinds, an agent to simulate."""
        return self.checked(given)

    def tabulate(self, agent: Any, env: Any, deterministic: bool = True) -> Any:
        """`Policy.from_agent`: the agent as a policy, or a `NotExactError`."""
        return self.policy_from(*table_of(agent, env, deterministic))

    @abstractmethod
    def policy_from(self, table: NDArray[Any], dynamics: Any) -> Any:
        """The policy with that action, or those chances, at each of the env's positions."""

    def policy_or_none(self, agent: Any, env: Any, deterministic: bool = True) -> Any:
        """A policy as it is, and an agent as a policy; None if it has memory or noise."""
        if is_policy(agent):
            return self.checked(agent)
        if env is None:
            raise InputError("env: record needs the env that the agent acts in")
        try:
            return self.checked(self.tabulate(agent, env, deterministic))
        except NotExactError:
            return None

    def policy_of(self, agent: Any, env: Any, deterministic: bool = True) -> Any:
        """The same, if a run can keep it. Otherwise `estimate` scores the agent."""
        return self.policy_or_none(agent, env, deterministic)

    def guarded(self, policy: Any, oldest_age: int) -> Any:
        """With `has_guard`: the policy up to that age, and a safe one after it."""
        return policy

    # Scoring.

    @abstractmethod
    def score(self, policy: Any, seed: int = 0, slots: int | None = None) -> Score:
        """A policy's score. `seed` and `slots` are for kinds that have to simulate."""

    def gap(self, policy: Any, seed: int) -> Gap:
        """The gap alone, for a learning curve, where that comes cheaper."""
        score = self.score(policy, seed)
        return Gap(score.gap, score.std_error, score.exact)

    def overdue(self, policy: Any, age: int) -> float:
        """The exact share of time for which the map is older than that age."""
        self.refuse("overdue_after")

    def check_env(self, env: Any, settings: EnvSettings | None = None) -> None:
        """Refuse an env that is not the run's. With `settings`, its reward must be theirs too."""
        for dynamics in map(dynamics_of, bases_of(within_reach(env))):
            if dynamics.problem != self.problem:
                raise InputError("env: its problem is not the run's")
            if dynamics.observation not in self.listing.observations:
                raise InputError(
                    f"env: its observation is not the run's, but {dynamics.observation!r}"
                )
            reward = "sampled" if dynamics.sampled else "expected"
            if settings and reward != settings.reward:
                raise InputError(
                    f"env: its reward is {reward!r}, but the run's is {settings.reward!r}; give "
                    "both the same `reward`"
                )

    def estimate(self, agent: Any, env: Any, seed: int, final: bool) -> Score:
        """The score of an agent that has no policy: rough for a learning curve, unless `final`."""
        return self.simulate(agent, env, FINAL_SLOTS if final else ROUGH_SLOTS, seed)

    def simulate(self, agent: Any, env: Any, slots: int | None, seed: int) -> Score:
        """The same over so many slots, or else over as many as a final score takes."""
        return estimate(self, agent, env, FINAL_SLOTS if slots is None else slots, seed)[0]

    def payment(self, played: Played) -> Any:
        """The money that each of some slots is expected to pay, for an estimate's mean."""
        return 0.0

    def patience(self) -> float:
        """An age that no sensible policy reaches, so that a wait that long may never end."""
        return math.inf

    def finite_moments(self, slots: Slots) -> float:
        """How many of the advantage's moments are finite, if the agent goes on as it did here."""
        return math.inf

    def stalled_cost(self, payment: float) -> float:
        """The cost of a slot once the age has run away."""
        return math.inf

    def act(self, policy: Any, dynamics: Any, ages: Any, states: Any, rng: Any) -> Any:
        """A policy's action in each of some copies of an env, whose wrappers may then change it."""
        self.refuse("estimate")

    def details(self, score: Score) -> dict[str, Any]:
        """Whatever else of a final score the panels need, as JSON's types."""
        return {}

    # Keeping and showing.

    def save_policy(self, policy: Any, path: Path) -> None:
        """Write the policy, over any file that is there."""
        policy.save(path, overwrite=True)

    def load_policy(self, path: Path) -> Any:
        """A run's policy, or None if it could not be kept."""
        return self.checked(self.policy_type.load(path))

    def about(self) -> list[str]:
        """What a report says of the problem, above its ranking."""
        best = self.best()
        if best.against == "optimum":
            return [f"The optimum costs {best.cost:.6g} a slot."]
        return [
            "The optimum is not known here. Gaps are to a lower bound: no policy costs less than "
            f"{best.cost:.6g} a slot."
        ]

    def switches(self, policy: Any) -> Any:
        """The policy in a few numbers for JSON, if it has such a form."""
        return None

    def in_words(self, policy: Any, slot_seconds: float | None = None) -> list[str]:
        """The policy in a few short lines."""
        return []

    def solution_lines(self, solution: Any, slot_seconds: float | None) -> list[str]:
        """What `hdmap-gym solve` prints."""
        cost = f"average cost   {self.best().cost:.10g}"
        return [*self.in_words(solution.policy, slot_seconds), "", cost]

    def score_lines(
        self, score: Score, slot_seconds: float | None, overdue_after: int | None
    ) -> list[str]:
        """What `hdmap-gym evaluate` prints of a score."""
        return score_lines(score, slot_seconds, overdue_after)

    def panels(self, runs: LearnedByAlgo) -> list[Panel]:
        """The report's pictures of what was learned. The learning curves are not among them."""
        return []

    @classmethod
    def panels_across(cls, runs: Mapping[P, LearnedByAlgo]) -> list[Panel]:
        """Its pictures of all the problems of this kind that are ranked together."""
        return []

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.problem,)  # without what it has cached

    def __deepcopy__(self, memo: Any) -> "Kind[P]":
        return self
