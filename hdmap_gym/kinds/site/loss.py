"""What a stale map costs at each age: the paper's square, or any other loss that never falls.

Every loss has one form. Its ages fall into a few runs, and in run r

    loss(d) = weights[r] . x(d),    x(d + 1) = step @ x(d).

The basis x(d) is [1, d, ..., d^k], or [1, |exp(rate d) - 1|] where `rate` is not 0. No entry of x,
`step` or `weights` is negative, so sums over any number of ages need no subtraction. Of a run's
weights, only the first and the last may be above 0.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hdmap_gym.base.arrays import Floats, Ints, rows_in_force
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.base.units import age_in_slots

LossSpec = str | tuple[float, ...]  # as `Problem.loss` and files have it
LossLike = str | Sequence[float] | Floats  # as users may give it

SQUARE = "square"
OUTGROWS_UPDATES = (
    "the loss grows faster than even everybody can update the map, so every policy's cost is "
    "infinite"
)
_POWERS = {"linear": 1, SQUARE: 2, "power:3": 3, "power:4": 4}
_CHOICES = "square, linear, power:K, deadline:AGE, change:RATE, exponential:RATE or a list"


class Loss(NamedTuple):
    """A loss as arrays, which compiled loops can take. Run r holds from age `starts[r]`."""

    starts: Ints
    weights: Floats
    step: Floats
    rate: float

    def __call__(self, ages: ArrayLike) -> Floats:
        """The loss at each of the ages."""
        runs = rows_in_force(self.starts, ages)
        base, scale = self.weights[runs, 0], self.weights[runs, -1]
        if self.rate:
            return np.asarray(base + scale * self.basis(ages)[..., 1])
        power = len(self.step) - 1
        return np.asarray(base + scale * np.asarray(ages, float) ** power if power else base)

    def basis(self, ages: ArrayLike) -> Floats:
        """x(d), along a last axis."""
        ages = np.asarray(ages, float)
        if not self.rate:
            return np.asarray(ages[..., None] ** np.arange(len(self.step)))
        with np.errstate(over="ignore"):
            return np.stack([np.ones_like(ages), np.abs(np.expm1(self.rate * ages))], axis=-1)

    @property
    def limit(self) -> float:
        """The loss of a map that is never updated again; inf unless the loss is bounded."""
        bounded = self.rate < 0 or not self.weights[-1, 1:].any()
        return float(self.weights[-1].sum()) if bounded else math.inf

    def plus_deadline(self, age: int, weight: float) -> "Loss":
        """This loss, and `weight` more from that age on."""
        starts = np.union1d(self.starts, [age])
        weights = self.weights[rows_in_force(self.starts, starts)]
        weights[starts >= age, 0] += weight
        return self._replace(starts=starts, weights=weights)


def checked_loss(given: Any, slot_seconds: float | None = None) -> LossSpec:
    """A loss in its one spelling. With a slot's length, a deadline may be a duration."""
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if isinstance(given, str) and ":" not in given and any(mark in given for mark in ",["):
        given = given.strip(" []").split(",")
    if isinstance(given, list | tuple):
        return _checked_list(given)
    name, _, value = (part.strip() for part in str(given).casefold().partition(":"))
    if name in _POWERS and not value:
        return name
    if name == "power":
        for spelling, power in _POWERS.items():
            if _number(value) == power:
                return spelling
        raise InputError(f"a power must be 1, 2, 3 or 4, not {brief(value)}")
    if name == "deadline":
        return f"deadline:{age_in_slots('deadline', value, slot_seconds)}"
    if name in ("change", "exponential"):
        if not 0 < _number(value) <= 700:  # exp overflows soon after
            raise InputError(f"{name} needs a rate above 0, as in {name}:0.01, not {brief(value)}")
        return f"{name}:{_number(value)!r}"
    raise InputError(f"must be {_CHOICES}, not {brief(given)}")


def spelled_loss(given: Any, slot_seconds: float | None = None) -> LossSpec:
    """`checked_loss` with "loss: " before its errors, which pydantic adds for a record's field."""
    try:
        return checked_loss(given, slot_seconds)
    except InputError as error:
        raise InputError(f"loss: {error}") from None


@lru_cache(maxsize=256)
def loss_of(spec: LossSpec) -> Loss:
    """The arrays of a loss that `checked_loss` has spelled. They are shared: do not change them."""
    if not isinstance(spec, str):
        starts = np.flatnonzero(np.diff(spec, prepend=-1.0)) + 1
        return Loss(starts, np.array(spec, float)[starts - 1, None], np.ones((1, 1)), 0.0)
    from_the_first = np.ones(1, np.int64)
    if spec in _POWERS:
        powers = range(_POWERS[spec] + 1)
        pascal = np.array([[math.comb(row, column) for column in powers] for row in powers], float)
        return Loss(from_the_first, np.eye(len(powers))[-1:].copy(), pascal, 0.0)
    name, _, value = spec.partition(":")
    if name == "deadline":
        return loss_of((0.0,)).plus_deadline(int(value), 1.0)
    rate = float(value) if name == "exponential" else -float(value)
    step = np.array([[1, 0], [abs(math.expm1(rate)), math.exp(rate)]])
    return Loss(from_the_first, np.array([[0.0, 1.0]]), step, rate)


def update_rates(arrivals: Floats, qualities: Floats) -> Floats:
    """-log(fail) of everybody, for each row: the rate that an exponential loss must stay under."""
    with np.errstate(divide="ignore"):
        return np.asarray(-np.log1p(-arrivals * qualities).sum(axis=-1))


def _checked_list(given: list[Any] | tuple[Any, ...]) -> tuple[float, ...]:
    if not 1 <= len(given) <= MAX_AGE:
        raise InputError(f"a list must have from 1 to {MAX_AGE:,} entries, not {len(given):,}")
    values = tuple(map(_number, given))
    for age, value in enumerate(values, start=1):
        if not 0 <= value < math.inf:
            raise InputError(
                f"must be a finite number, 0 or more, but at age {age} is {brief(given[age - 1])}"
            )
        if age > 1 and value < values[age - 2]:
            raise InputError(
                f"must never fall, but goes from {values[age - 2]:g} to {value:g} at age {age}"
            )
    return values


def _number(value: Any) -> float:
    """NaN for anything that is no number."""
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def loss_text(loss: LossSpec, most: int = 8) -> str:
    """A loss as `--loss` takes it, but with a long list cut short."""
    if isinstance(loss, str):
        return loss
    entries = [f"{value:g}" for value in loss[:most]]
    if len(loss) > most:
        entries[-2:] = ["...", f"{loss[-1]:g} from age {len(loss):,}"]
    return f"[{', '.join(entries)}]"


def loss_lines(loss: LossSpec) -> list[str]:
    """What a command prints of the loss: nothing, if it is the usual one."""
    return [] if loss == SQUARE else [f"loss           {loss_text(loss)}"]
