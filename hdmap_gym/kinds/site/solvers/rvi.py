"""The paper's three solvers, on ages cut off at m.

Relative value iteration repeats, at every age d,

    h(d) <- min over a of  pay(a) + fail(a) * (beta loss(d) + h(d + 1))  -  the same at age 1.

RVI (Eq. 11) tries every action at every age. Structural RVI stops trying once the last action has
won, since it then wins at all older ages. BRVI (Algorithm 1) also drops, at each age, the actions
whose threshold bound has been passed (Eq. 15). All three share one loop and differ only in the
candidates that they give it.

Unlike the printed algorithms, the update is damped, which lets periodic chains converge; it stops
on the span of the update; and the answer is checked against the problem with no cut-off.

All three make the same passes, and each tries fewer actions than the one before:

>>> from hdmap_gym import solve
>>> [solve("default", name, max_age=1000).action_evaluations for name in ("rvi", "srvi", "brvi")]
[224000, 57188, 56955]
"""

import math
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.jit import compiled, in_place
from hdmap_gym.base.limits import MAX_AGE, TOLERANCE, check_listable
from hdmap_gym.kinds.site.loss import Loss, loss_of
from hdmap_gym.kinds.site.model import effects, weigh_money
from hdmap_gym.kinds.site.problem import Problem
from hdmap_gym.kinds.site.solvers import renewal
from hdmap_gym.kinds.site.solvers.certificate import describe
from hdmap_gym.kinds.site.solvers.hull import FAIL, PAY, SLOPE, SUCCESS, Hull, edge_ages
from hdmap_gym.kinds.site.solvers.moments import NEVER, loss_at
from hdmap_gym.kinds.site.solvers.renewal import improve, lowest_vertex

_SLICE = 100_000_000  # action evaluations between two chances for Ctrl-C
_STEP = 0.8  # share of each update that is applied
_TIE = 1e-9  # the values are no more exact than this
_LARGEST = 1e300  # a loss stops here, so that a sure update times it is 0
_USE_RENEWAL = 'use method "renewal", which has no such limit'


class NotConvergedError(InputError):
    """A solver of the RVI family could not reach a certified answer within its limits."""


class Iterated(NamedTuple):
    firsts: Ints
    figures: Floats
    action_evaluations: int


def solve_by_iteration(
    problem: Problem,
    hull: Hull,
    method: str,
    max_age: int | None,
    tolerance: float,
    work_limit: int,
) -> Iterated:
    """Run "rvi", "srvi" or "brvi" to a certified optimum, or raise."""
    if problem.state_count > 1:
        raise InputError(f'method: {method} needs steady traffic; use method "renewal"')
    check_listable(len(problem.vehicles), method)
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance: must be above 0 and below 1, not {tolerance}")
    work_limit = whole_number("work_limit", work_limit, 1, 2**62)
    beta, loss, vertices = problem.beta, loss_of(problem.loss), hull.vertices
    bounds = edge_ages(vertices, beta, loss)
    needed = _ages_needed(vertices, loss, bounds[-1], min(tolerance, TOLERANCE))
    if max_age is None and needed > MAX_AGE:
        raise NotConvergedError(f"{method} would need over {MAX_AGE:,} ages; {_USE_RENEWAL}")
    ages = int(needed) if max_age is None else whole_number("max_age", max_age, 1, MAX_AGE)

    # The candidates are all actions and then the hull again, so each age's set is one slice.
    money, _, fail = effects(problem)
    pays = np.concatenate([weigh_money(beta, money[0]), vertices[:, PAY]])
    fails = np.concatenate([fail[0], vertices[:, FAIL]])
    staleness = _staleness(beta, loss, ages)
    values = np.zeros(ages + 1)  # relative to age 1; the last entry repeats the one before it
    updates = np.empty(ages)
    passes, evaluations, paused_at, converged = 0, 0, 0, False
    while not converged:
        if evaluations >= work_limit:
            raise NotConvergedError(
                f"{method} has not converged after {passes:,} passes, which is its work "
                f"limit of {work_limit:,} action evaluations; {_USE_RENEWAL}"
            )
        passes, evaluations, paused_at, converged = _iterate(
            pays,
            fails,
            bounds[1:] if method == "brvi" else bounds[:0],
            problem.action_count,
            -1 if method == "rvi" else hull.actions[-1],
            staleness,
            values,
            updates,
            tolerance,
            (passes, evaluations, paused_at),
            min(evaluations + _SLICE, work_limit),
        )
    stakes = staleness + values[1:]
    firsts, figures = _certified_policy(vertices, beta, loss, len(problem.vehicles), stakes)
    if math.isnan(figures[renewal.COST]):
        if ages < needed:
            raise InputError(
                f"max_age: cutting the age off at {ages:,} changes the answer; leave it out or "
                f"raise it to {needed:,.0f}"
            )
        raise NotConvergedError(
            f"tolerance: at {tolerance:g}, {method} stops before its policy is optimal; tighten it "
            f"or {_USE_RENEWAL}"
        )
    figures[renewal.PASSES] = passes
    return Iterated(firsts, figures, evaluations)


def _ages_needed(hull: Floats, loss: Loss, last_bound: float, tolerance: float) -> float:
    """The age by which the cut-off's error is within the tolerance, or the loss has gone flat."""
    fail, flat = float(hull[-1, FAIL]), renewal.flat_age(loss)
    if fail == 0:
        return min(last_bound + 1, flat)
    decay = math.log1p(-hull[-1, SUCCESS]) if fail > 0.5 else math.log(fail)
    decay = min(decay + max(loss.rate, 0), -1e-300)
    # A later jump of the loss may be of any size, so the error decays from the last one.
    start = max(last_bound, loss.starts[-1])
    return float(min(start + np.ceil(math.log(tolerance) / decay), flat))


@compiled
def _staleness(beta: float, loss: Loss, ages: int) -> Floats:
    staleness = np.empty(ages)
    for index in range(ages):
        staleness[index] = min(beta * loss_at(loss, index + 1), _LARGEST)
    return staleness


@in_place
def _iterate(
    pays: Floats,
    fails: Floats,
    bounds: Floats,
    actions: int,
    last_action: int,
    staleness: Floats,
    values: Floats,
    updates: Floats,
    tolerance: float,
    progress: tuple[int, int, int],
    pause: int,
) -> tuple[int, int, int, bool]:
    """Go on updating `values` until they converge, or `pause` action evaluations have been made.

    Returns the passes, the evaluations, the index at which a pass was paused, and success.
    """
    ages, last_pay, last_fail = len(updates), pays[-1], fails[-1]
    passes, evaluations, resumed = progress
    while evaluations < pause:
        low, high, passed, searched = 0, actions, 0, ages
        stop = min(ages, resumed + (pause - evaluations) // actions + 1)
        for index in range(max(resumed, 0), stop):  # `max` spares a check on every index
            while passed < len(bounds) and index + 1 >= bounds[passed]:
                passed += 1
                low, high = actions + passed, len(pays)
            stake = staleness[index] + values[index + 1]
            best, least = low, np.inf
            for action in range(low, high):
                value = pays[action] + fails[action] * stake
                if value < least:
                    best, least = action, value
            updates[index] = least - values[index]
            evaluations += high - low
            if best == last_action or best == len(pays) - 1:
                searched = index + 1
                break
        else:
            if stop < ages:
                return passes, evaluations, stop, False
        _hold(last_pay, last_fail, staleness[searched:], values[searched:], updates[searched:])
        passes, evaluations, resumed = passes + 1, evaluations + ages - searched, 0

        gain = updates[0]
        if _within(updates, values, tolerance * abs(gain)):
            return passes, evaluations, 0, True
        for index in range(ages):
            values[index] += _STEP * (updates[index] - gain)
        values[ages] = values[ages - 1]
    return passes, evaluations, resumed, False


@in_place
def _hold(pay: float, fail: float, staleness: Floats, values: Floats, updates: Floats) -> None:
    """The updates where the action is known. A loop from 0 is one that LLVM vectorises."""
    for index in range(len(updates)):
        updates[index] = pay + fail * (staleness[index] + values[index + 1]) - values[index]


@in_place
def _within(updates: Floats, values: Floats, span: float) -> bool:
    """Whether the updates, which bracket the optimum, lie within the span or h's own rounding."""
    least = most = updates[0]
    for index in range(len(updates)):
        least, most = min(least, updates[index]), max(most, updates[index])
        if most - least > span and most - least > 2.0**-48 * values[index + 1]:
            return False
    return True


@compiled
def _certified_policy(
    hull: Floats, beta: float, loss: Loss, types: int, stakes: Floats
) -> tuple[Ints, Floats]:
    """The greedy policy and its exact figures; the cost is NaN if it is not the true optimum."""
    firsts, room = np.full(len(hull), NEVER), renewal.room_for(len(hull))
    vertex = lowest_vertex(hull, loss, 1.0) + 1
    firsts[:vertex] = 1
    for index, stake in enumerate(stakes):
        while vertex < len(hull) and stake > hull[vertex, SLOPE] * (1 + _TIE) + 1 / _LARGEST:
            firsts[vertex] = index + 1
            vertex += 1
    figures = np.array(describe(hull, beta, loss, 1.0, types, firsts, room))
    cost = figures[renewal.COST]
    if firsts[1] < NEVER and not np.isnan(cost):
        # A threshold at an age that is hardly ever reached can be wrong at no cost. Check it too.
        early, late = np.empty_like(firsts), np.empty_like(firsts)
        last_age = renewal.horizon(hull, beta, loss, MAX_AGE)
        for tie, bound in ((-1e-6, early), (1e-6, late)):
            improve(hull, beta, loss, 1.0, cost, last_age, tie, 0.0, room.strides, bound)
        for vertex in range(len(hull)):
            if not early[vertex] <= firsts[vertex] <= late[vertex]:
                figures[renewal.COST] = np.nan
    return firsts, figures
