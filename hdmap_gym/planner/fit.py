"""The `fit` table of a problem's file, which says how the problem was fitted."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.checks import Number, Value, one_of
from hdmap_gym.base.documents import write_document
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.markov import stationary
from hdmap_gym.base.units import DAY, HOUR, duration_text
from hdmap_gym.kinds import load
from hdmap_gym.kinds.site.loss import SQUARE, LossSpec
from hdmap_gym.kinds.site.problem import FIT_KEY, PROBLEM_FORMAT, Problem, Traffic, VehicleType
from hdmap_gym.planner.counts.cells import listed
from hdmap_gym.planner.counts.observed import ObservedTraffic, grouping_of, hours_text, state_names
from hdmap_gym.planner.counts.options import Grouping, TypeSource, TypeSpec


class FitRecord(Value):
    """What `replay` needs to read another file in the same way."""

    slot_seconds: Annotated[Number, Field(gt=0)]
    by: Grouping
    types: tuple[TypeSource, ...]


def save_fit(path: Path, problem: Problem, record: FitRecord, overwrite: bool) -> None:
    fields = {**problem.to_dict(), FIT_KEY: record.model_dump(mode="json", exclude_none=True)}
    write_document(path, PROBLEM_FORMAT, fields, overwrite=overwrite)


def load_fit(source: str) -> tuple[Problem, FitRecord | None]:
    """A problem, and how it was fitted if its file says so."""
    loaded = load(source, Problem)
    try:
        return loaded.problem, None if loaded.fit is None else FitRecord.model_validate(loaded.fit)
    except InputError as error:
        raise InputError(f"{source}: fit.{error}") from None


def replay_settings(
    problem: Problem, record: FitRecord | None, types: Sequence[TypeSource], slot: float | None
) -> tuple[list[TypeSource], float]:
    """Each type's source and the slot's length: those given, else those that `fit` kept."""
    if record and slot not in (None, record.slot_seconds):
        length = duration_text(record.slot_seconds)
        raise InputError(f"--slot: the problem was fitted for slots of {length}; fit it again")
    slot = record.slot_seconds if record else slot
    if slot is None:
        raise InputError("--slot: is needed, as is --type, since `fit` did not make this problem")
    sources = {source.name: source for source in record.types} if record else {}
    sources |= {one_of("--type", source.name, problem.names): source for source in types}
    if lacking := [name for name in problem.names if name not in sources]:
        raise InputError(f"--type: is needed for {listed(lacking)}")
    return [sources[name] for name in problem.names], slot


# The hourly shape of a fitted counter, lent to traffic that was not counted hour by hour.


def load_profile(source: str, types: list[str], notes: list[str]) -> Floats:
    """Shape (24, types), with a mean of 1: each hour's rate over the day's.

    A type takes the shape of the counter's type of the same name, or else of all its traffic.
    """
    problem, record = load_fit(source)
    states = problem.state_names or ()
    if not states or not grouping_of(states):
        raise InputError(f"--profile: {source} is not by the hour; fit a counter with --by hour")
    hours = np.array([int(state[-5:-3]) for state in states])
    uses = np.bincount(hours, minlength=24)
    if not uses.all():
        raise InputError(
            f"--profile: {source} has no traffic {hours_text(uses == 0)}; it needs a counter that "
            "ran all day"
        )
    if problem.arrivals.max() > 1 - 1e-9:
        raise InputError(
            f"--profile: {source} has arrival chances of 1, which hide how many vehicles came; fit "
            "it again with a shorter slot or smaller shares"
        )
    shares = {one.name: one.share for one in record.types} if record else {}
    vehicles = -np.log1p(-problem.arrivals) / [shares.get(name, 1) for name in problem.names]
    rates = np.column_stack([np.bincount(hours, column) / uses for column in vehicles.T])
    own = {
        name.casefold(): one for name, one in zip(problem.names, rates.T, strict=True) if one.any()
    }
    for name in types:
        if name.casefold() not in own and len(problem.names) > 1:
            notes.append(f"The profile has no {name}, which takes the shape of all its traffic.")
    shapes = np.column_stack([own.get(name.casefold(), rates.sum(axis=1)) for name in types])
    return np.asarray(shapes / shapes.mean(axis=0))


def shaped(rates: Floats, seconds: Floats, profile: Floats) -> Floats:
    """The profile, scaled to give as many vehicles as came in the `seconds` observed by hour."""
    expected = (profile * seconds).sum(axis=0)
    if not expected.all():
        raise InputError("--profile: has no traffic in the hours in which this site was counted")
    return np.asarray(profile * np.nansum(rates * seconds, axis=0) / expected)


# From observed traffic to each traffic state's arrival chances, and to a problem.

UNOBSERVED = ("skip", "zero", "mean")


class FitSettings(NamedTuple):
    """What to make of the traffic.

    Attributes:
        by: None leaves it to the file: daily flows are steady, and all else is by the hour.
        profile: Shape (24, types), from `load_profile`.
        many_sites: Whether the result is for a plan, which needs all hours of the day.
    """

    types: tuple[TypeSpec, ...]
    slot: float
    by: Grouping | None = None
    unobserved: str | None = None
    profile: Floats | None = None
    many_sites: bool = False

    def grouping(self, daily: bool) -> Grouping:
        """What the traffic states are, given whether the file has flows for whole days."""
        by = self.by or ("none" if daily and self.profile is None else "hour")
        if by != "none" and self.slot > HOUR:
            fix = "use --by none" if self.profile is None else "--profile needs shorter ones"
            raise InputError(
                f"--slot: slots of {duration_text(self.slot)} cannot tell hours apart; {fix}"
            )
        if by != "none" and daily and self.profile is None:
            raise InputError(
                f"--by {by}: flows for whole days cannot tell hours apart; leave out --by for "
                "steady traffic, or lend them a counter's hours with --profile"
            )
        return by

    def chances(self, rates: Floats) -> Floats:
        """Arrival chances from vehicles per second, with the types along the last axis."""
        return arrival_chance(rates * self.slot * [spec.share for spec in self.types])


class StateRates(NamedTuple):
    """Vehicles per second, of shape (states, types), and what the user should know of them."""

    by: Grouping
    states: list[str]
    rates: Floats
    notes: list[str]


def arrival_chance(per_slot: Floats) -> Floats:
    """The chance of at least one vehicle, where they come at random at that mean rate."""
    return -np.expm1(-per_slot)


def state_rates(traffic: ObservedTraffic, settings: FitSettings) -> StateRates:
    """Each state's rate is its vehicles over its observed time."""
    by, overall = settings.grouping(traffic.daily), traffic.rates("none")[0]
    for spec, rate in zip(settings.types, overall[0], strict=True):
        if np.isnan(rate):
            raise InputError(f"--type {spec.name}: has no count in any row")
    hourly, seconds = traffic.rates("hour")
    unseen, coarse = np.isnan(hourly).any(axis=1), (traffic.interval or 0) > HOUR
    if settings.profile is not None:
        lent = shaped(hourly, seconds, settings.profile)
        rates = lent if coarse else np.where(np.isnan(hourly), lent, hourly)
        notes = (
            [] if coarse else ["The hours that were counted keep their own rates, not --profile's."]
        )
        return StateRates(by, state_names(by), rates, notes)
    if by == "none":
        note = (
            f"Nothing was counted {hours_text(np.asarray(unseen))}; the rate is that of the rest."
        )
        return StateRates(by, state_names(by), overall, [note] if unseen.any() else [])
    if coarse:
        raise InputError(_too_coarse(traffic.interval or 0, settings))
    if by == "weekhour" and not traffic.knows_weekdays:
        raise InputError("--by weekhour: the file does not say the days of the week; use --by hour")

    rates, names = traffic.rates(by)[0], np.array(state_names(by))
    unseen = np.isnan(rates).any(axis=1)
    if unseen.any() and settings.unobserved is None:
        skip = "" if settings.many_sites else "skip (leave them out), "
        raise InputError(
            f"{unseen.sum()} of the {len(names)} hours were never observed "
            f"({listed(names[unseen].tolist(), 6)}); say what to do with --unobserved {skip}"
            "zero (no traffic) or mean (as busy as the others)"
            + (", or fill them from a counter with --profile" if by == "hour" else "")
        )
    if settings.unobserved == "skip":
        if unseen.all():
            raise InputError("--unobserved skip: no hour has a count of every type")
        rates, names = rates[~unseen], names[~unseen]
    rates = np.where(np.isnan(rates), overall if settings.unobserved == "mean" else 0.0, rates)
    left_out = left_out_note(names.tolist())
    return StateRates(by, names.tolist(), rates, [left_out] if left_out else [])


def _too_coarse(interval: int, settings: FitSettings) -> str:
    length = duration_text(interval)
    said = "say --per day" if interval == DAY else "use --by none"
    wide = any("*" in (spec.column or "") for spec in settings.types)
    return (
        f"the counts are {length} apart, so they cannot tell hours apart. If each is of all "
        f"{length}, {said} for steady traffic, or lend them a counter's hours with --profile"
        + ("" if wide else "; if the day's intervals have a column each, take them with column=*")
    )


def left_out_note(states: Sequence[str] | None) -> str | None:
    """What to say beside the ages of a problem that `--unobserved skip` left some hours out of."""
    if not states or not (by := grouping_of(states)):
        return None
    lacking = ~np.isin(state_names(by), states)
    if not lacking.any():
        return None
    when = hours_text(lacking) if by == "hour" else f"in {lacking.sum()} hours of the week"
    night = "the night" if lacking.reshape(-1, 24)[:, 1:5].any() else "that time"
    return (
        f"The traffic {when} is left out, and the map does not age then. So the ages "
        f"reported leave out {night}, and the real map is older."
    )


def replay_note(states: Sequence[str] | None, traffic: ObservedTraffic) -> str | None:
    """`left_out_note` for a replay, which also leaves out hours that its file never counted."""
    counted = ~np.isnan(traffic.rates("hour")[0]).any(axis=1)
    return left_out_note(states) or left_out_note(np.array(state_names("hour"))[counted].tolist())


def fit_problem(
    fitted: StateRates, settings: FitSettings, beta: float, loss: LossSpec = SQUARE
) -> Problem:
    """The problem whose traffic states follow each other round the clock.

    A Markov chain cannot keep time, so each is left with probability slot / hour, which makes it
    last an hour on average.
    """
    # Twelve digits, so that the order in which rows were added up does not show in the file.
    chances = settings.chances(fitted.rates)
    arrivals = [[float(f"{chance:.12g}") for chance in column] for column in chances.T]
    traffic = None
    if fitted.by != "none":
        stay, leave = np.eye(len(fitted.states)), settings.slot / HOUR
        transition = stay * (1 - leave) + np.roll(stay, 1, axis=1) * leave
        traffic = Traffic(states=tuple(fitted.states), transition=transition.clip(0, 1).tolist())
    vehicles = tuple(
        VehicleType(
            name=spec.name,
            arrival=tuple(arrival) if traffic else arrival[0],
            quality=spec.quality,
            cost=spec.cost,
        )
        for spec, arrival in zip(settings.types, arrivals, strict=True)
    )
    return Problem(beta=beta, vehicles=vehicles, traffic=traffic, loss=loss)


def ignoring_traffic(problem: Problem) -> Problem:
    """The steady problem with each type's long-run mean chance of arriving."""
    means = (stationary(problem.transition) @ problem.arrivals).clip(0, 1).tolist()
    vehicles = tuple(
        vehicle.model_copy(update={"arrival": mean})
        for vehicle, mean in zip(problem.vehicles, means, strict=True)
    )
    return problem.model_copy(update={"vehicles": vehicles, "traffic": None})
