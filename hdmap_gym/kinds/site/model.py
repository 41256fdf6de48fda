"""The model's formulas. Each works on numbers and on arrays, and the solvers compile them.

An action is a set of vehicle types, coded as a bit mask. In a slot at age d it costs

    u(d, a) = pay(a) + beta * fail(a) * loss(d)

on average, where pay = (1 - beta) * money, money is the sum of arrival * cost over the set, and
fail is the chance that none of the set updates the map. `success` is 1 - fail, carried beside it
because either may be too small to recover from the other.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats
from hdmap_gym.kinds.site.problem import Problem

Real = Any  # a float, or an array of them


def weigh_money(beta: float, money: Real) -> Real:
    """What money adds to the cost."""
    return (1.0 - beta) * money


def slot_cost(beta: float, pay: Real, fail: Real, loss: Real) -> Real:
    """u(d, a), given loss(d); with the realised pay and `fail` as 0 or 1, the sampled cost."""
    return pay + beta * fail * loss


def add_type(
    money: Real, success: Real, fail: Real, arrival: Real, quality: Real, cost: Real
) -> tuple[Real, Real, Real]:
    """The money, success and fail of a set once one more type has joined it."""
    miss = (1.0 - arrival) + arrival * (1.0 - quality)
    return money + arrival * cost, success + fail * arrival * quality, fail * miss


class Effects(NamedTuple):
    """What actions do in one slot, as arrays of one shape."""

    money: Floats
    success: Floats
    fail: Floats


def members(actions: Sequence[int], types: int) -> NDArray[np.bool_]:
    """Shape (actions, types): whom each action recruits. Masks may exceed 64 bits."""
    width = (types + 7) // 8
    packed = b"".join(int(action).to_bytes(width, "little") for action in actions)
    rows = np.frombuffer(packed, np.uint8).reshape(-1, width)
    return np.unpackbits(rows, axis=1, count=types, bitorder="little").astype(bool)


def effects(problem: Problem, actions: Sequence[int] | None = None) -> Effects:
    """Shape (states, actions), for the given actions or for all of them."""
    actions = range(problem.action_count) if actions is None else actions
    return effects_at(problem.arrivals, problem.qualities, problem.costs, actions)


def effects_at(
    arrivals: Floats, qualities: Floats, costs: Floats, actions: Sequence[int]
) -> Effects:
    """Shape (rows, actions), under each row of arrival chances."""
    recruited = members(actions, len(costs))
    shape = (len(arrivals), len(recruited))
    money, success, fail = np.zeros(shape), np.zeros(shape), np.ones(shape)
    for index, (quality, cost) in enumerate(zip(qualities, costs, strict=True)):
        arrival = np.outer(arrivals[:, index], recruited[:, index])
        money, success, fail = add_type(money, success, fail, arrival, quality, cost)
    # Whether a cost is infinite turns on whether fail is 0, so underflow must not decide it.
    sure = ((arrivals == 1) & (qualities == 1)) @ recruited.T
    return Effects(money, success, np.where(sure, 0.0, np.maximum(fail, np.finfo(float).tiny)))
