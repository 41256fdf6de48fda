"""A site on the clock: a `Problem` whose traffic follows the hours of the day, or of the week."""

from typing import Annotated, Any, NoReturn, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.checks import Name, Number, Value
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.units import HOUR
from hdmap_gym.kinds.clock.hours import (
    DAY_HOURS,
    STATE_COUNTS,
    WEEK_HOURS,
    ClockCourse,
    Grouping,
    grouping_of,
    hours_of_slots,
    hours_text,
    shaped,
    state_names,
)
from hdmap_gym.kinds.site.loss import OUTGROWS_UPDATES, loss_of, update_rates
from hdmap_gym.kinds.site.problem import (
    Problem,
    VehicleType,
    entry_of,
)


class ClockVehicle(VehicleType):
    """A vehicle type on the clock. Its `arrival` is the chance at each state's mean traffic.

    Attributes:
        shape: For each hour of the day, or of the week from Monday, its own chance over that of its
            state. None if a state's hours are all alike.
    """

    shape: tuple[Annotated[Number, Field(ge=0)], ...] | None = None

    @field_validator("shape")
    @classmethod
    def _a_day_or_a_week(cls, shape: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if shape is not None and len(shape) not in (DAY_HOURS, WEEK_HOURS):
            raise InputError(f"must have 24 or 168 values, one for each hour, not {len(shape):,}")
        return shape


class Clock(Value):
    """Traffic that follows the real clock.

    Attributes:
        slot_seconds: A slot's length. A slot belongs to the hour in which it starts.
        states: What a policy sees: hours of the day ("07:00") or of the week ("Mon 07:00"), or None
            for nothing. In an hour that is left out, nobody can be recruited.
    """

    slot_seconds: Annotated[Number, Field(gt=0, le=HOUR)]
    states: Annotated[tuple[Name, ...], Field(min_length=1)] | None = None

    @field_validator("states")
    @classmethod
    def _hours(cls, states: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if states and (not grouping_of(states) or len(set(states)) < len(states)):
            raise InputError('must be distinct hours, all like "07:00" or all like "Mon 07:00"')
        return states

    @property
    def by(self) -> Grouping:
        return grouping_of(self.states) or "none"


class ClockProblem(Problem):
    """Whom to pay at a site whose traffic follows the real clock, as `fit` finds it."""

    vehicles: tuple[ClockVehicle, ...]
    traffic: Clock  # type: ignore[assignment]

    @classmethod
    def _is_for(cls, traffic: Any) -> bool:
        return isinstance(traffic, Clock) or entry_of(traffic, "slot_seconds") is not None

    @field_validator("vehicles", mode="before")
    @classmethod
    def _of_either_class(cls, vehicles: Any) -> Any:
        if not isinstance(vehicles, list | tuple):
            return vehicles
        return [dict(one) if isinstance(one, VehicleType) else one for one in vehicles]

    @model_validator(mode="after")
    def _check_hours(self) -> Self:
        if not (self.hourly_arrivals * self.qualities).any():
            raise InputError("vehicles: no type can ever update the map; its shape is 0 throughout")
        return self

    def _check_cost_is_finite(self) -> None:
        growth = loss_of(self.loss).rate
        if growth > 0:
            rates = update_rates(self.hourly_arrivals, self.qualities)
            most = rates[hours_of_slots(self.traffic.slot_seconds, len(rates))].mean()
            if growth >= most:
                raise InputError(f"loss: {OUTGROWS_UPDATES}; the rate must be under {most:.6g}")

    def with_loss(self, loss: Any, slot_seconds: float | None = None) -> Self:
        return super().with_loss(loss, self.slot_seconds)

    @property
    def slot_seconds(self) -> float:
        return self.traffic.slot_seconds

    @property
    def state_count(self) -> int:
        return len(self.traffic.states or ".")

    @property
    def transition(self) -> NoReturn:
        raise InputError(
            "problem: it is a site on the clock, and this needs steady traffic or a Markov chain"
        )

    @property
    def hourly_arrivals(self) -> Floats:
        """Shape (24 or 168, types): the chances in each hour of the day, or of the week."""
        states, listed = self._states_by_hour()
        shapes = [np.resize(one.shape or 1.0, len(states)) for one in self.vehicles]
        return shaped(self.arrivals[states] * listed[:, None], np.column_stack(shapes))

    @property
    def state_of_hour(self) -> Ints:
        """The state in each of those hours. One that is left out shows the state before it."""
        return self._states_by_hour()[0]

    @property
    def hours_kept(self) -> Mask:
        """Which of those hours are not left out."""
        return self._states_by_hour()[1]

    def _states_by_hour(self) -> tuple[Ints, Mask]:
        by = self.traffic.by
        places = {name: place for place, name in enumerate(self.traffic.states or state_names(by))}
        states = np.array([places.get(name, -1) for name in state_names(by)])
        listed = np.flatnonzero(states >= 0)
        shown = states[listed[np.searchsorted(listed, np.arange(len(states)), side="right") - 1]]
        hours = max(DAY_HOURS, STATE_COUNTS[by], *(len(one.shape or ()) for one in self.vehicles))
        return np.resize(shown, hours), np.resize(states >= 0, hours)

    def course(self) -> ClockCourse:
        hours = hours_of_slots(self.slot_seconds, len(self.state_of_hour))
        return ClockCourse(self.hourly_arrivals, hours, self.state_of_hour[hours])

    def remarks(self) -> list[str]:
        listed = self.hours_kept[: STATE_COUNTS[self.traffic.by]]
        if listed.all():
            return []
        when = hours_text(~listed)
        return [f"The traffic {when} is left out, so nobody is recruited then, and the map ages."]


def on_the_clock(problem: Problem, slot_seconds: float) -> ClockProblem | None:
    """The problem with its traffic states taken as hours; None if its traffic is steady."""
    if isinstance(problem, ClockProblem):
        return problem
    if problem.state_names is None:
        return None
    if not grouping_of(problem.state_names):
        raise InputError(
            "problem: this needs traffic states that are hours, named as `fit` names them "
            '("07:00" or "Mon 07:00")'
        )
    clock = Clock(slot_seconds=slot_seconds, states=problem.state_names)
    return ClockProblem.model_validate(dict(problem) | {"traffic": clock})


def ignoring_the_hour(problem: ClockProblem) -> Problem:
    """The steady problem with each type's mean chance of arriving."""
    means = zip(problem.vehicles, problem.hourly_arrivals.mean(axis=0).tolist(), strict=True)
    vehicles = tuple(
        VehicleType(name=one.name, arrival=mean, quality=one.quality, cost=one.cost)
        for one, mean in means
    )
    return Problem(beta=problem.beta, vehicles=vehicles, loss=problem.loss)
