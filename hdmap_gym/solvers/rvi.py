"""The paper's three solvers, on ages cut off at m.

RVI (Eq. 11) tries every action at every age. Structural RVI stops trying once the last action has
won, since it then wins at all older ages. BRVI (Algorithm 1) also drops, at each age, the actions
whose threshold bound has been passed (Eq. 15). All three share one loop and differ only in the
candidates that they give it.

Unlike the printed algorithms, the update is damped, which lets periodic chains converge; it stops
on the span of the update; and the answer is checked against the problem with no cut-off.
"""

import math
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.limits import MAX_AGE, TOLERANCE, check_listable
from hdmap_gym.core.model import effects, weigh_money
from hdmap_gym.core.problem import Problem
from hdmap_gym.solvers import renewal
from hdmap_gym.solvers.hull import FAIL, PAY, SLOPE, SUCCESS, Hull, bound_ages
from hdmap_gym.solvers.jit import compiled, square_slot_cost

WORK_LIMIT = 2_000_000_000  # action evaluations: a few seconds

_STEP = 0.8  # share of each update that is applied
_TIE = 1e-9  # the values are no more exact than this
_USE_RENEWAL = 'use method "renewal", which has no such limit'


class NotConvergedError(RuntimeError, InputError):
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
    beta, vertices = problem.beta, hull.vertices
    bounds = bound_ages(beta, vertices)
    needed = _ages_needed(vertices, bounds[-1], min(tolerance, TOLERANCE))
    if max_age is None and needed > MAX_AGE:
        raise NotConvergedError(f"{method} would need over {MAX_AGE:,} ages; {_USE_RENEWAL}")
    ages = int(needed) if max_age is None else whole_number("max_age", max_age, 1, MAX_AGE)

    # The candidates are all actions and then the hull again, so each age's set is one slice.
    money, _, fail = effects(problem)
    pays = np.concatenate([weigh_money(beta, money[0]), vertices[:, PAY]])
    fails = np.concatenate([fail[0], vertices[:, FAIL]])
    values, passes, evaluations, converged = _iterate(
        pays,
        fails,
        bounds[1:] if method == "brvi" else bounds[:0],
        problem.action_count,
        -1 if method == "rvi" else hull.actions[-1],
        beta,
        ages,
        tolerance,
        work_limit,
    )
    if not converged:
        raise NotConvergedError(
            f"{method} has not converged after {passes:,} passes, which is its work limit of "
            f"{work_limit:,} action evaluations; {_USE_RENEWAL}"
        )
    firsts, figures = _certified_policy(vertices, beta, len(problem.vehicles), values)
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


def _ages_needed(hull: Floats, last_bound: float, tolerance: float) -> float:
    """The last bound, and enough ages after it for the cut-off's error to die away."""
    if hull[-1, FAIL] == 0:
        return last_bound + 1
    decay = math.log1p(-hull[-1, SUCCESS]) if hull[-1, FAIL] > 0.5 else math.log(hull[-1, FAIL])
    return float(last_bound + np.ceil(math.log(tolerance) / decay))


@compiled
def _iterate(
    pays: Floats,
    fails: Floats,
    bounds: Floats,
    actions: int,
    last_action: int,
    beta: float,
    ages: int,
    tolerance: float,
    work_limit: int,
) -> tuple[Floats, int, int, bool]:
    """Relative values for ages 1 to `ages` + 1, passes, action evaluations, and success."""
    values = np.zeros(ages + 1)  # relative to age 1; the last entry repeats the one before it
    updates = np.empty(ages)
    staleness = square_slot_cost(beta, 0.0, 1.0, np.arange(1.0, ages + 1))
    last_pay, last_fail = pays[-1], fails[-1]
    passes = evaluations = 0
    while evaluations < work_limit:
        passes += 1
        low, high, passed, searched = 0, actions, 0, ages
        for index in range(ages):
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
        _hold(last_pay, last_fail, staleness[searched:], values[searched:], updates[searched:])
        evaluations += ages - searched

        # The updates bracket the optimum. Rounding alone keeps them a few ulps of h apart.
        gain = updates[0]
        allowed = max(tolerance * abs(gain), 2.0**-48 * values[ages])
        if _within(updates, allowed):
            return values, passes, evaluations, True
        for index in range(ages):
            values[index] += _STEP * (updates[index] - gain)
        values[ages] = values[ages - 1]
    return values, passes, evaluations, False


@compiled
def _hold(pay: float, fail: float, staleness: Floats, values: Floats, updates: Floats) -> None:
    """The updates where the action is known. A loop from 0 is one that LLVM vectorises."""
    for index in range(len(updates)):
        updates[index] = pay + fail * (staleness[index] + values[index + 1]) - values[index]


@compiled
def _within(updates: Floats, span: float) -> bool:
    least = most = updates[0]
    for update in updates:
        least, most = min(least, update), max(most, update)
        if most - least > span:
            return False
    return True


@compiled
def _certified_policy(hull: Floats, beta: float, types: int, values: Floats) -> tuple[Ints, Floats]:
    """The greedy policy and its exact figures; the cost is NaN if it is not the true optimum."""
    firsts = np.full(len(hull), renewal.NEVER)
    firsts[0], vertex = 1, 1
    for age in range(1, len(values)):
        stake = square_slot_cost(beta, values[age], 1.0, float(age))
        while vertex < len(hull) and stake > hull[vertex, SLOPE] * (1 + _TIE):
            firsts[vertex] = age
            vertex += 1
    figures = renewal.describe(hull, beta, 1.0, types, firsts)
    if not np.isnan(figures[renewal.COST]):
        # A threshold at an age that is hardly ever reached can be wrong at no cost. Check it too.
        early, late = np.empty_like(firsts), np.empty_like(firsts)
        horizon = renewal.horizon_of(hull, beta)
        renewal.improve(hull, beta, 1.0, figures[renewal.COST], horizon, -1e-6, early)
        renewal.improve(hull, beta, 1.0, figures[renewal.COST], horizon, 1e-6, late)
        if (firsts < early).any() or (firsts > late).any():
            figures[renewal.COST] = np.nan
    return firsts, figures
