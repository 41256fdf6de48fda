"""The steady renewal solver's pass from old ages to young, which jumps over runs of ages.

For a trial cost g, the stake follows the recursion in `renewal`. It rises with the age, so the pass
need not visit each one. It holds a vertex of the hull for 1, 2, 4, ... ages (see `moments`) until
the stake falls to that vertex's slope, and bisects back to the threshold. A stake is kept as
`cost - g * length`, two sums in which nothing cancels.
"""

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.core.loss import Loss
from hdmap_gym.solvers.jit import in_place, inlined
from hdmap_gym.solvers.moments import (
    NEVER,
    Stride,
    at_age,
    doubled,
    form_of,
    hold,
    joined,
    loss_at,
    loss_limit,
    one_age,
    run_at,
    terms_of,
    times,
    weighed,
)
from hdmap_gym.solvers.vertices import FAIL, PAY, SLOPE, SUCCESS

STRIDES = (62, 10)  # the shape of the memory for strides: a row for each power of two
CLEAR = 1e-9  # a stake this far from a slope is not decided by rounding


@in_place
def improve(
    hull: Floats,
    beta: float,
    loss: Loss,
    discount: float,
    trial: float,
    age: int,
    tie: float,
    error: float,
    strides: Floats,
    firsts: Ints,
) -> tuple[float, float]:
    """One pass back from the horizon `age`, which fills `firsts` greedily.

    Returns that policy's cost, and a trial cost down to which the pass would choose the same.

    The certificate passes the sums' relative `error`, which is otherwise 0. The cost is then
    lowered by the most that rounding could have made a choice lose. If it is still `trial` or
    more, no policy costs less than `trial`.
    """
    form, run, lowest = form_of(loss), run_at(loss, age), lowest_vertex(hull, loss, discount)
    vertex, cost, length = _best_tail(hull, beta, loss, discount, trial, age, lowest, tie, error)
    same_down_to = 0.0 if vertex == len(hull) - 1 else trial
    for later in range(len(hull)):
        firsts[later] = 1 if later <= vertex else NEVER
    while age > 1:
        if loss.starts[run] == age:
            run -= 1
        youngest, terms = loss.starts[run], terms_of(loss, run)
        stay, leave = _chances(hull, vertex, discount)
        pay, slope = discount * hull[vertex, PAY], hull[vertex, SLOPE] * (1 + tie)
        stride, level, growing, bracketed = one_age(form, stay), 0, True, False
        while age > youngest:
            target = age - (1 << level)
            if target >= youngest:
                visits = joined(form, at_age(form, target, 1.0), stride.sums)
                new_cost = beta * weighed(form, terms, visits) + pay * visits[0]
                new_cost += times(stride.reach[0], cost)
                new_length = discount * visits[0] + stride.reach[0] * length
                stake = new_cost - trial * new_length
                noise = times(error, new_cost + trial * new_length)
                # An age once found to be too far stays so, or rounding could prolong the search.
                passed = (bracketed and target == youngest) or (
                    vertex > lowest and stake - noise <= slope
                )
                if passed and level:
                    youngest, bracketed = target, True
                else:
                    if error:
                        highest = max(stake, cost - trial * length) + noise
                        new_cost -= visits[0] * _most_regret(hull, vertex, highest)
                    age, cost, length = target, new_cost, new_length
                    while passed:
                        even = (cost * (1 + CLEAR) - hull[vertex, SLOPE]) / max(length, 1e-300)
                        firsts[vertex], same_down_to = age + 1, max(same_down_to, even)
                        vertex, youngest = vertex - 1, age
                        passed = vertex > lowest and stake - noise <= hull[vertex, SLOPE] * (
                            1 + tie
                        )
                    if growing and age > youngest:
                        _store(strides, level, stride)
                        stride, level = doubled(form, stride, leave), level + 1
                        continue
            if level:
                level, growing = level - 1, False
                stride = _stored(strides, level)
    fail = hull[vertex, FAIL]
    return float((hull[vertex, PAY] + times(fail, cost)) / (1 + fail * length)), same_down_to


@inlined
def lowest_vertex(hull: Floats, loss: Loss, discount: float) -> int:
    """1 if a free set is of use at every age, however far its stake underflows; else 0."""
    free = len(hull) > 1 and hull[1, SLOPE] == 0 and hull[1, FAIL] > 0
    return 1 if free and discount > 0 and loss_limit(loss) > 0 else 0


@inlined
def _best_tail(
    hull: Floats,
    beta: float,
    loss: Loss,
    discount: float,
    trial: float,
    age: int,
    lowest: int,
    tie: float,
    error: float,
) -> tuple[int, float, float]:
    """The vertex to hold from `age` on, and the cost and the length in its stake there."""
    last, alive = len(hull) - 1, at_age(form_of(loss), age, 1.0)
    here = beta * loss_at(loss, age)
    best, best_cost, best_length, least = last, np.inf, 1.0, np.inf
    settled, flat = here > hull[last, SLOPE], False
    for vertex in range(last, 0 if discount == 1 else lowest - 1, -1):
        stay, leave = _chances(hull, vertex, discount)
        lost = here / leave if flat else beta * hold(loss, stay, leave, age, NEVER, alive)[0]
        cost, length = lost + discount * hull[vertex, PAY] / leave, discount / leave
        stake = cost - trial * length
        if vertex == last and (settled or stake > hull[last, SLOPE] * (1 + abs(tie))):
            return last, cost, length
        if error and not flat:
            # A later switch may pay off. A loss that stops rising here can only cost less.
            if here < trial:
                return last, -np.inf, length
            flat, cost = True, (here + hull[last, PAY]) / leave
            stake = cost - trial * length
        value = hull[vertex, PAY] + times(hull[vertex, FAIL], stake)
        if discount == 1:
            better = value <= least + tie * abs(value) and value < np.inf
        else:  # the values of all vertices may be alike to the last digit
            better = stake <= hull[best, SLOPE] * (1 + tie)
        if better or vertex == last:
            best, best_cost, best_length, least = vertex, cost, length, value
    return best, best_cost, best_length


@inlined
def _most_regret(hull: Floats, vertex: int, stake: float) -> float:
    """The most that a dearer vertex could save in a slot with that stake."""
    excess = stake - hull[vertex + 1, SLOPE] if vertex + 1 < len(hull) else 0.0
    return float(excess * min(hull[vertex, FAIL], hull[-1, SUCCESS])) if excess > 0 else 0.0


@inlined
def _chances(hull: Floats, vertex: int, discount: float) -> tuple[float, float]:
    """The discounted chance that a cycle goes on, and 1 less that."""
    return discount * hull[vertex, FAIL], (1 - discount) + discount * hull[vertex, SUCCESS]


@inlined
def _store(strides: Floats, level: int, stride: Stride) -> None:
    for index in range(5):
        strides[level, index], strides[level, 5 + index] = stride.reach[index], stride.sums[index]


@inlined
def _stored(strides: Floats, level: int) -> Stride:
    row = strides[level]
    return Stride(
        (row[0], row[1], row[2], row[3], row[4]), (row[5], row[6], row[7], row[8], row[9])
    )
