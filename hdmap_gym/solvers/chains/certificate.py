"""Bounds on the optimum that rounding cannot break.

Take any gains, and round every step of the backward recursion down. If w(1) is then at least 0 in
every state, no policy costs less than the gains' stationary mean. If it is at most 0 with every
step rounded up, the greedy policy costs no more. So the solver's gains are moved a little each way
until the test is passed.

The recursion may start at any age. From there on, the upper bound holds some vertices for ever.
The lower bound lets the loss rise no further, which can only lower the optimum.
"""

import math

import numpy as np

from hdmap_gym.base.arrays import Floats
from hdmap_gym.solvers.chains.backward import Backward, Holding

WIDEST = 1e-7  # the relative distance from the cost beyond which a bound backs no answer


def certified_bound(
    backward: Backward, gains: Floats, age: int, slack: float, margin: float
) -> float:
    """A bound from above for a positive slack, and else from below; NaN if none is found.

    `margin` is the relative distance to try first, and `age` where the recursion starts.
    """
    stationary, gains = backward.road.stationary, np.maximum(gains, 0.0)
    shift = math.copysign(0.5, slack) * (gains + stationary @ gains)
    while margin <= WIDEST:
        trial = gains + margin * shift
        held = backward.hold_best(trial, age) if slack > 0 else _least_from(backward, trial, age)
        if held is not None and (slack * backward.sweep(trial, age, held, slack)[1] <= 0).all():
            return float(stationary @ trial * (1 + slack * len(gains)))
        margin = WIDEST if margin < WIDEST < 8 * margin else 8 * margin
    return math.nan


def _least_from(backward: Backward, gains: Floats, age: int) -> Holding | None:
    """Values at that age which no policy undercuts."""
    held = backward.hold_last(gains, age)
    if held.greedy or (backward.passed and age == backward.horizon):
        return held  # the stakes only rise, so the last vertices stay best
    held = backward.hold_best(gains, age, frozen=True)
    return held if held.greedy else None
