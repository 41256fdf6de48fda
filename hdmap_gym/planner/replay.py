"""A policy on a file's own clock: its exact expected cost under the traffic that really came."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.units import DAY, HOUR, duration_text
from hdmap_gym.kinds.api import baseline, solve
from hdmap_gym.kinds.clock.hours import hours_text
from hdmap_gym.kinds.clock.problem import ClockProblem, ignoring_the_hour, on_the_clock
from hdmap_gym.kinds.clock.recorded import Recorded
from hdmap_gym.kinds.clock.score import cost_of
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.problem import Problem
from hdmap_gym.planner.counts.observed import ObservedTraffic, expand, state_of
from hdmap_gym.planner.fit import arrival_chance

_MOST_SLOTS = 50_000_000


class Slots(NamedTuple):
    """The slots of a replay, end to end: each one's arrival chances and traffic state.

    Attributes:
        left_out: How many the file has that lack some type's count.
        filled_in: How many have the problem's traffic, since they were not counted.
        seconds: A slot's length.
    """

    arrivals: Floats
    states: Ints
    left_out: int
    filled_in: int
    seconds: float
    notes: list[str]


class Outcome(NamedTuple):
    """Expected means per slot. `overdue` is the share of slots over a given age."""

    average_cost: float
    mean_payment: float
    mean_age: float
    overdue: float | None


def slots_of(
    traffic: ObservedTraffic, problem: Problem, shares: Sequence[float], slot: float
) -> Slots:
    """Lay slots from the start of each unbroken stretch of counts.

    On the clock, the hours between two stretches get the problem's own traffic, so that the map
    ages through them. Whole days are cut out, and so is all such time where traffic is steady.
    """
    clock = on_the_clock(problem, slot)
    if clock and clock.traffic.by == "weekhour" and not traffic.knows_weekdays:
        raise InputError(
            "problem: its traffic states are hours of the week, but the file does not say the days "
            "of the week"
        )
    if clock and clock.traffic.by != "none":
        traffic.require_local_hours()
    usable = ~np.isnan(traffic.counts).any(axis=1)
    starts, ends, counts = traffic.starts[usable], traffic.ends[usable], traffic.counts[usable]
    opens = np.flatnonzero(starts != np.append(-1, ends)[:-1])
    sizes = ((ends[np.append(opens, 0)[1:] - 1] - starts[opens]) / slot + 1e-9).astype(np.int64)
    _check_size(int(sizes.sum()), slot)
    opens, sizes = opens[sizes > 0], sizes[sizes > 0]
    stretch, step = expand(sizes)
    opening = starts[opens][stretch] - starts[0] + step * slot  # small, to keep fractions exact
    span = np.searchsorted(starts - starts[0], opening + 1e-6, side="right") - 1
    arrivals = np.empty((len(opening), len(shares)))
    for index, share in enumerate(shares):
        if traffic.passages is not None and slot >= (traffic.interval or 1):
            times = traffic.passages[index] - starts[0] + 1e-6
            came = np.searchsorted(times, opening + slot) - np.searchsorted(times, opening)
            arrivals[:, index] = 1 - (1 - share) ** came  # each takes part with that chance
        else:
            due = _due(starts - starts[0], ends - starts, counts[:, index], opening, span, slot)
            arrivals[:, index] = arrival_chance(share * due)
    left_out = round((traffic.ends - traffic.starts)[~usable].sum() / slot)
    if clock is None:
        unseen = np.isnan(traffic.rates("hour")[0]).any(axis=1)
        note = f"Nothing was counted {hours_text(np.asarray(unseen))}; the figures are of the rest."
        return Slots(arrivals, 0 * step, left_out, 0, slot, [note] if unseen.any() else [])

    wall = traffic.clock.wall
    closes = wall(starts[opens] + np.ceil(sizes * slot).astype(np.int64) - 1) + 1
    gaps = (np.roll(wall(starts[opens]), -1) - closes) % DAY
    filled = np.round(np.where(gaps > DAY - HOUR, 0, gaps) / slot).astype(np.int64)
    _check_size(int(sizes.sum() + filled.sum()), slot)
    gap, step = expand(filled)
    hours = state_of(wall(starts), "weekhour")[span]
    lacking = state_of(closes[gap] + (step * slot + 1e-6).astype(np.int64), "weekhour")
    usual, places = _usual(clock, traffic.knows_weekdays), sizes.cumsum()[gap]
    arrivals = np.insert(arrivals, places, usual[lacking % len(usual)], axis=0)
    hours = np.insert(hours, places, lacking) % len(clock.state_of_hour)
    arrivals[~clock.hours_kept[hours]] = 0.0
    return Slots(arrivals, clock.state_of_hour[hours], left_out, len(gap), slot, clock.remarks())


def _check_size(slots: int, slot: float) -> None:
    if not 0 < slots <= _MOST_SLOTS:
        raise InputError(
            f"the log has {slots:,} whole slots of {duration_text(slot)}; a replay needs from 1 to "
            f"{_MOST_SLOTS:,}"
        )


def _due(
    starts: Ints, lengths: Ints, counts: Floats, opening: Floats, span: Ints, slot: float
) -> Floats:
    """The vehicles due in each slot, which opens in that span, if counts are spread evenly."""
    edges, passed = np.append(0, np.cumsum(lengths)), np.append(0, np.cumsum(counts))
    since = edges[span] + (opening - starts[span])
    due = np.interp(since + slot, edges, passed) - np.interp(since, edges, passed)
    # Within one span, the rate itself is exact, and equal from slot to slot.
    inside = since + slot <= edges[span + 1]
    return np.where(inside, slot * (counts / lengths)[span], due.clip(min=0))


def _usual(clock: ClockProblem, knows_weekdays: bool) -> Floats:
    """The problem's chances by hour; those of its mean day, if a file's days have no names."""
    hourly = clock.hourly_arrivals
    return hourly if knows_weekdays else hourly.reshape(-1, 24, hourly.shape[1]).mean(axis=0)


def compare_on(
    slots: Slots, problem: Problem, policy: Policy, overdue_after: int | None = None
) -> dict[str, Outcome]:
    """The policy's outcome (its key is "rule"), two simpler ones', and the best in hindsight."""
    recorded = Recorded(problem, slots.arrivals, slots.states, overdue_after or 1)
    everybody = baseline("zero-wait", problem)
    try:
        clock = on_the_clock(problem, slots.seconds)
        steady = ignoring_the_hour(clock) if clock else problem
    except InputError:  # in the mean traffic, not even everybody keeps up with the loss
        blind = everybody
    else:
        blind = solve(steady).policy
    policies = {"rule": policy, "ignore-the-hour": blind, "zero-wait": everybody}
    runs = {name: recorded.follow(one) for name, one in policies.items()}
    if math.isinf(runs["zero-wait"].loss):
        raise InputError(
            "loss: it is infinite or overflows on this file's traffic, even if everybody is always "
            "recruited"
        )
    best = min(runs.values(), key=lambda run: cost_of(problem, run))
    runs["hindsight"] = min(recorded.hindsight(best), best, key=lambda run: cost_of(problem, run))
    return {
        name: Outcome(cost_of(problem, run), run.payment, run.age, overdue_after and run.overdue)
        for name, run in runs.items()
    }
