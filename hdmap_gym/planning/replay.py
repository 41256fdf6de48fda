"""A rule on a log's own clock: its exact expected cost under the traffic that really came."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.durations import duration_text
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.limits import check_listable
from hdmap_gym.core.policy import Policy
from hdmap_gym.core.problem import Problem
from hdmap_gym.solvers.finite_horizon import Outcome, follow_rule, hindsight_optimum
from hdmap_gym.solvers.solve import solve
from hdmap_gym.traffic.fitting import arrival_chance, ignoring_traffic
from hdmap_gym.traffic.observed_traffic import Flows, expand, state_names, state_of

_MOST_SLOTS = 50_000_000


class Slots(NamedTuple):
    """The observed slots, end to end: each one's arrival chances and traffic state."""

    arrivals: Floats
    states: Ints
    left_out: int


def slots_of(flows: Flows, problem: Problem, shares: Sequence[float], slot: float) -> Slots:
    """Slots are laid from the start of each unbroken stretch. Gaps are cut out, age and all."""
    by = _grouping(problem)
    places = {name: index for index, name in enumerate(problem.state_names or ["always"])}
    to_state = np.array([places.get(name, -1) for name in state_names(by)])
    states = to_state[state_of(flows.clock.wall(flows.starts), by)]
    usable = (states >= 0) & ~np.isnan(flows.counts).any(axis=1)
    starts, ends, counts = flows.starts[usable], flows.ends[usable], flows.counts[usable]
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
        if flows.passages is not None and slot >= (flows.interval or 1):
            times = flows.passages[index] - origin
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
    left_out = round((flows.ends - flows.starts)[~usable].sum() / slot)
    return Slots(arrivals, states[usable][span], left_out)


def compare_on(slots: Slots, problem: Problem, rule: Policy) -> dict[str, Outcome]:
    check_listable(len(problem.vehicles), "replay")
    policies = {
        "rule": rule,
        "ignore-the-hour": solve(ignoring_traffic(problem)).policy,
        "zero-wait": Policy.from_table([problem.action_count - 1]),
    }
    outcomes = {
        name: follow_rule(problem, policy, slots.arrivals, slots.states)
        for name, policy in policies.items()
    }
    return outcomes | {"hindsight": hindsight_optimum(problem, slots.arrivals)}


def _grouping(problem: Problem) -> str:
    if problem.state_names is None:
        return "none"
    for by in ("hour", "weekhour"):
        if set(problem.state_names) <= set(state_names(by)):
            return by
    raise InputError(
        'problem: a replay needs traffic states that are hours, named as `fit` names them ("07:00" '
        'or "Mon 07:00")'
    )
