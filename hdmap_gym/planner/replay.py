"""A policy on a log's own clock: its exact expected cost under the traffic that really came."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.limits import check_listable
from hdmap_gym.base.units import duration_text
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.problem import Problem
from hdmap_gym.kinds.site.solvers.finite_horizon import Outcome, follow_policy, hindsight_optimum
from hdmap_gym.kinds.site.solvers.solve import solve
from hdmap_gym.planner.counts.observed import (
    ObservedTraffic,
    expand,
    grouping_of,
    state_names,
    state_of,
)
from hdmap_gym.planner.fit import arrival_chance, ignoring_traffic

_MOST_SLOTS = 50_000_000


class Slots(NamedTuple):
    """The observed slots, end to end: each one's arrival chances and traffic state.

    `left_out` counts the slots that lack some type's count, or whose hour the problem lacks.
    """

    arrivals: Floats
    states: Ints
    left_out: int


def slots_of(
    traffic: ObservedTraffic, problem: Problem, shares: Sequence[float], slot: float
) -> Slots:
    """Lay slots from the start of each unbroken stretch. The map does not age in between."""
    by = "none" if problem.state_names is None else grouping_of(problem.state_names)
    if by is None:
        raise InputError(
            "problem: a replay needs traffic states that are hours, named as `fit` names them "
            '("07:00" or "Mon 07:00")'
        )
    if by == "weekhour" and not traffic.knows_weekdays:
        raise InputError(
            "problem: its traffic states are hours of the week, but the file does not say the days "
            "of the week"
        )
    places = {name: index for index, name in enumerate(problem.state_names or ["always"])}
    to_state = np.array([places.get(name, -1) for name in state_names(by)])
    states = to_state[state_of(traffic.clock.wall(traffic.starts), by)]
    usable = (states >= 0) & ~np.isnan(traffic.counts).any(axis=1)
    starts, ends, counts = traffic.starts[usable], traffic.ends[usable], traffic.counts[usable]
    opens = np.flatnonzero(starts != np.append(-1, ends)[:-1])
    sizes = ((ends[np.append(opens, 0)[1:] - 1] - starts[opens]) / slot + 1e-9).astype(np.int64)
    if not 0 < sizes.sum() <= _MOST_SLOTS:
        raise InputError(
            f"the log has {sizes.sum():,} whole slots of {duration_text(slot)} in the problem's "
            f"hours; a replay needs from 1 to {_MOST_SLOTS:,}"
        )
    stretch, step = expand(sizes)
    origin = starts[0]  # small numbers keep fractions of a second exact
    opening = starts[opens][stretch] - origin + step * slot
    span = np.searchsorted(starts - origin, opening + 1e-6, side="right") - 1

    arrivals = np.empty((len(opening), len(shares)))
    for index, share in enumerate(shares):
        if traffic.passages is not None and slot >= (traffic.interval or 1):
            times = traffic.passages[index] - origin
            came = np.searchsorted(times, opening + slot - 1e-6) - np.searchsorted(
                times, opening - 1e-6
            )
            arrivals[:, index] = 1 - (1 - share) ** came  # each takes part with that chance
        else:
            edges = np.append(0, np.cumsum(ends - starts))
            passed = np.append(0, np.cumsum(counts[:, index]))
            since = edges[span] + (opening - (starts - origin)[span])
            due = np.interp(since + slot, edges, passed) - np.interp(since, edges, passed)
            # Within one span, the rate itself is exact, and equal from slot to slot.
            inside = since + slot <= edges[span + 1]
            due = np.where(inside, slot * (counts[:, index] / (ends - starts))[span], due)
            arrivals[:, index] = arrival_chance(share * due.clip(min=0))
    left_out = round((traffic.ends - traffic.starts)[~usable].sum() / slot)
    return Slots(arrivals, states[usable][span], left_out)


def compare_on(
    slots: Slots, problem: Problem, policy: Policy, overdue_after: int | None = None
) -> dict[str, Outcome]:
    """The policy's outcome (its key is "rule"), two simpler ones', and the best in hindsight."""
    check_listable(len(problem.vehicles), "replay")
    hindsight = hindsight_optimum(problem, slots.arrivals, overdue_after)
    if math.isinf(hindsight.average_cost):
        raise InputError(
            "loss: it overflows a float in the file's longest spell without traffic, whatever is "
            "done; lower its rate"
        )
    everybody = Policy.from_table([problem.action_count - 1])
    try:
        steady = ignoring_traffic(problem)
    except InputError:  # in the mean traffic, not even everybody keeps up with the loss
        blind = everybody
    else:
        blind = solve(steady).policy
    policies = {"rule": policy, "ignore-the-hour": blind, "zero-wait": everybody}
    return {
        name: follow_policy(problem, one, slots.arrivals, slots.states, overdue_after)
        for name, one in policies.items()
    } | {"hindsight": hindsight}
