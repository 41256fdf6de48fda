"""The renewal solver for steady traffic.

Every update starts the process afresh, so a policy's average cost g is the mean cost of a cycle
over its mean length. Given a trial g, what a failure to update would cost at age d is

    stake(d) = beta loss(d) + gamma (min over a of  pay(a) + fail(a) stake(d + 1)  -  g).

One pass from old ages to young finds the minimising policy, and its exact cost is the next g
(Dinkelbach's method). The discount gamma is 1 for the average cost; below 1, the same recursion
gives the discounted optimum. No age is cut off: past the last threshold, the stake has a closed
form.

The stake rises with the age, so the pass need not visit each one. It holds a vertex of the hull for
1, 2, 4, ... ages (see `moments`) until the stake falls to that vertex's slope, and bisects back to
the threshold. A stake is kept as `cost - g * length`, two sums in which nothing cancels.

A policy here is `firsts`: the age from which each vertex of the hull, or a later one, is taken.

>>> from hdmap_gym import scenario
>>> from hdmap_gym.kinds.site.loss import loss_of
>>> from hdmap_gym.kinds.site.solvers.hull import hulls
>>> hull, firsts = hulls(scenario("default"))[0].vertices, np.empty(4, np.int64)
>>> cost, passes = dinkelbach(
...     hull, 0.1, loss_of("square"), 1.0, FAR, np.nan, firsts, np.empty(STRIDES)
... )
>>> round(cost, 6), firsts.tolist()
(1.237704, [1, 3, 4, 7])
"""

from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.jit import compiled, in_place, inlined, variable
from hdmap_gym.kinds.site.loss import Loss
from hdmap_gym.kinds.site.solvers.hull import FAIL, PAY, SLOPE, SUCCESS, edge_age
from hdmap_gym.kinds.site.solvers.moments import (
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

FAR = 2**60  # the oldest age that a threshold can have
TIE = 1e-13  # a stake this near a slope is a tie, which goes to the lower pay
CLEAR = 1e-9  # a stake this far from a slope is not decided by rounding
MAX_PASSES = 500
STRIDES = (62, 10)  # the shape of the memory for strides: a row for each power of two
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
    """Fill `firsts` with the best policy that has no threshold past `oldest`.

    Returns its cost and the passes made. `trial` is a cost near the optimum, or NaN. Beta only
    multiplies the loss here, and may have any size. `strides` is memory to work in.
    """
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


@inlined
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
    settled, flat, end = here > hull[last, SLOPE], False, variable(NEVER)
    for vertex in range(last, 0 if discount == 1 else lowest - 1, -1):
        stay, leave = _chances(hull, vertex, discount)
        lost = here / leave if flat else beta * hold(loss, stay, leave, age, end, alive)[0]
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
