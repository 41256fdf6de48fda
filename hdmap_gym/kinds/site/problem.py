"""A recruiting problem: the vehicle types, the weight on freshness, and the traffic."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, TypeAdapter, field_validator, model_validator

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.checks import Name, Number, Probability, Value
from hdmap_gym.base.documents import Fields, Format, write_document
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.files import PathLike
from hdmap_gym.base.limits import MAX_STATES, MAX_TYPES, MIN_BETA
from hdmap_gym.base.markov import closed_classes, dies_out
from hdmap_gym.base.units import HOUR
from hdmap_gym.kinds.site.loss import (
    OUTGROWS_UPDATES,
    SQUARE,
    LossLike,
    LossSpec,
    checked_loss,
    loss_of,
    spelled_loss,
    update_rates,
)
from hdmap_gym.scoring.kind import Stored

FIT_KEY = "fit"  # a file's table on how the problem was fitted, which is no part of the problem
SYMBOLS = {"p": "arrival", "r": "quality", "c": "cost"}  # the paper's letters for the fields

_ONE_ARRIVAL: TypeAdapter[float] = TypeAdapter(Probability)
_ARRIVAL_BY_STATE = TypeAdapter(tuple[Probability, ...])
_ROW_SUM_TOLERANCE = 1e-6


class VehicleType(Value):
    """One kind of vehicle.

    Attributes:
        name: What policies and plots call it.
        arrival: The chance that one passes in a slot; with changing traffic, one per state.
        quality: The chance that its data is good enough to update the map.
        cost: What it is paid when it passes and is recruited, whatever its data is like.
    """

    name: Name
    arrival: float | tuple[float, ...]
    quality: Probability
    cost: Annotated[Number, Field(ge=0)]

    @field_validator("arrival", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        # Chosen here because a plain union would report a fault once for each of its members.
        if isinstance(value, np.ndarray):
            value = value.tolist()
        many = isinstance(value, list | tuple)
        return (_ARRIVAL_BY_STATE if many else _ONE_ARRIVAL).validate_python(value)


class Traffic(Value):
    """A Markov chain of traffic states: `transition[s][t]` is the chance that t follows s."""

    states: tuple[Name, ...]
    transition: tuple[tuple[Probability, ...], ...]

    @model_validator(mode="before")
    @classmethod
    def _refuse_large_chain(cls, data: Any) -> Any:
        states = data.get("states") if isinstance(data, dict) else None
        if isinstance(states, list | tuple):
            _check_count("states", len(states), MAX_STATES)
        return data

    @model_validator(mode="after")
    def _check_chain(self) -> Self:
        count = len(self.states)
        _check_count("states", count, MAX_STATES)
        _check_unique("states", self.states)
        if len(self.transition) != count or any(len(row) != count for row in self.transition):
            raise InputError(f"transition: must have {count} rows of {count} values, one per state")
        for state, row in zip(self.states, self.transition, strict=True):
            if abs(sum(row) - 1) > _ROW_SUM_TOLERANCE:
                raise InputError(f"transition: the row of {state!r} sums to {sum(row):.9g}, not 1")
        trapped = closed_classes(np.array(self.transition) > 0)[0]
        if len(trapped) < count:
            outside = np.setdiff1d(np.arange(count), trapped)[0]
            raise InputError(
                f"transition: the chain splits into separate classes ({self.states[trapped[0]]!r} "
                f"never leads to {self.states[outside]!r}), so there is no one long-run traffic"
            )
        return self


class Problem(Value):
    """Whom to pay, slot by slot, for the least long-run average of money and staleness.

    Attributes:
        beta: The weight on the loss; money has weight 1 - beta.
        vehicles: The types. Bit i of an action recruits `vehicles[i]`.
        traffic: The chain that sets each slot's arrival chances, or None for steady traffic. A
            `Clock` in its place makes this a `ClockProblem`.
        loss: What a stale map costs at each age: "square", "linear", "power:K", "deadline:D",
            "change:C", "exponential:C", or a list for ages 1, 2, ... that never falls.
    """

    beta: Number
    vehicles: tuple[VehicleType, ...]
    traffic: Traffic | None = None
    loss: LossSpec = SQUARE

    def __new__(cls, /, **fields: Any) -> Self:
        return super().__new__(cls._class_for(fields))

    @classmethod
    def model_validate(cls, obj: Any, **options: Any) -> Self:
        return super(Problem, cls._class_for(obj)).model_validate(obj, **options)

    @classmethod
    def _class_for(cls, fields: Any) -> type[Self]:
        """As `Path` gives a class for its system, this gives a subclass whose traffic it is."""
        traffic = entry_of(fields, "traffic")
        meant = (one for one in cls.__subclasses__() if one._is_for(traffic))
        return cls if traffic is None else next(meant, cls)

    @classmethod
    def _is_for(cls, traffic: Any) -> bool:
        return False

    @field_validator("loss", mode="before")
    @classmethod
    def _check_loss(cls, loss: Any) -> LossSpec:
        return checked_loss(loss)

    @field_validator("beta")
    @classmethod
    def _check_beta(cls, beta: float) -> float:
        if not MIN_BETA <= beta <= 1:
            raise InputError(f"must be from {MIN_BETA:g} to 1, not {beta:g}")
        return beta

    @model_validator(mode="after")
    def _check_fleet(self) -> Self:
        _check_count("vehicles", len(self.vehicles), MAX_TYPES)
        _check_unique("vehicles", self.names)
        for index, vehicle in enumerate(self.vehicles):
            if not isinstance(vehicle.arrival, tuple):
                continue
            if self.traffic is None:
                raise InputError(f"vehicles[{index}].arrival: a list needs `traffic` with states")
            if len(vehicle.arrival) != self.state_count:
                raise InputError(
                    f"vehicles[{index}].arrival: has {len(vehicle.arrival)} values for "
                    f"{self.state_count} traffic states"
                )
        arrivals = self.arrivals
        if not (arrivals * self.qualities).any():
            raise InputError(
                "vehicles: no type can ever update the map; one needs both arrival and quality "
                "above 0"
            )
        with np.errstate(over="ignore"):
            if np.isinf(arrivals @ self.costs).any():
                raise InputError("vehicles: the costs are so large that their sum overflows")
        self._check_cost_is_finite()
        return self

    def _check_cost_is_finite(self) -> None:
        growth = loss_of(self.loss).rate
        if growth <= 0:
            return
        rates = update_rates(self.arrivals, self.qualities)
        if growth < rates.min():
            return
        if self.traffic is None:
            raise InputError(f"loss: {OUTGROWS_UPDATES}; the rate must be under {rates[0]:.6g}")
        if growth >= rates.max() or not dies_out(np.exp(growth - rates)[:, None] * self.transition):
            raise InputError(f"loss: {OUTGROWS_UPDATES}; lower the rate")

    def with_loss(self, loss: LossLike | None, slot_seconds: float | None = None) -> Self:
        """This problem under another loss, if one is given. "deadline:1d" needs `slot_seconds`."""
        if loss is None:
            return self
        return self.model_copy(update={"loss": spelled_loss(loss, slot_seconds)})

    @property
    def names(self) -> tuple[str, ...]:
        return tuple([vehicle.name for vehicle in self.vehicles])

    @property
    def state_names(self) -> tuple[str, ...] | None:
        return self.traffic.states if self.traffic else None

    @property
    def state_count(self) -> int:
        return len(self.traffic.states) if self.traffic else 1

    @property
    def action_count(self) -> int:
        return 1 << len(self.vehicles)

    @property
    def arrivals(self) -> Floats:
        """Shape (states, types). Steady traffic is one state."""
        table = np.empty((self.state_count, len(self.vehicles)))
        for index, vehicle in enumerate(self.vehicles):
            table[:, index] = vehicle.arrival
        return table

    @property
    def qualities(self) -> Floats:
        return np.array([vehicle.quality for vehicle in self.vehicles])

    @property
    def costs(self) -> Floats:
        return np.array([vehicle.cost for vehicle in self.vehicles])

    @property
    def transition(self) -> Floats:
        """Shape (states, states), with rows scaled to sum to 1."""
        matrix = np.array(self.traffic.transition if self.traffic else [[1.0]])
        scaled: Floats = matrix / matrix.sum(axis=1, keepdims=True)
        return scaled

    def course(self) -> Any:
        """How an env's traffic goes, if not by `transition`. `SiteDynamics` has the terms."""
        return None

    def remarks(self) -> list[str]:
        """What a command should say of the problem beside its figures."""
        return []

    def to_dict(self) -> dict[str, Any]:
        """The fields as a file holds them; `Problem(**fields)` is the way back."""
        return self.model_dump(mode="json", exclude_defaults=True)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the problem as TOML, YAML or JSON, by the file's ending."""
        write_document(path, PROBLEM_FORMAT, self.to_dict(), overwrite=overwrite)


ProblemLike = Problem | PathLike


def entry_of(table: Any, key: str) -> Any:
    """What a file's table has under that key, in any letter case; else None."""
    pairs = table.items() if isinstance(table, dict) else ()
    return next((value for name, value in pairs if str(name).strip().casefold() == key), None)


def _slot_seconds_of(table: Any) -> float | None:
    with suppress(TypeError, ValueError, OverflowError):
        seconds = float(entry_of(table, "slot_seconds"))
        return seconds if 0 < seconds < math.inf else None
    return None


def _fitted_hours_as_clock(fields: Fields) -> Fields:
    """`fit` wrote the hours as a chain that leaves each after an hour on average.

    That stood for the clock. A chain that has been changed since is the user's own, and stays.
    """
    traffic, seconds = entry_of(fields, "traffic"), _slot_seconds_of(entry_of(fields, FIT_KEY))
    with suppress(TypeError, ValueError, OverflowError):
        states, given = (
            entry_of(traffic, "states"),
            np.array(entry_of(traffic, "transition"), float),
        )
        if seconds and given.shape == (len(states), len(states)) and len(traffic) == 2:
            stay, leave = np.eye(len(states)), seconds / HOUR
            written = stay * (1 - leave) + np.roll(stay, 1, axis=1) * leave
            hours = all(re.fullmatch(r"(\w{3} )?\d\d:00", str(state).strip()) for state in states)
            if hours and np.allclose(given, written, rtol=1e-5, atol=0):
                clock = {"slot_seconds": seconds, "states": states}
                return {key: clock if value is traffic else value for key, value in fields.items()}
    return fields


PROBLEM_FORMAT = Format(dict, _fitted_hours_as_clock)  # version 2 added `loss`, and 3 the clock


def read_problem(stored: Fields) -> Stored[Problem]:
    """A file's problem, with its table on fitting if it has one."""
    fields = PROBLEM_FORMAT.migrated(stored)
    fit = entry_of(fields, FIT_KEY)
    fitted, seconds = _slot_seconds_of(fit), _slot_seconds_of(entry_of(fields, "traffic"))
    if fitted and seconds and fitted != seconds:
        raise InputError("traffic.slot_seconds: is not what the counts were fitted for; fit again")
    seconds = seconds or fitted
    own = {
        key: spelled_loss(value, seconds) if key.strip().casefold() == "loss" else value
        for key, value in fields.items()
        if key.strip().casefold() != FIT_KEY
    }
    return Stored(Problem.model_validate(own), seconds, fit)


def _check_count(field: str, count: int, most: int) -> None:
    if not 1 <= count <= most:
        raise InputError(f"{field}: must have from 1 to {most:,} entries, not {count:,}")


def _check_unique(field: str, names: Iterable[str]) -> None:
    name, uses = Counter(names).most_common(1)[0]
    if uses > 1:
        raise InputError(f"{field}: duplicate name {brief(name)}")
