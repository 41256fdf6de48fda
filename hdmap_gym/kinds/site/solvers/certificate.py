"""A steady policy's figures, and the proof that no other policy costs less.

Every update starts the process afresh, so a mean per slot is the mean sum over one cycle, divided
by the cycle's mean length. The policy's own cost bounds the optimum from above. From below, a trial
g is a bound if the best cycle at that g has `cost - g * length` of 0 or more, which one more
backward pass shows. Both sums are free of cancellation, so their relative error is known
beforehand, and widens the bounds.

A cost that is not the optimum's gets no certificate:

>>> from hdmap_gym import scenario, solve
>>> from hdmap_gym.kinds.site.loss import loss_of
>>> from hdmap_gym.kinds.site.solvers.hull import hulls
>>> hull, cost = hulls(scenario("default"))[0].vertices, solve("default").average_cost
>>> 0 < cost - lower_bound(hull, 0.1, loss_of("square"), cost, 2) < 1e-12
True
>>> lower_bound(hull, 0.1, loss_of("square"), 1.000001 * cost, 2)
nan
"""

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.jit import compiled, in_place, inlined, variable
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.kinds.site.loss import Loss
from hdmap_gym.kinds.site.solvers.hull import (
    FAIL,
    MONEY,
    PAY,
    SLOPE,
    SUCCESS,
    empty_bench,
    small_hull,
)
from hdmap_gym.kinds.site.solvers.moments import NEVER, at_age, form_of, hold, loss_limit, times
from hdmap_gym.kinds.site.solvers.renewal import (
    FAR,
    MAX_PASSES,
    Room,
    dinkelbach,
    horizon,
    improve,
    room_for,
)

Figures = tuple[float, float, float, float, float, float]  # see `renewal.COST`

_TIGHT = 1e-9  # how far a policy may be from the optimum, relatively
_WIDEST = 1e-6  # the same, for a problem in which rounding alone is near `_TIGHT`
_UNDERFLOW = 1e-280  # a cost below this has lost its digits
_LONGEST_DECAY = 750  # exp(-750) underflows, so no older rounding error is carried along


@in_place
def solve_steady(
    hull: Floats, beta: float, loss: Loss, discount: float, types: int, firsts: Ints, room: Room
) -> Figures:
    """Fill in the optimal `firsts`. The cost is NaN if it cannot be vouched for."""
    oldest = variable(MAX_AGE)
    passes = dinkelbach(hull, beta, loss, discount, oldest, np.nan, firsts, room.strides)[1]
    cost, lower, upper, age, money, _ = describe(hull, beta, loss, discount, types, firsts, room)
    cost = cost if passes < MAX_PASSES else np.nan
    return float(cost), float(lower), float(upper), float(age), float(money), float(passes)


@in_place
def describe(
    hull: Floats, beta: float, loss: Loss, discount: float, types: int, firsts: Ints, room: Room
) -> Figures:
    """A policy's figures. Its cost is NaN unless it is shown to be optimal."""
    cost, age, money = _means(hull, beta, loss, firsts, room.shares)
    last_age = horizon(hull, beta, loss, FAR)
    lower = upper = np.nan
    sound = cost < np.inf
    if sound and discount == 1:
        error = _error(hull, loss, last_age, types)
        lower = _lower_bound(hull, beta, loss, cost, last_age, error, room)
        sound = not np.isnan(lower)
        free_and_sure = hull[-1, SLOPE] == 0 and hull[-1, FAIL] == 0
        zero = cost == 0 and (free_and_sure or loss_limit(loss) == 0)
        upper = 0.0 if zero else max(cost * (1 + error), _UNDERFLOW)
    elif sound and last_age > MAX_AGE:
        dinkelbach(hull, beta, loss, discount, variable(FAR), np.nan, room.firsts, room.strides)
        sound = abs(_means(hull, beta, loss, room.firsts, room.shares)[0] - cost) <= _TIGHT * cost
    return cost if sound else np.nan, lower, upper, age, money, 0.0


@inlined
def _means(
    hull: Floats, beta: float, loss: Loss, firsts: Ints, shares: Floats
) -> tuple[float, float, float]:
    """The policy's cost, age and money."""
    lost, age, money = policy_means(hull, loss, firsts, shares)
    cost = beta * lost
    for vertex in range(len(hull)):
        cost += shares[vertex] * hull[vertex, PAY]
    return cost, age, money


@in_place
def policy_means(
    hull: Floats, loss: Loss, firsts: Ints, shares: Floats
) -> tuple[float, float, float]:
    """The means of fail * loss, of the age and of money. Fills in each vertex's share of time."""
    for vertex in range(len(hull)):
        shares[vertex] = 0.0
    if len(hull) == 1 or firsts[1] == NEVER:
        shares[0] = 1.0
        return loss_limit(loss), np.inf, 0.0
    losses = length = ages = money = 0.0
    alive = at_age(form_of(loss), 1, 1.0)
    for vertex in range(len(hull)):
        end = firsts[vertex + 1] if vertex + 1 < len(hull) else NEVER
        if firsts[vertex] < end:
            fail, success = hull[vertex, FAIL], hull[vertex, SUCCESS]
            lost, shares[vertex], aged, alive = hold(
                loss, fail, success, firsts[vertex], end, alive
            )
            losses, length, ages = losses + times(fail, lost), length + shares[vertex], ages + aged
    for vertex in range(len(hull)):
        shares[vertex] /= length
        money += shares[vertex] * hull[vertex, MONEY]
    return losses / length, ages / length, money


@compiled
def lower_bound(hull: Floats, beta: float, loss: Loss, cost: float, types: int) -> float:
    """A certified bound on the optimum, just under `cost`. NaN if the optimum is further off."""
    last_age = horizon(hull, beta, loss, FAR)
    error = _error(hull, loss, last_age, types)
    return _lower_bound(hull, beta, loss, cost, last_age, error, room_for(len(hull)))


@inlined
def _lower_bound(
    hull: Floats, beta: float, loss: Loss, cost: float, last_age: int, error: float, room: Room
) -> float:
    if cost < _UNDERFLOW:
        return 0.0
    idle, margin = beta * loss_limit(loss), error
    if len(hull) == 1:
        return idle * (1 - error)
    while margin <= min(max(_TIGHT, 100 * error), _WIDEST):
        trial = cost * (1 - margin)
        if trial < idle:
            least, _ = improve(
                hull, beta, loss, 1.0, trial, last_age, 0.0, error, room.strides, room.firsts
            )
            if trial <= least < np.inf:
                return trial * (1 - 2 * error)
        margin *= 4
    return np.nan


@inlined
def _error(hull: Floats, loss: Loss, last_age: int, types: int) -> float:
    """The most that rounding can move a cycle's cost or length, relatively."""
    growth = max(loss.rate, 0.0)
    steps = 8 + min(last_age * (1 + growth), float(_LONGEST_DECAY + len(hull) + len(loss.starts)))
    # The tail of an exponential loss divides by this difference.
    spare = hull[-1, SUCCESS] - hull[-1, FAIL] * np.expm1(growth)
    if growth:
        steps += 2 * hull[-1, SUCCESS] / spare if spare > 0 else np.inf
    return float(steps * rounding_slack(types))


@inlined
def rounding_slack(types: int) -> float:
    """The most that rounding, from the inputs on, can move one Bellman update, relatively."""
    return (8 + 3 * types) * 2.0**-53


# Python's ways in. A steady solve takes about a microsecond, so making arrays and objects is most
# of what it costs, and each of these goes from numbers to a policy in one call.


@compiled
def solve_fleet(
    beta: float, discount: float, fleet: Floats, starts: Ints, weights: Floats, rate: float
) -> tuple[Figures, list[int], list[int]]:
    """The figures, and the first age and the action of each step of the policy.

    `fleet` has each type's arrival, quality and cost in turn. The loss comes in parts, which
    Numba takes in faster; its `step` plays no part.
    """
    types = len(fleet) // 3
    bench, room = empty_bench(1 << types, variable(1)), room_for(1 << types)
    count = small_hull(beta, fleet[0::3], fleet[1::3], fleet[2::3], bench)
    firsts, loss = np.empty(count, np.int64), Loss(starts, weights, weights, rate)
    figures = solve_steady(bench.vertices[:count], beta, loss, discount, types, firsts, room)
    ages: list[int] = []
    actions: list[int] = []
    for vertex in range(count):
        if _is_taken(firsts, vertex):
            ages.append(int(firsts[vertex]))
            actions.append(int(bench.words[vertex, 0]))
    return figures, ages, actions


@compiled
def solve_hull(
    hull: Floats, beta: float, loss: Loss, discount: float, types: int, firsts: Ints
) -> Figures:
    """Fill in the optimal `firsts` on any hull, and return its figures."""
    return solve_steady(hull, beta, loss, discount, types, firsts, room_for(len(hull)))


@compiled
def solve_rows(
    loss: Loss,
    beta: Floats,
    arrival: Floats,
    quality: Floats,
    cost: Floats,
    figures: Floats,
    thresholds: NDArray[np.int32],
    actions: NDArray[np.int16],
) -> int:
    """Fill the outputs, and return the most steps that a policy has, even if they do not fit."""
    most, types = 0, cost.shape[1]
    bench, room = empty_bench(1 << types, variable(1)), room_for(1 << types)
    every_first = np.empty(1 << types, np.int64)
    for row in range(len(beta)):
        count = small_hull(beta[row], arrival[row], quality[row], cost[row], bench)
        firsts = every_first[:count]
        found = solve_steady(bench.vertices[:count], beta[row], loss, 1.0, types, firsts, room)
        for column in range(len(found)):
            figures[row, column] = found[column]
        steps = 0
        for vertex in range(count):
            if _is_taken(firsts, vertex):
                if steps < thresholds.shape[1]:
                    thresholds[row, steps] = firsts[vertex]
                    actions[row, steps] = bench.words[vertex, 0]
                steps += 1
        most = max(most, steps)
    return most


@inlined
def _is_taken(firsts: Ints, vertex: int) -> bool:
    return bool(firsts[vertex] < (firsts[vertex + 1] if vertex + 1 < len(firsts) else NEVER))
