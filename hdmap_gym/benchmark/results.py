"""What a run is asked to do, what it gave, and the folder that holds both."""

from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field

from hdmap_gym.base.checks import Name, Value
from hdmap_gym.base.documents import document
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.files import PathLike, to_json, write_file
from hdmap_gym.base.formats import Format
from hdmap_gym.core.policy import Policy
from hdmap_gym.core.problem import Problem
from hdmap_gym.learners.task import EnvSettings

RESULT, POLICY = "result.json", "policy.json"
RESULT_FORMAT = Format()
MAX_SEED = 2**32 - 1  # NumPy's global generator, which SB3 seeds, takes no more

Status = Literal["done", "interrupted", "failed"]
_Amount = Annotated[float, Field(ge=0)]  # "inf" passes, and NaN does not


class RunSpec(Value):
    """Everything that decides a run's result. `steps` is the budget."""

    algo: Name
    problem_name: Name
    problem: Problem
    seed: Annotated[int, Field(ge=0, le=MAX_SEED)]
    steps: Annotated[int, Field(ge=0)]
    preset: str | None = None
    settings: dict[str, Any] = Field(default_factory=dict)
    env: EnvSettings = EnvSettings()


class Point(Value):
    """One point of a learning curve. Regret is cumulative, and None where it was not counted."""

    steps: Annotated[int, Field(ge=0)]
    gap: _Amount
    regret: _Amount | None = None


class Reference(Value):
    """Where the optimum came from, and the second solver that confirmed it, if any."""

    method: str
    checked_against: str | None
    cost_bounds: tuple[float, float]
    note: str


class RunResult(RunSpec):
    """A run's `result.json`. The fields of `Score` are those of the last policy recorded.

    A run that failed, or stopped before its first record, has no score.
    """

    status: Status
    error: str | None = None
    traceback: str | None = None
    gap: _Amount | None = None
    average_cost: _Amount | None = None
    optimal_cost: _Amount | None = None
    agreement: _Amount | None = None
    thresholds_found: bool | None = None
    stall_probability: _Amount | None = None
    mean_age: _Amount | None = None
    mean_payment: _Amount | None = None
    episode_cost: _Amount | None = None
    episode_gap: float | None = None
    explanation: str | None = None
    unguarded_gap: _Amount | None = None
    sampled_gap: _Amount | None = None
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

    def to_dict(self) -> dict[str, Any]:
        fields = self.model_dump() | {"problem": self.problem.to_dict()}
        return RESULT_FORMAT.stamped(fields)


class Run(NamedTuple):
    result: RunResult
    policy: Policy | None

    def save(self, folder: PathLike) -> None:
        """The result goes last, so a folder that has one is whole."""
        if self.policy is not None:
            self.policy.save(Path(folder, POLICY), overwrite=True)
        write_file(Path(folder, RESULT), to_json(self.result.to_dict()), overwrite=True)

    @classmethod
    def load(cls, folder: PathLike) -> "Run":
        with document(Path(folder, RESULT), RESULT_FORMAT, "json") as data:
            result = RunResult.model_validate(data)
        if result.gap is None:
            if result.status == "done":
                raise InputError(f"{Path(folder, RESULT)}: gap: is missing from a finished run")
            return cls(result, None)
        return cls(result, Policy.load(Path(folder, POLICY)).named_for(result.problem))

    @classmethod
    def failed(cls, spec: RunSpec, error: str) -> "Run":
        return cls(RunResult(**dict(spec), status="failed", error=error), None)
