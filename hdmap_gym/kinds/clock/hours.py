"""The hours of the day and of the week: their names, and the one in which each slot starts.

A week starts on Monday at 00:00, and some slot is taken to start just then.
"""

from collections.abc import Collection
from fractions import Fraction
from typing import Literal, get_args

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.limits import MAX_CLOCK_SLOTS
from hdmap_gym.base.units import HOUR

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
DAY_HOURS, WEEK_HOURS = 24, 168

Grouping = Literal["none", "hour", "weekhour"]  # what a policy may depend on, beside the age
GROUPINGS = get_args(Grouping)
STATE_COUNTS = {"none": 1, "hour": DAY_HOURS, "weekhour": WEEK_HOURS}


def state_names(by: str) -> list[str]:
    hours = [f"{hour:02}:00" for hour in range(DAY_HOURS)]
    if by == "weekhour":
        return [f"{day} {hour}" for day in WEEKDAYS for hour in hours]
    return hours if by == "hour" else ["always"]


def grouping_of(states: Collection[str] | None) -> Grouping | None:
    """Whether there are no states, or all are hours of the day, or of the week; else None."""
    if not states:
        return "none"
    if set(states) <= set(state_names("hour")):
        return "hour"
    return "weekhour" if set(states) <= set(state_names("weekhour")) else None


def hours_text(hours: Mask) -> str:
    """Some hours in words, such as "from 19:00 to 07:00", or "in 30 hours of the week"."""
    if len(hours) > DAY_HOURS:
        return f"in {hours.sum()} hours of the week"
    firsts, ends = (np.flatnonzero(a & ~np.roll(a, 1)).tolist() for a in (hours, ~hours))
    spans = [(first, min(ends, key=lambda end: (end - first) % 24)) for first in firsts]
    return " and ".join(f"from {first:02}:00 to {end:02}:00" for first, end in spans) or "all day"


def mean_by(by: Grouping, hourly: Floats) -> Floats:
    """Rates by state, from those by the hour of a day or of a week. Types are the last axis."""
    states = STATE_COUNTS[by]
    hourly = hourly[..., np.arange(max(states, hourly.shape[-2])) % hourly.shape[-2], :]
    return np.asarray(
        hourly.reshape(*hourly.shape[:-2], -1, states, hourly.shape[-1]).mean(axis=-3)
    )


def shaped(arrivals: Floats, shapes: Floats) -> Floats:
    """Each hour's chances, from those by state and the hours' factors. Types are the last axis."""
    return np.minimum(
        arrivals[..., np.arange(shapes.shape[-2]) % arrivals.shape[-2], :] * shapes, 1
    )


def shapes_of(hourly: Floats, arrivals: Floats) -> Floats | None:
    """The way back. They are a day's if all days are alike, and None if all are 1."""
    hours = np.arange(max(hourly.shape[-2], arrivals.shape[-2]))
    hourly, means = (part[..., hours % part.shape[-2], :] for part in (hourly, arrivals))
    shapes = np.divide(hourly, means, out=np.ones_like(hourly), where=means > 0)
    np.round(shapes, 10, out=shapes)  # so that the order in which rows were added does not show
    if (shapes == 1).all():
        return None
    days = shapes.reshape(*shapes.shape[:-2], -1, DAY_HOURS, shapes.shape[-1])
    alike = arrivals.shape[-2] < WEEK_HOURS and (days == days[..., :1, :, :]).all()
    return days[..., 0, :, :] if alike else shapes


def hours_of_slots(slot_seconds: float, hours: int) -> Ints:
    """The hour of each slot, out of so many, until a slot starts with the first of them again."""
    slot = Fraction(f"{slot_seconds:.12g}")
    period = (hours * HOUR / slot).numerator
    if period > MAX_CLOCK_SLOTS:
        raise InputError(
            f"slots of {slot_seconds:g} s repeat on the clock only after {period:,}, and the limit "
            f"is {MAX_CLOCK_SLOTS:,}; fit again with a whole number of seconds"
        )
    return np.arange(period) * slot.numerator // (slot.denominator * HOUR) % hours


class ClockCourse:
    """How an env's traffic goes on the clock. Its true state is the slot, which it never shows.

    `SiteDynamics` says what each member is for.
    """

    def __init__(self, arrivals: Floats, hours: Ints, shown: Ints) -> None:
        self.arrivals, self.rows, self.shown = (
            arrivals,
            hours.astype(np.uint8),
            shown.astype(np.uint8),
        )

    def starts(self, rng: np.random.Generator, count: int) -> Ints:
        return rng.integers(len(self.rows), size=count)

    def path(self, rng: np.random.Generator, state: int, slots: int) -> list[int]:
        return list((np.arange(state, state + slots + 1) % len(self.rows)).tolist())

    def moved(self, states: Ints, draws: Floats) -> Ints:
        return (states + 1) % len(self.rows)
