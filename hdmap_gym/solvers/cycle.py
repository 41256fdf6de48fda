"""The exact long-run means of a policy in steady traffic.

Every update starts the process afresh, so a mean per slot is the mean sum over one cycle, divided
by the cycle's mean length. A policy here is `firsts`: the age from which each vertex of the hull,
or a later one, is taken.
"""

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.core.loss import Loss
from hdmap_gym.solvers.jit import in_place
from hdmap_gym.solvers.moments import NEVER, at_age, form_of, hold, loss_limit, times
from hdmap_gym.solvers.vertices import FAIL, MONEY, SUCCESS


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
