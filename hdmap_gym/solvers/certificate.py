"""A steady policy's figures, and the proof that no other policy costs less.

The policy's own cost bounds the optimum from above. From below, a trial g is a bound if the best
cycle at that g has `cost - g * length` of 0 or more, which one more backward pass shows. Both sums
are free of cancellation, so their relative error is known beforehand, and widens the bounds.
"""

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.core.loss import Loss
from hdmap_gym.solvers.cycle import policy_means
from hdmap_gym.solvers.hull import FAIL, PAY, SLOPE, SUCCESS
from hdmap_gym.solvers.jit import compiled
from hdmap_gym.solvers.moments import loss_limit
from hdmap_gym.solvers.renewal import (
    COST,
    FAR,
    LOWER,
    MAX_PASSES,
    MEAN_AGE,
    MEAN_PAYMENT,
    PASSES,
    UPPER,
    best_firsts,
    horizon,
    improve,
    room_for_strides,
    rounding_slack,
)

_TIGHT = 1e-9  # how far a policy may be from the optimum, unless rounding alone is near that
_WIDEST = 1e-6  # and even then
_UNDERFLOW = 1e-280  # a cost below this has lost its digits
_LONGEST_DECAY = 750  # exp(-750) underflows, so no older rounding error is carried along


@compiled
def solve_steady(
    hull: Floats,
    beta: float,
    loss: Loss,
    discount: float,
    types: int,
    firsts: Ints,
    figures: Floats,
) -> None:
    """Fill in the optimal `firsts` and its figures. The cost is NaN if it cannot be vouched for."""
    passes = best_firsts(hull, beta, loss, discount, MAX_AGE, np.nan, firsts)[1]
    describe(hull, beta, loss, discount, types, firsts, figures)
    figures[PASSES] = passes
    if passes == MAX_PASSES:
        figures[COST] = np.nan


@compiled
def describe(
    hull: Floats,
    beta: float,
    loss: Loss,
    discount: float,
    types: int,
    firsts: Ints,
    figures: Floats,
) -> None:
    """Fill in a policy's figures. Its cost is NaN unless it is shown to be optimal."""
    cost, figures[MEAN_AGE], figures[MEAN_PAYMENT] = _means(hull, beta, loss, firsts)
    figures[COST] = figures[LOWER] = figures[UPPER] = np.nan
    if not cost < np.inf:
        return
    if discount == 1:
        figures[LOWER] = lower_bound(hull, beta, loss, cost, types)
        figures[UPPER] = cost * (1 + _error(hull, loss, horizon(hull, beta, loss, FAR), types))
        free_and_sure = hull[-1, SLOPE] == 0 and hull[-1, FAIL] == 0
        if cost < _UNDERFLOW and (cost or not (free_and_sure or loss_limit(loss) == 0)):
            figures[UPPER] = _UNDERFLOW
        if np.isnan(figures[LOWER]):
            return
    elif horizon(hull, beta, loss, FAR) > MAX_AGE:
        unlisted = np.empty(len(hull), np.int64)
        best_firsts(hull, beta, loss, discount, FAR, np.nan, unlisted)
        if not abs(_means(hull, beta, loss, unlisted)[0] - cost) <= _TIGHT * cost:
            return
    figures[COST] = cost


@compiled
def lower_bound(hull: Floats, beta: float, loss: Loss, cost: float, types: int) -> float:
    """A certified bound on the optimum, just under `cost`. NaN if the optimum is further off."""
    if cost < _UNDERFLOW:
        return 0.0
    last_age = horizon(hull, beta, loss, FAR)
    margin = error = _error(hull, loss, last_age, types)
    if len(hull) == 1:
        return beta * loss_limit(loss) * (1 - error)
    strides, firsts = room_for_strides(), np.empty(len(hull), np.int64)
    while margin <= min(max(_TIGHT, 100 * error), _WIDEST):
        trial = min(cost, beta * loss_limit(loss)) * (1 - margin)
        least = improve(hull, beta, loss, 1.0, trial, last_age, 0.0, error, strides, firsts)
        if trial <= least < np.inf and cost * (1 - 2 * margin) <= trial:
            return trial * (1 - 2 * error)
        margin *= 4
    return np.nan


@compiled
def _means(hull: Floats, beta: float, loss: Loss, firsts: Ints) -> tuple[float, float, float]:
    """The policy's cost, age and money."""
    shares = np.empty(len(hull))
    lost, age, money = policy_means(hull, loss, firsts, shares)
    cost = beta * lost
    for vertex in range(len(hull)):
        cost += shares[vertex] * hull[vertex, PAY]
    return cost, age, money


@compiled
def _error(hull: Floats, loss: Loss, last_age: int, types: int) -> float:
    """The most that rounding can move a cycle's cost or length, relatively."""
    growth = max(loss.rate, 0.0)
    steps = 8 + min(last_age * (1 + growth), float(_LONGEST_DECAY + len(hull) + len(loss.starts)))
    # The tail of an exponential loss divides by this difference.
    spare = hull[-1, SUCCESS] - hull[-1, FAIL] * np.expm1(growth)
    if growth:
        steps += 2 * hull[-1, SUCCESS] / spare if spare > 0 else np.inf
    return float(steps * rounding_slack(types))
