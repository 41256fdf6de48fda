"""The renewal solver for steady traffic.

Every update starts the process afresh, so a policy's average cost g is the mean cost of a cycle
over its mean length. Given a trial g, what a failure to update would cost at age d is

    stake(d) = beta loss(d) + gamma (min over a of  pay(a) + fail(a) stake(d + 1)  -  g).

One backward pass finds the minimising policy, and its exact cost is the next g (Dinkelbach's
method). The discount gamma is 1 for the average cost; below 1, the same recursion gives the
discounted optimum. No age is cut off: past the last threshold, the stake has a closed form.

The stake rises with the age, so the pass need not visit each one. It holds a vertex of the hull for
1, 2, 4, ... ages (see `moments`) until the stake falls to that vertex's slope, and bisects back to
the threshold. A stake is kept as `cost - g * length`, two sums in which nothing cancels.

A policy here is `firsts`: the age from which each vertex of the hull, or a later one, is taken.
"""

from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.core.loss import Loss
from hdmap_gym.solvers.hull import FAIL, MONEY, PAY, SAME, SLOPE, SUCCESS, edge_age
from hdmap_gym.solvers.jit import compiled, in_place, inlined, square_slot_cost
from hdmap_gym.solvers.moments import NEVER as NEVER
from hdmap_gym.solvers.moments import (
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
MAX_PASSES = 500
COST, LOWER, UPPER, MEAN_AGE, MEAN_PAYMENT, PASSES = range(6)  # the figures of a solution

_SETTLED = 1e-15  # a cost that moves by less has converged
_CLEAR = 1e-9  # a stake this far from a slope is not decided by rounding
_STRIDES = (62, 10)  # one for each power of two up to FAR
_FLAT = 40.0  # 1 - exp(-40) rounds to 1


class Room(NamedTuple):
    """Memory for the solver to work in, which many solves can share."""

    strides: Floats
    firsts: Ints
    shares: Floats


@compiled
def room_for(vertices: int) -> Room:
    return Room(np.empty(_STRIDES), np.empty(vertices, np.int64), np.empty(vertices))


@compiled
def best_firsts(
    hull: Floats, beta: float, loss: Loss, discount: float, oldest: int, trial: float, firsts: Ints
) -> tuple[float, int]:
    """Fill `firsts` with the best policy that has no threshold past `oldest`.

    Returns its cost and the passes made. `trial` is a cost near the optimum, or NaN. Beta only
    multiplies the loss here, and may have any size.
    """
    return dinkelbach(hull, beta, loss, discount, oldest, trial, firsts, np.empty(_STRIDES))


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
        if discount == 1 and cost > hull[vertex, SLOPE] * (1 + _CLEAR):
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
    With a relative `error` of the sums, whatever a choice within it could have lost is taken off
    the cost. If that is still `trial` or more, no policy costs less than `trial`.
    """
    form, run, lowest = form_of(loss), run_at(loss, age), lowest_vertex(hull, loss, discount)
    vertex, cost, length = _best_tail(hull, beta, loss, discount, trial, age, lowest, tie, error)
    same_down_to = 0.0 if vertex == len(hull) - 1 else trial
    for later in range(len(hull)):
        firsts[later] = 1 if later <= vertex else NEVER
    while age > 1:
        if loss.starts[run] == age:
            run -= 1
        start, terms = loss.starts[run], terms_of(loss, run)
        stay, leave = _chances(hull, vertex, discount)
        pay = discount * hull[vertex, PAY]
        slope = hull[vertex, SLOPE] * (1 + tie) if vertex > lowest else -np.inf
        stride, level, growing = one_age(form, stay), 0, True
        while True:
            taken = False
            if age - (1 << level) >= start:
                visits = joined(form, at_age(form, age - (1 << level), 1.0), stride.sums)
                new_cost = beta * weighed(form, terms, visits) + pay * visits[0]
                new_cost += times(stride.reach[0], cost)
                new_length = discount * visits[0] + stride.reach[0] * length
                stake = new_cost - trial * new_length
                noise = times(error, new_cost + trial * new_length)
                passed = stake - noise <= slope
                taken = level == 0 or not passed
                if taken:
                    if error and vertex + 1 < len(hull):
                        doubt = max(stake, cost - trial * length) + noise - hull[vertex + 1, SLOPE]
                        if doubt > 0:  # the next vertex may be the better one at these ages
                            gain = min(hull[vertex, FAIL], hull[-1, SUCCESS])
                            new_cost -= visits[0] * gain * doubt
                    age, cost, length = age - (1 << level), new_cost, new_length
                    while vertex > lowest and stake - noise <= hull[vertex, SLOPE] * (1 + tie):
                        even = (cost * (1 + _CLEAR) - hull[vertex, SLOPE]) / max(length, 1e-300)
                        firsts[vertex], same_down_to = age + 1, max(same_down_to, even)
                        vertex -= 1
                    if passed or age == start:
                        break
            if taken and growing:
                _store(strides, level, stride)
                stride, level = doubled(form, stride, leave), level + 1
            elif level:
                level, growing = level - 1, False
                stride = _stored(strides, level)
            else:
                break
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
def _chances(hull: Floats, vertex: int, discount: float) -> tuple[float, float]:
    """The discounted chance that a cycle goes on, and 1 less that."""
    return discount * hull[vertex, FAIL], (1 - discount) + discount * hull[vertex, SUCCESS]


@inlined
def _first_trial(slope: float, beta: float, loss: Loss) -> float:
    """Near the optimum where waits are long and the loss is like a power. Others take longer."""
    scale = beta * terms_of(loss, len(loss.starts) - 1)[1]
    if not scale:
        return np.inf
    power, scale = (1, scale * abs(loss.rate)) if loss.rate else (form_of(loss).top, scale)
    return float(scale * min(slope * (1 + 1 / power) / scale, 1e100) ** (power / (power + 1)))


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
            if alive < 1e-290:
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
def _tail(
    hull: Floats, vertex: int, beta: float, discount: float, first: int
) -> tuple[float, float, float]:
    """Mean cost per slot, mean age and mean length, when one action holds from `first` on."""
    stay = discount * hull[vertex, FAIL]
    leave = (1 - discount) + discount * hull[vertex, SUCCESS]
    mean_age = first + stay / leave  # the extra age is geometric
    mean_square = mean_age * mean_age + stay / leave / leave
    return hull[vertex, PAY] + beta * hull[vertex, FAIL] * mean_square, mean_age, 1 / leave
