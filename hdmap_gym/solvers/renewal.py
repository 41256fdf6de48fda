"""The renewal solver for steady traffic.

Every update starts the process afresh, so a policy's average cost g is the mean cost of a cycle
over its mean length. Given a trial g, the relative values follow from one backward pass,

    h(d) = min over a of  pay(a) + fail(a) * stake(d) - g,    stake(d) = beta d^2 + gamma h(d + 1),

and the exact cost of the minimising policy is the next g (Dinkelbach's method). The optimum is the
g for which h(1) = 0. The discount gamma is 1 for the average cost; below 1, the same recursion
gives the discounted optimum. No age is cut off: past the last threshold, h has a closed form.

A policy here is `firsts`: the age from which each vertex of the hull, or a later one, is taken.
"""

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.solvers.hull import FAIL, MONEY, PAY, SAME, SLOPE, SUCCESS, best_vertex, bound_ages
from hdmap_gym.solvers.jit import compiled, square_slot_cost

NEVER = 2**62
TIE = 1e-13  # a stake this near a slope is a tie, which goes to the lower pay
MAX_PASSES = 500
COST, LOWER, UPPER, MEAN_AGE, MEAN_PAYMENT, PASSES = range(6)  # the figures of a solution

_NEGLIGIBLE = 1e-290  # below this, arithmetic is slow and adds nothing
_LOOK_AHEAD = 40  # how many times further than MAX_AGE a certificate may look


@compiled
def solve_steady(hull: Floats, beta: float, discount: float, types: int) -> tuple[Ints, Floats]:
    """The optimal `firsts` and its figures. The cost is NaN if the limit on ages spoils it."""
    firsts = np.empty(len(hull), np.int64)
    horizon = horizon_of(hull, beta)
    # Where waiting is long, the optimum is near this; any other start only takes longer.
    cost = beta * (1.5 * min(hull[min(1, len(hull) - 1), SLOPE] / beta, 1e18)) ** (2 / 3)
    for passes in range(1, MAX_PASSES + 1):
        improve(hull, beta, discount, cost, horizon, TIE, firsts)
        trial, cost = cost, cycle_means(hull, beta, discount, firsts)[0]
        if passes > 1 and not cost < trial:
            break
    figures = describe(hull, beta, discount, types, firsts)
    figures[PASSES] = passes
    if passes == MAX_PASSES:
        figures[COST] = np.nan
    return firsts, figures


@compiled
def horizon_of(hull: Floats, beta: float) -> int:
    """The age from which one action holds for ever: the last bound, or the limit on ages."""
    return int(min(bound_ages(beta, hull[-1:])[0], MAX_AGE))


@compiled
def improve(
    hull: Floats, beta: float, discount: float, cost: float, horizon: int, tie: float, firsts: Ints
) -> None:
    """Fill `firsts` with the policy that is greedy for a trial cost."""
    vertex, value = _best_tail(hull, beta, discount, cost, horizon)
    firsts[: vertex + 1] = 1
    firsts[vertex + 1 :] = NEVER
    for age in range(horizon - 1, 0, -1):
        stake = square_slot_cost(beta, discount * value, 1.0, float(age))
        while vertex > 0 and stake <= hull[vertex, SLOPE] * (1 + tie):
            firsts[vertex] = age + 1
            vertex -= 1
        value = hull[vertex, PAY] - cost + hull[vertex, FAIL] * stake


@compiled
def cycle_means(
    hull: Floats, beta: float, discount: float, firsts: Ints
) -> tuple[float, float, float, float, float]:
    """A policy's mean cost, age and money per slot, its cycle's length, and its tail's share."""
    cost = ages = money = length = 0.0
    alive = 1.0
    last = int(np.searchsorted(firsts, NEVER)) - 1
    for vertex in range(last):
        pay, fail = hull[vertex, PAY], hull[vertex, FAIL]
        visits = 0.0
        for age in range(firsts[vertex], firsts[vertex + 1]):
            if alive < _NEGLIGIBLE:
                alive = 0.0
                break
            cost += alive * square_slot_cost(beta, pay, fail, float(age))
            ages += alive * age
            visits += alive
            alive *= discount * fail
        money += visits * hull[vertex, MONEY]
        length += visits
    tail_cost, tail_age, tail_length = _tail(hull, last, beta, discount, firsts[last])
    visits = alive * tail_length
    length += visits
    share = visits / length
    return (
        cost / length + share * tail_cost,
        ages / length + share * tail_age,
        money / length + share * hull[last, MONEY],
        length,
        share,
    )


@compiled
def describe(hull: Floats, beta: float, discount: float, types: int, firsts: Ints) -> Floats:
    """A policy's figures. Its cost is NaN unless it is shown to be optimal."""
    figures = np.full(6, np.nan)
    cost, figures[MEAN_AGE], figures[MEAN_PAYMENT], length, _ = cycle_means(hull, beta, 1.0, firsts)
    horizon = horizon_of(hull, beta)
    if discount < 1:
        sound = firsts[-1] < NEVER or _unreached(hull, beta, firsts, cost)
    else:
        slack = rounding_slack(types)
        margin = slack * (8 + 2 * min(length, horizon))
        lower = _bound(hull, beta, cost, horizon, -slack, margin)
        if np.isnan(lower) and horizon == MAX_AGE:
            lower = _bound(hull, beta, cost, _LOOK_AHEAD * horizon, -slack, margin)
        figures[LOWER], figures[UPPER] = lower, _bound(hull, beta, cost, horizon, slack, margin)
        sound = np.isfinite(figures[LOWER] + figures[UPPER])
    if sound and np.isfinite(cost):
        figures[COST] = cost
    return figures


@compiled
def rounding_slack(types: int) -> float:
    """The most that rounding, from the inputs on, can move one Bellman update, relatively."""
    return (8 + 3 * types) * 2.0**-53


@compiled
def rounded_backup(hull: Floats, vertex: int, cost: float, stake: float, slack: float) -> float:
    """pay + fail * stake - cost, pushed past its rounding error in the direction of `slack`."""
    pay, risk = hull[vertex, PAY], hull[vertex, FAIL] * stake
    # The last term covers the vertices that the hull merged as equal.
    return float(pay - cost + risk + slack * (cost + abs(risk) + pay * (1 + SAME * 2.0**52)))


@compiled
def _bound(
    hull: Floats, beta: float, cost: float, horizon: int, slack: float, margin: float
) -> float:
    """A certified bound near `cost`: from above for a positive slack, else from below.

    With every update rounded down, the Bellman residual is at least the trial cost at all ages
    but the first, and h(1) >= 0 extends that to the first. No policy can then cost less.
    """
    widest = max(1e-9, 100 * margin)
    while margin <= widest:
        trial = cost * (1 + np.sign(slack) * margin)
        vertex, value = _best_tail(hull, beta, 1.0, trial, horizon)
        value += 4 * slack * (abs(value) + 2 * trial / hull[vertex, SUCCESS])
        if slack < 0 and beta * horizon**2 + value <= hull[-1, SLOPE]:
            # A dearer action may pay off later. But no failure from here on costs less than g.
            value = -trial if beta * horizon**2 >= trial else -np.inf
        for age in range(horizon - 1, 0, -1):
            stake = square_slot_cost(beta, value, 1.0, float(age))
            vertex = best_vertex(hull, vertex, stake)
            value = rounded_backup(hull, vertex, trial, stake, slack)
        if slack * value <= 0:
            return float(trial)
        margin *= 4
    return np.nan


@compiled
def _tail(
    hull: Floats, vertex: int, beta: float, discount: float, first: int
) -> tuple[float, float, float]:
    """Mean cost per slot, mean age and mean length, when one action holds from `first` on."""
    stay = discount * hull[vertex, FAIL]
    leave = (1 - discount) + discount * hull[vertex, SUCCESS]
    mean_age = first + stay / leave  # the extra age is geometric
    mean_square = mean_age * mean_age + stay / leave / leave
    return hull[vertex, PAY] + beta * hull[vertex, FAIL] * mean_square, mean_age, 1 / leave


@compiled
def _best_tail(
    hull: Floats, beta: float, discount: float, cost: float, first: int
) -> tuple[int, float]:
    """The vertex to hold from `first` on, and h(first) under it."""
    best, least = len(hull) - 1, np.inf
    for vertex in range(len(hull) - 1, 0 if first >= MAX_AGE else len(hull) - 2, -1):
        tail_cost, _, length = _tail(hull, vertex, beta, discount, first)
        value = (tail_cost - cost) * length
        if value <= least:
            best, least = vertex, value
    return best, least


@compiled
def _unreached(hull: Floats, beta: float, firsts: Ints, cost: float) -> bool:
    """Whether the ages past the limit add nothing to the policy's cost."""
    last = int(np.searchsorted(firsts, NEVER)) - 1
    split = np.append(firsts[: last + 1], MAX_AGE)
    twice = hull[np.minimum(np.arange(last + 2), last)]
    share = cycle_means(twice, beta, 1.0, split)[4]
    return bool(share * _tail(hull, last, beta, 1.0, MAX_AGE)[0] <= 1e-15 * cost)
