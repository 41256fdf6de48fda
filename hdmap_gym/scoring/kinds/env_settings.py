"""The arguments of the envs in a training run."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from hdmap_gym.base.checks import Value, Whole
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.limits import DEFAULT_MAX_AGE, EPISODE_STEPS, MAX_AGE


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
