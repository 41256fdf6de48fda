"""The file in which a `PosteriorSampler` keeps its state."""

from typing import Annotated, Any

from pydantic import Field

from hdmap_gym.base.checks import Name, Number, Value
from hdmap_gym.base.formats import Format, Revision
from hdmap_gym.core.loss import SQUARE

SAMPLER_FORMAT = Format(Revision(needed_by=lambda fields: "loss" in fields))
_Counts = list[list[Annotated[Number, Field(ge=0)]]]


class SavedSampler(Value):
    """The tables are those of `PosteriorSampler.__init__`."""

    beta: Number
    types: list[Name]
    states: list[Name] | None
    steps: Annotated[int, Field(ge=0)]
    next_plan: int
    pending: tuple[int, int] | None
    last_state: int | None
    plan: dict[str, Any]
    generator: dict[str, Annotated[int, Field(ge=0, lt=2**128)]]
    recruited: _Counts
    arrived: _Counts
    qualified: _Counts
    moves: _Counts
    together: _Counts
    paid: _Counts
    loss: Any = SQUARE
