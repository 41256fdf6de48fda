"""From observed traffic to a problem, and the table in its file that says how it was fitted.

Counts give each traffic state its mean rate of vehicles, and each hour of the day or of the week
its own. A `profile`, which is the shape of a fitted counter, stands in for hours that a file cannot
tell apart or did not count.
"""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.checks import Number, Value, one_of
from hdmap_gym.base.documents import write_document
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.units import DAY, HOUR, duration_text, number_or_percent, parse_money
from hdmap_gym.kinds import load
from hdmap_gym.kinds.clock.hours import (
    DAY_HOURS,
    STATE_COUNTS,
    WEEK_HOURS,
    Grouping,
    grouping_of,
    hours_text,
    mean_by,
    shapes_of,
    state_names,
)
from hdmap_gym.kinds.clock.problem import ClockProblem, on_the_clock
from hdmap_gym.kinds.site.loss import SQUARE, LossSpec
from hdmap_gym.kinds.site.problem import FIT_KEY, PROBLEM_FORMAT, Problem
from hdmap_gym.planner.counts.observed import ObservedTraffic
from hdmap_gym.planner.counts.options import TypeSource, TypeSpec, parse_type
from hdmap_gym.planner.tables.cells import listed

UNOBSERVED = ("skip", "zero", "mean")

Flags = dict[str, str | tuple[str, ...]]  # the fields of `ReadingOptions`, as they were typed


class SiteColumn(NamedTuple):
    """The column that has the share, the quality or the cost of one type at each site."""

    vehicle: int
    figure: str
    column: str


class FitSettings(NamedTuple):
    """What to make of the traffic.

    Attributes:
        by: None leaves it to the file: a policy goes by the hour, unless it has daily flows.
        profile: Shape (24 or 168, types), from `load_profile`.
        by_site: The figures that come from columns. They are 1 in `types`.
        currency: As it was typed with a cost.
    """

    types: tuple[TypeSpec, ...]
    slot: float
    by: Grouping | None = None
    unobserved: str | None = None
    profile: Floats | None = None
    by_site: tuple[SiteColumn, ...] = ()
    currency: str | None = None

    def grouping(self, daily: bool) -> Grouping:
        """What the traffic states are, given whether the file has flows for whole days."""
        by = self.by or ("none" if daily and self.profile is None else "hour")
        if self.slot > HOUR and (by != "none" or self.profile is not None):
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
    """Vehicles per second, with a column for each type, and what the user should know of them.

    Attributes:
        rates: By state. Those that are not among the `states` have none.
        hourly: By the hour of the day, or of the week.
    """

    by: Grouping
    states: list[str]
    rates: Floats
    hourly: Floats
    notes: list[str]


def read_types(
    texts: Sequence[str],
) -> tuple[tuple[TypeSpec, ...], tuple[SiteColumn, ...], str | None]:
    """The `types`, `by_site` and `currency` of `FitSettings`, from each --type."""
    specs: list[TypeSpec] = []
    by_site, currencies = [], []

    def number(found: re.Match[str]) -> str:
        figure, value = found[1].lower(), found[2].strip()
        try:
            currencies.append(parse_money(figure, value).currency if figure == "cost" else None)
            is_number = figure == "cost" or not math.isnan(number_or_percent(value))
        except InputError:
            is_number = False
        if is_number or not value[:1].isalpha():
            return found[0]
        by_site.append(SiteColumn(len(specs), figure, value))
        return f"{figure}=1"

    for text in texts:
        pair = r"(?i)(?<=[:,])\s*(share|quality|cost)\s*=(.*?)(?=,\s*\w+\s*=|$)"
        specs.append(parse_type(re.sub(pair, number, text), TypeSpec))
        if specs[-1].name in (spec.name for spec in specs[:-1]):
            raise InputError(f"--type: duplicate name {brief(specs[-1].name)}")
    return tuple(specs), tuple(by_site), next(filter(None, currencies), None)


def arrival_chance(per_slot: Floats) -> Floats:
    """The chance of at least one vehicle, where they come at random at that mean rate."""
    return -np.expm1(-per_slot)


def fit_problem(
    fitted: StateRates, settings: FitSettings, beta: float, loss: LossSpec = SQUARE
) -> Problem:
    """The problem on the clock, or a steady one if neither policy nor traffic knows the hour."""
    # Twelve digits, so that the order in which rows were added up does not show in the file.
    chances = np.vectorize(lambda chance: float(f"{chance:.12g}"))(settings.chances(fitted.rates))
    shapes, timed = shapes_of(settings.chances(fitted.hourly), chances), fitted.by != "none"
    arrivals = chances[np.isin(state_names(fitted.by), fitted.states)].T.tolist()
    vehicles: list[Any] = [
        {"name": spec.name, "quality": spec.quality, "cost": spec.cost}
        | {"arrival": arrivals[index] if timed else arrivals[index][0]}
        | ({} if shapes is None else {"shape": shapes[:, index].tolist()})
        for index, spec in enumerate(settings.types)
    ]
    fields = {"beta": beta, "vehicles": vehicles, "loss": loss}
    if not timed and shapes is None:
        return Problem.model_validate(fields)
    clock = {"slot_seconds": settings.slot, "states": fitted.states if timed else None}
    return ClockProblem.model_validate(fields | {"traffic": clock})


def state_rates(traffic: ObservedTraffic, settings: FitSettings) -> StateRates:
    """Each rate is the vehicles that were counted, over the time for which they were."""
    by, overall = settings.grouping(traffic.daily), traffic.mean_rates()[None]
    for spec, rate in zip(settings.types, overall[0], strict=True):
        if np.isnan(rate):
            raise InputError(f"--type {spec.name}: has no count in any row")
    interval, week = traffic.interval or 0, _week_of(traffic)
    if by != "none" or settings.profile is not None:
        traffic.require_local_hours()
    if settings.profile is not None:
        hourly = _with_profile(traffic, week, settings.profile)
        notes = ["The hours that were counted keep their own rates, not --profile's."]
        return StateRates(
            by, state_names(by), mean_by(by, hourly), hourly, notes * (interval <= HOUR)
        )
    if by != "none" and interval > HOUR:
        raise InputError(_too_coarse(interval, settings))
    if by == "weekhour" and not traffic.knows_weekdays:
        raise InputError("--by weekhour: the file does not say the days of the week; use --by hour")
    if interval < DAY:
        fitted = _by_the_hour(traffic, week, by, settings.unobserved)
        steady = np.tile(fitted.rates, (DAY_HOURS, 1))  # a slot of hours sees none of them
        return fitted if settings.slot <= HOUR else fitted._replace(hourly=steady, notes=[])

    hourly = np.tile(overall, (DAY_HOURS, 1))
    if week is not None and settings.slot <= HOUR:
        hourly = np.nanmean(week.reshape(-1, DAY_HOURS, week.shape[1]), axis=1).repeat(DAY_HOURS, 0)
    return StateRates(by, state_names(by), overall, hourly, [])


def _week_of(traffic: ObservedTraffic) -> Floats | None:
    """The rates by hour of the week, NaN where there are none, if every day was counted."""
    if not traffic.knows_weekdays or (traffic.interval or 0) > DAY:
        return None
    rates, seconds = traffic.rates("weekhour")
    return rates if seconds.reshape(-1, DAY_HOURS, rates.shape[1]).any(axis=1).all() else None


def _by_the_hour(
    traffic: ObservedTraffic, week: Floats | None, by: Grouping, unobserved: str | None
) -> StateRates:
    counted: Grouping = "weekhour" if by == "weekhour" else "hour"
    rates, names, notes = traffic.rates(counted)[0], np.array(state_names(counted)), []
    unseen, overall = np.isnan(rates).any(axis=1), traffic.mean_rates()[None]
    if unseen.any() and unobserved is None:
        raise InputError(
            f"{unseen.sum()} of the {len(names)} hours were never observed "
            f"({listed(names[unseen].tolist(), 6)}); say what to do with --unobserved skip "
            "(recruit nobody then), zero (no traffic) or mean (as busy as the others), or fill "
            "them from a counter with --profile"
        )
    if unobserved == "skip" and unseen.all():
        raise InputError("--unobserved skip: no hour has a count of every type")
    kept = np.reshape(~unseen | (unobserved != "skip"), (-1, 1))
    hourly = rates = np.where(np.isnan(rates), overall * (unobserved == "mean"), rates) * kept
    if by != "weekhour" and week is not None:
        hourly = np.where(np.isnan(week), np.tile(rates, (7, 1)), week) * np.tile(kept, (7, 1))
        if lacking := int((np.isnan(week).any(axis=1) & ~np.tile(unseen, 7)).sum()):
            notes.append(
                f"{lacking} of the week's hours were not counted, and take that hour's mean rate."
            )
    elif by != "weekhour":
        notes.append("The counts do not cover every day of the week, so all days are taken alike.")
    if by == "none":
        return StateRates(
            by, state_names(by), mean_by(by, rates) if unseen.any() else overall, hourly, notes
        )
    return StateRates(by, names[kept[:, 0]].tolist(), rates, hourly, notes)


def _too_coarse(interval: int, settings: FitSettings) -> str:
    length = duration_text(interval)
    said = "say --per day" if interval == DAY else "use --by none"
    wide = any("*" in (spec.column or "") for spec in settings.types)
    return (
        f"the counts are {length} apart, so they cannot tell hours apart. If each is of all "
        f"{length}, {said} for one policy all day, or lend them a counter's hours with --profile"
        + ("" if wide else "; if the day's intervals have a column each, take them with column=*")
    )


def _with_profile(traffic: ObservedTraffic, week: Floats | None, profile: Floats) -> Floats:
    """The profile's week, scaled to give as many vehicles as came while the site was counted.

    Each hour of the day that was counted has its own scale, or else each day, if all seven were.
    """
    rates, seconds = traffic.rates("weekhour" if traffic.knows_weekdays else "hour")
    rates, seconds, profile = (
        np.resize(part, (7, DAY_HOURS, part.shape[1])) for part in (rates, seconds, profile)
    )
    came, due = np.nan_to_num(rates) * seconds, profile * seconds
    if not due.sum(axis=(0, 1)).all():
        raise InputError("--profile: has no traffic in the hours in which this site was counted")
    lent, coarse = (
        profile * came.sum(axis=(0, 1)) / due.sum(axis=(0, 1)),
        (traffic.interval or 0) > HOUR,
    )
    if not coarse or week is not None:
        came, due, seconds = (part.sum(int(coarse), keepdims=True) for part in (came, due, seconds))
        with np.errstate(invalid="ignore", divide="ignore"):
            own = np.where(due > 0, profile * came / due, came / seconds)
        lent = np.where(seconds > 0, own, lent)
    lent = lent.reshape(WEEK_HOURS, -1)
    return lent if coarse or week is None else np.where(np.isnan(week), lent, week)


def load_profile(source: str, types: list[str], notes: list[str]) -> Floats:
    """Shape (24 or 168, types), with a mean of 1: each hour's rate over the mean rate.

    A type takes the shape of the counter's type of the same name, or else of all its traffic.
    """
    problem, record, _ = load_fit(source)
    clock = on_the_clock(problem, HOUR) if grouping_of(problem.state_names) else None
    if clock is None:
        raise InputError(f"--profile: {source} is not by the hour; fit a counter with --by hour")
    if not clock.hours_kept.all():
        lacking = ~clock.hours_kept[: STATE_COUNTS[clock.traffic.by]]
        raise InputError(
            f"--profile: {source} has no traffic {hours_text(lacking)}; it needs a counter that "
            "ran all day"
        )
    if clock.hourly_arrivals.max() > 1 - 1e-9:
        raise InputError(
            f"--profile: {source} has arrival chances of 1, which hide how many vehicles came; fit "
            "it again with a shorter slot or smaller shares"
        )
    shares = {one.name: one.share for one in record.types} if record else {}
    rates = -np.log1p(-clock.hourly_arrivals) / [shares.get(name, 1) for name in problem.names]
    own = {
        name.casefold(): one for name, one in zip(problem.names, rates.T, strict=True) if one.any()
    }
    for name in types:
        if name.casefold() not in own and len(problem.names) > 1:
            notes.append(f"The profile has no {name}, which takes the shape of all its traffic.")
    shapes = np.column_stack([own.get(name.casefold(), rates.sum(axis=1)) for name in types])
    return np.asarray(shapes / shapes.mean(axis=0))


class FitRecord(Value):
    """The table `fit` of a problem's file: what `replay` needs to read a file in the same way."""

    slot_seconds: Annotated[Number, Field(gt=0)]
    by: Grouping
    types: tuple[TypeSource, ...]
    reading: Flags | None = None


def save_fit(path: Path, problem: Problem, record: FitRecord) -> None:
    fields = {**problem.to_dict(), FIT_KEY: record.model_dump(mode="json", exclude_none=True)}
    write_document(path, PROBLEM_FORMAT, fields)


def load_fit(source: str) -> tuple[Problem, FitRecord | None, float | None]:
    """A problem, with how it was fitted and a slot's length if its file says so."""
    loaded = load(source, Problem)
    try:
        record = None if loaded.fit is None else FitRecord.model_validate(loaded.fit)
    except InputError as error:
        raise InputError(f"{source}: fit.{error}") from None
    return loaded.problem, record, loaded.slot_seconds


def replay_sources(
    problem: Problem, record: FitRecord | None, types: Sequence[TypeSource]
) -> list[TypeSource]:
    """Where each type is in a file: as it is given, else as `fit` was told."""
    sources = {source.name: source for source in record.types} if record else {}
    sources |= {one_of("--type", source.name, problem.names): source for source in types}
    if lacking := [name for name in problem.names if name not in sources]:
        raise InputError(f"--type: is needed for {listed(lacking)}")
    return [sources[name] for name in problem.names]
