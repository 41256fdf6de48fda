"""The renewal solver for steady traffic.

Every update starts the process afresh, so a policy's average cost g is the mean cost of a cycle
over its mean length. Given a trial g, what a failure to update would cost at age d is

    stake(d) = beta loss(d) + gamma (min over a of  pay(a) + fail(a) stake(d + 1)  -  g).

One `backward_pass` finds the minimising policy, and its exact cost is the next g (Dinkelbach's
method). The discount gamma is 1 for the average cost; below 1, the same recursion gives the
discounted optimum. No age is cut off: past the last threshold, the stake has a closed form.

A policy here is `firsts`: the age from which each vertex of the hull, or a later one, is taken.
"""

from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.core.loss import Loss
from hdmap_gym.solvers.backward_pass import CLEAR, STRIDES, improve
from hdmap_gym.solvers.hull import edge_age
from hdmap_gym.solvers.jit import compiled, in_place, inlined
from hdmap_gym.solvers.moments import NEVER, form_of, loss_limit, terms_of
from hdmap_gym.solvers.vertices import FAIL, PAY, SAME, SLOPE

FAR = 2**60  # the oldest age that a threshold can have
TIE = 1e-13  # a stake this near a slope is a tie, which goes to the lower pay
MAX_PASSES = 500
COST, LOWER, UPPER, MEAN_AGE, MEAN_PAYMENT, PASSES = range(6)  # the figures of a solution

_SETTLED = 1e-15  # a cost that moves by less has converged
_FLAT = 40.0  # 1 - exp(-40) rounds to 1


class Room(NamedTuple):
    """Memory for the solver to work in, which many solves can share."""

    strides: Floats
    firsts: Ints
    shares: Floats


@compiled
def room_for(vertices: int) -> Room:
    return Room(np.empty(STRIDES), np.empty(vertices, np.int64), np.empty(vertices))


@compiled
def best_firsts(
    hull: Floats, beta: float, loss: Loss, discount: float, oldest: int, trial: float, firsts: Ints
) -> tuple[float, int]:
    """Fill `firsts` with the best policy that has no threshold past `oldest`.

    Returns its cost and the passes made. `trial` is a cost near the optimum, or NaN. Beta only
    multiplies the loss here, and may have any size.
    """
    return dinkelbach(hull, beta, loss, discount, oldest, trial, firsts, np.empty(STRIDES))


@in_place
def dinkelbach(
    hull: Floats,
    beta: float,
    loss: Loss,
    discount: float,
    oldest: int,
    trial: float,
    firsts: Ints,
    strides: Floats,
) -> tuple[float, int]:
    """`best_firsts`, in memory that the caller lends."""
    idle = beta * loss_limit(loss) if discount == 1 else np.inf  # the cost of never recruiting
    cost, passes = idle, 0
    if len(hull) > 1 and idle > 0:
        last_age = horizon(hull, beta, loss, oldest)
        trial = min(trial if trial >= 0 else _first_trial(hull[1, SLOPE], beta, loss), idle)
        while passes < MAX_PASSES:
            passes += 1
            cost, same_down_to = improve(
                hull, beta, loss, discount, trial, last_age, TIE, 0.0, strides, firsts
            )
            cost = min(cost, idle)
            overshot = passes == 1 and cost > trial * (1 + _SETTLED)
            if not (overshot or cost < min(trial * (1 - _SETTLED), same_down_to)):
                break
            trial = cost
    if passes == 0 or (idle < np.inf and cost >= idle * (1 - TIE)):
        for vertex in range(len(hull)):
            firsts[vertex] = NEVER if vertex else 1
        return idle, passes
    # Every stake is at least g. Where updates are very rare, rounding hides that from the pass.
    for vertex in range(1, len(hull)):
        if discount == 1 and cost > hull[vertex, SLOPE] * (1 + CLEAR):
            firsts[vertex] = 1
    return cost, passes


@in_place
def horizon(hull: Floats, beta: float, loss: Loss, oldest: int) -> int:
    """The age from which one action holds: the last edge is passed, or the loss is flat."""
    return int(min(edge_age(hull[-1, SLOPE], beta, loss), flat_age(loss), float(oldest)))


@inlined
def flat_age(loss: Loss) -> float:
    """The age from which the loss no longer rises, to the last digit; inf unless it is bounded."""
    if loss_limit(loss) == np.inf:
        return np.inf
    return float(max(np.ceil(_FLAT / -loss.rate) if loss.rate < 0 else 1.0, loss.starts[-1]))


@inlined
def _first_trial(slope: float, beta: float, loss: Loss) -> float:
    """Near the optimum where waits are long and the loss is like a power. Others take longer."""
    scale = beta * terms_of(loss, len(loss.starts) - 1)[1]
    if not scale:
        return beta * loss_limit(loss)
    power, scale = (1, scale * abs(loss.rate)) if loss.rate else (form_of(loss).top, scale)
    return float(scale * min(slope * (1 + 1 / power) / scale, 1e100) ** (power / (power + 1)))


@inlined
def rounding_slack(types: int) -> float:
    """The most that rounding, from the inputs on, can move one Bellman update, relatively."""
    return (8 + 3 * types) * 2.0**-53


@compiled
def rounded_backup(hull: Floats, vertex: int, cost: float, stake: float, slack: float) -> float:
    """pay + fail * stake - cost, pushed past its rounding error in the direction of `slack`."""
    pay, risk = hull[vertex, PAY], hull[vertex, FAIL] * stake
    # The last term covers the vertices that the hull merged as equal.
    return float(pay - cost + risk + slack * (cost + abs(risk) + pay * (1 + SAME * 2.0**52)))
