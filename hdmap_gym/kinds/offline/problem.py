"""A log as a benchmark poses it: which problem is logged, and under which policy.

It is a recipe, and holds no steps. A run makes them from its seed.
"""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from hdmap_gym.base.checks import Probability, Value, Whole
from hdmap_gym.base.documents import Fields, Format
from hdmap_gym.base.errors import InputError
from hdmap_gym.scoring.kind import Stored

LOG_FORMAT = Format()

Rule = tuple[tuple[Whole, Whole], ...]  # pairs of (first age, action), which each site follows


class Log(Value):
    """A log from which a policy is to be learned.

    Attributes:
        logged: A site or a small city, or its name.
        logger: The policy that acts: a rule, "optimal", or a comparison policy's name.
        epsilon: The share of its actions that are drawn at random instead.
        hidden: Whether the log leaves out the traffic's state, which the logger still sees.
    """

    logged: Any
    logger: str | Rule
    epsilon: Probability = 0.0
    hidden: bool = False

    @field_validator("logged")
    @classmethod
    def _load(cls, source: Any) -> Any:
        return _loaded(source).problem

    @model_validator(mode="after")
    def _has_an_env(self) -> Self:
        if isinstance(self.logged, Log):
            raise InputError("logged: must be a problem with an env, not another log")
        return self

    @property
    def observation(self) -> Literal["age", "hidden"]:
        return "hidden" if self.hidden else "age"

    @property
    def logged_name(self) -> str:
        return str(_loaded(self.logged).name)

    def with_loss(self, loss: Any, slot_seconds: float | None = None) -> Self:
        return self.model_copy(update={"logged": self.logged.with_loss(loss, slot_seconds)})

    def to_dict(self) -> dict[str, Any]:
        return {"logged": self.logged.to_dict()} | self.model_dump(mode="json", exclude={"logged"})


class LogWithTargets(Log):
    """A log from which the costs of some `targets` are to be estimated."""

    targets: Annotated[tuple[Rule, ...], Field(min_length=2, max_length=1_000)]


def _loaded(source: Any) -> Any:
    from hdmap_gym.kinds import load  # not above, since the list of kinds imports this module

    return load(source, field="logged")


def read_log(stored: Fields) -> Stored[Log] | None:
    """A file's log, or None if it holds something else."""
    keys = {key.strip().casefold() for key in stored}
    if not keys & {"logged", "logger"}:
        return None
    record = LogWithTargets if "targets" in keys else Log
    return Stored(record.model_validate(LOG_FORMAT.migrated(stored)))
