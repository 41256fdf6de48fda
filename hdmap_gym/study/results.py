"""What a run is asked to do, what it gave, and the two files that store them."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field, field_validator

from hdmap_gym.base.checks import Name, Value
from hdmap_gym.base.documents import Fields, Format, document
from hdmap_gym.base.errors import InputError, brief, explain
from hdmap_gym.base.files import Changes, PathLike, to_json
from hdmap_gym.kinds import comparison_names, kind_of, listings_of, load
from hdmap_gym.scoring.kind import EnvSettings, Kind, Reference
from hdmap_gym.scoring.panels import Learned
from hdmap_gym.scoring.score import Against

RESULT, POLICY = "result.json", "policy.json"
MAX_SEED = 2**32 - 1  # NumPy's global generator, which SB3 seeds, takes no more

AGENT_CODE, RECORDER = "agent", "recorder"  # keys of `RunResult.versions`

# Settings that `dqn` and `ppo` had until version 2, and that change Stable-Baselines3's update.
_ONLY_POOLED = {
    *("pooled_replay", "pooled_advantages", "pooled_lambda", "tied_advantages"),
    *("rare_ages", "barrier", "patience"),
}


def _with_recorders_marked(stored: Fields) -> Fields:
    """The recorder of release 1.0 left no mark, but its runs have names of their own."""
    algo, versions = stored["algo"], stored.get("versions", {})
    known = ":" in algo or algo in ("dqn", "ppo", "diffq", "psrl", *comparison_names())
    if known or versions.get("hdmap_gym") != "1.0.0":
        return stored
    return stored | {"versions": versions | {RECORDER: "1.0.0"}}


def with_present_names(stored: Fields) -> Fields:
    """A run or an arm of version 2, under the names that its learner and its preset have now."""
    name, settings = (
        stored["algo"].removeprefix("stable_baselines3:").lower(),
        stored.get("settings"),
    )
    pooled = name in ("dqn", "ppo") and not _ONLY_POOLED.isdisjoint(settings or ())
    if pooled and RECORDER not in stored.get("versions", {}):
        stored = stored | {"algo": f"pooled-{name}", "preset": stored.get("preset") or "stock"}
    return stored | {"preset": "tuned"} if stored.get("preset") == "tuned-v0" else stored


def _spelled_out(stored: Fields) -> Fields:
    """Version 3 states what a reader of version 2 had to work out."""

    def with_finite_error(scored: Fields) -> Fields:
        return scored | {"std_error": None} if scored.get("std_error") == "inf" else scored

    fields = with_present_names(with_finite_error(stored)) | {
        "curve": [
            with_finite_error(point) | {"exact": point.get("std_error") is None}
            for point in stored.get("curve", ())
        ],
    }
    if stored["algo"] in ("diffq", "psrl") and RECORDER not in stored.get("versions", {}):
        fields["episode_steps"] = stored.get("episode_steps") or -1  # they never reset
    return fields


RESULT_FORMAT = Format(_with_recorders_marked, _spelled_out)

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
    guard: bool = False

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
    """One point of a learning curve. Regret is cumulative, and None where it was not counted.

    The critic's figures are those of `scoring/critic.py`, if the learner gave one.
    """

    steps: Annotated[int, Field(ge=0)]
    gap: _Gap
    regret: _Amount | None = None
    std_error: _Amount | None = None  # an estimate may have none
    exact: bool = True
    critic_error: _Amount | None = None
    critic_bias: float | None = None


class RunResult(RunSpec):
    """A run's `result.json`. The fields of `Score` are those of the last policy recorded.

    A run that failed, or stopped before its first record, has no score.

    Attributes:
        status: How it ended. An "untrained" run came to its end without updating its network.
        error: Why it failed, or is not applicable.
        unranked: Why it has earned no rank, if so, as the end of a sentence that begins "it".
        episode_steps: The length of its episodes, or -1, where the learner did not keep to `env`'s.
        logs: The curves of `Task.log`, as pairs of (env steps, value). NaN is stored as None.
        figures: What stands beside `gap` in this kind of problem's rankings.
        details: What the kind of problem keeps for its pictures.
        versions: Of Python and the libraries; also of a user's agent, as a digest of its code.
        reads: The digest of each local file that it read, or None if they were not watched.
    """

    guard: bool = True  # what a result that does not state it was scored under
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
    against: Against = "optimum"
    lower_bound: _Amount | None = None
    unranked: str | None = None
    episode_steps: int | None = None
    logs: dict[str, tuple[tuple[int, float | None], ...]] = Field(default_factory=dict)
    figures: dict[str, float] = Field(default_factory=dict)
    details: dict[str, Any] = Field(default_factory=dict)
    reads: dict[str, str | None] | None = None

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
        return RECORDER in self.versions

    @property
    def episode_length(self) -> int:
        """The length of its episodes; -1 if it ran on without resets."""
        return self.episode_steps or self.env.max_episode_steps

    def to_dict(self) -> dict[str, Any]:
        fields: Fields = self.model_dump() | {
            "problem": self.problem.to_dict(),
            "env": self.env.to_dict(),
        }
        return RESULT_FORMAT.stamped(fields)

    @classmethod
    def load(cls, folder: PathLike) -> "RunResult":
        with document(Path(folder, RESULT), RESULT_FORMAT, "json") as data:
            result = cls.model_validate(data)
            kind_of(result.problem, result.env.observation)  # a refusal here names the file
            if result.gap is None and result.finished:
                raise InputError("gap: is missing from a finished run")
        return result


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
        with Changes() as changes:
            self.write(Path(folder), changes)

    def write(self, folder: Path, changes: Changes) -> None:
        """The policy and then the result, so that a folder with a result is whole."""
        if self.result.gap is not None:
            changes.remove(folder / POLICY)  # an earlier record's, if this one has none to keep
        if self.policy is not None:
            self.result.kind.save_policy(self.policy, changes.draft(folder / POLICY))
        changes.write(folder / RESULT, to_json(self.result.to_dict()))

    @classmethod
    def load(cls, folder: PathLike) -> "Run":
        result, path = RunResult.load(folder), Path(folder, POLICY)
        if result.gap is None or not (result.exact or path.exists()):
            return cls(result, None)
        return cls(result, result.kind.load_policy(path))

    @classmethod
    def failed(cls, spec: RunSpec, error: str) -> "Run":
        return cls(RunResult(**dict(spec), status="failed", error=error), None)


def cause_of(error: BaseException) -> str:
    """An error as a result's `error` states it: its class, and its message on one line."""
    kind = InputError if isinstance(error, InputError) else type(error)
    return f"{kind.__name__}: {explain(error)}"
