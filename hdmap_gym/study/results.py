"""What a run is asked to do, what it gave, and the two files that store them."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field, field_validator

from hdmap_gym.base.checks import Name, Value
from hdmap_gym.base.documents import Fields, Format, document
from hdmap_gym.base.errors import InputError, brief, explain
from hdmap_gym.base.files import PathLike, to_json, write_file
from hdmap_gym.kinds import comparison_names, kind_of, listings_of, load
from hdmap_gym.scoring.kind import EnvSettings, Kind, Reference
from hdmap_gym.scoring.panels import Learned

RESULT, POLICY = "result.json", "policy.json"
MAX_SEED = 2**32 - 1  # NumPy's global generator, which SB3 seeds, takes no more

AGENT_CODE, RECORDER = "agent", "recorder"  # keys of `RunResult.versions`

_RELEASED_LEARNERS = ("dqn", "ppo", "diffq", "psrl")
_NEVER_RESET = ("diffq", "psrl")


RESULT_FORMAT = Format(dict)  # every run of version 1 has the defaults of the later fields

Status = Literal["done", "untrained", "interrupted", "failed", "not applicable"]
FINISHED = ("done", "untrained")
_Gap = Annotated[float, Field(gt=-math.inf)]  # an estimate may fall below 0
_Amount = Annotated[float, Field(ge=0)]  # "inf" passes, and NaN does not


class RunSpec(Value):
    """Everything that decides a run's result. `steps` is the budget.

    `label` is what reports call the algorithm, and `guard` whether the guard applies where the
    kind of problem has one.
    """

    algo: Name
    problem_name: Name
    problem: Any
    seed: Annotated[int, Field(ge=0, le=MAX_SEED)]
    steps: Annotated[int, Field(ge=0)]
    preset: str | None = None
    settings: dict[str, Any] = Field(default_factory=dict)
    env: EnvSettings = EnvSettings()
    label: Name | None = None
    guard: bool = True

    @field_validator("problem", mode="before")
    @classmethod
    def _of_any_kind(cls, problem: Any) -> Any:
        if not isinstance(problem, dict) and not listings_of(problem):
            raise InputError(f"must be a table of keys and values, not {brief(problem)}")
        return load(problem).problem

    @property
    def kind(self) -> Kind[Any]:
        return kind_of(self.problem, self.env.observation)

    @property
    def guarded(self) -> bool:
        return self.guard and self.kind.has_guard


class Point(Value):
    """One point of a learning curve. Regret is cumulative, and None where it was not counted."""

    steps: Annotated[int, Field(ge=0)]
    gap: _Gap
    regret: _Amount | None = None
    std_error: _Amount | None = None  # of a gap that is estimated


class RunResult(RunSpec):
    """A run's `result.json`. The fields of `Score` are those of the last policy recorded.

    A run that failed, or stopped before its first record, has no score.

    Attributes:
        status: How it ended. An "untrained" run came to its end without updating its network.
        error: Why it failed, or is not applicable.
        unranked: Why it has earned no rank, if so, as the end of a sentence that begins "it".
        episode_steps: The length of its episodes, or -1, where the learner did not keep to `env`'s.
        logs: The curves of `Task.log`, as pairs of (env steps, value). NaN is stored as None.
        details: What the kind of problem keeps for its pictures.
        versions: Of Python and the libraries; also of a user's agent, as a digest of its code.
    """

    status: Status
    error: str | None = None
    traceback: str | None = None
    gap: _Gap | None = None
    average_cost: _Gap | None = None
    optimal_cost: _Amount | None = None
    agreement: _Amount | None = None
    thresholds_found: bool | None = None
    stall_probability: _Amount | None = None
    mean_age: _Amount | None = None
    mean_payment: _Amount | None = None
    episode_cost: _Amount | None = None
    episode_gap: float | None = None
    explanation: str | None = None
    unguarded_gap: _Gap | None = None
    sampled_gap: _Gap | None = None
    sampled_cost: _Amount | None = None
    switches: Any = None
    oldest_age: int | None = None
    steps_taken: int = 0
    regret: _Amount | None = None
    seconds: float = 0.0
    scoring_seconds: float = 0.0
    reference: Reference | None = None
    versions: dict[str, str] = Field(default_factory=dict)
    curve: tuple[Point, ...] = ()
    exact: bool = True
    std_error: _Amount | None = None
    against: Literal["optimum", "bound"] = "optimum"
    lower_bound: _Amount | None = None
    unranked: str | None = None
    episode_steps: int | None = None
    logs: dict[str, tuple[tuple[int, float | None], ...]] = Field(default_factory=dict)
    details: dict[str, Any] = Field(default_factory=dict)

    @property
    def finished(self) -> bool:
        """Whether the learner came to its end, so that the run has a final score."""
        return self.status in FINISHED

    @property
    def final_gap(self) -> float:
        """The gap that ranks it: a run that did not finish counts as the worst."""
        return self.gap if self.finished and self.gap is not None else math.inf

    @property
    def guard_from(self) -> int | None:
        """The first age at which the guard chose, and not the agent."""
        applied = self.guarded and self.exact and self.oldest_age is not None
        return (self.oldest_age or 0) + 1 if applied else None

    @property
    def rescued(self) -> bool:
        """Whether its gap is finite only thanks to the guard."""
        return self.unguarded_gap == math.inf and self.final_gap < math.inf

    @property
    def self_reported(self) -> bool:
        """Whether a `Recorder` wrote it, so that nobody counted its steps."""
        if self.versions.get("hdmap_gym") != "1.0.0":
            return RECORDER in self.versions
        # The recorder of that version leaves no mark, but its runs have names of their own.
        known = ":" in self.algo or self.algo in (*_RELEASED_LEARNERS, *comparison_names())
        return RECORDER in self.versions or not known

    @property
    def episode_length(self) -> int:
        """The length of its episodes; -1 if it ran on without resets."""
        if self.episode_steps is None and self.algo in _NEVER_RESET and not self.self_reported:
            return -1
        return self.episode_steps or self.env.max_episode_steps

    def to_dict(self) -> dict[str, Any]:
        fields: Fields = self.model_dump() | {
            "problem": self.problem.to_dict(),
            "env": self.env.to_dict(),
        }
        for point in fields["curve"]:
            if point["std_error"] is None:
                del point["std_error"]
        return RESULT_FORMAT.stamped(fields)


class Run(NamedTuple):
    """A result, and the policy that it scores. An agent that was estimated has none."""

    result: RunResult
    policy: Any

    @property
    def learned(self) -> Learned:
        result = self.result
        policy = self.policy if result.finished else None
        return Learned(policy, result.final_gap, result.guard_from, result.details)

    def save(self, folder: PathLike) -> None:
        """Write the policy and then the result, so that a folder with a result is whole."""
        if self.policy is not None:
            self.result.kind.save_policy(self.policy, Path(folder, POLICY))
        elif self.result.gap is not None:
            Path(folder, POLICY).unlink(missing_ok=True)  # of an earlier record
        write_file(Path(folder, RESULT), to_json(self.result.to_dict()), overwrite=True)

    @classmethod
    def load(cls, folder: PathLike) -> "Run":
        with document(Path(folder, RESULT), RESULT_FORMAT, "json") as data:
            result = RunResult.model_validate(data)
            kind = result.kind
            if result.gap is None and result.finished:
                raise InputError("gap: is missing from a finished run")
        path = Path(folder, POLICY)
        if result.gap is None or not (result.exact or path.exists()):
            return cls(result, None)
        return cls(result, kind.load_policy(path))

    @classmethod
    def failed(cls, spec: RunSpec, error: str) -> "Run":
        return cls(RunResult(**dict(spec), status="failed", error=error), None)


def cause_of(error: BaseException) -> str:
    """An error as a result's `error` states it: its class, and its message on one line."""
    kind = InputError if isinstance(error, InputError) else type(error)
    return f"{kind.__name__}: {explain(error)}"
