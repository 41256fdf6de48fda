"""Sums of a loss over any number of ages, by repeated squaring.

While one action holds, a cycle goes on from each age to the next with the same chance s. All that
is needed of n such ages is the moments of the weights s^j on j = 0, ..., n - 1:

    (sum of s^j, of s^j j, of s^j j^2, of s^j j^3, of s^j j^4)

or, for a loss with a rate, with |exp(rate j) - 1| in the place of j^2. Since (i + j)^k and
exp(rate (i + j)) split into terms in i and in j, moments can be `joined`, and joining a stride of
n ages to itself gives one of 2n. No step cancels, as closed forms do when n (1 - s) is small.

With s = 1/2 and the square loss, the sums of s^(d - 1) times d^2, 1 and d over all ages d are:

>>> from hdmap_gym.kinds.site.loss import loss_of
>>> loss = loss_of("square")
>>> hold(loss, 0.5, 0.5, 1, NEVER, at_age(form_of(loss), 1, 1.0))[:3]
(12.0, 2.0, 4.0)
"""

import math
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.jit import in_place, inlined
from hdmap_gym.kinds.site.loss import Loss

NEVER = 2**62  # as an age

Moments = tuple[float, float, float, float, float]


class Form(NamedTuple):
    """A loss in each of its runs is `base + scale * moments[top]`."""

    top: int
    rate: float


class Stride(NamedTuple):
    """n ages: the moments of the weight s^n at n, and of the weights s^j below it."""

    reach: Moments
    sums: Moments


@inlined
def form_of(loss: Loss) -> Form:
    return Form(2 if loss.rate else loss.weights.shape[1] - 1, loss.rate)


@inlined
def terms_of(loss: Loss, run: int) -> tuple[float, float]:
    """The run's `base` and `scale`."""
    return loss.weights[run, 0], loss.weights[run, -1] if loss.weights.shape[1] > 1 else 0.0


@inlined
def times(weight: float, value: float) -> float:
    """A product in which a weight of 0 outweighs an overflow."""
    return weight * value if weight else 0.0


@inlined
def weighed(form: Form, terms: tuple[float, float], moments: Moments) -> float:
    """The sum of weight * loss."""
    return times(terms[0], moments[0]) + times(terms[1], moments[form.top])


@inlined
def at_age(form: Form, age: int, weight: float) -> Moments:
    """The moments of one weight at one age."""
    d = float(age)
    first = weight * d
    if form.rate:
        return weight, first, weight * abs(np.expm1(form.rate * d)), 0.0, 0.0
    return weight, first, first * d, first * d * d, first * d * d * d


@inlined
def joined(form: Form, u: Moments, v: Moments) -> Moments:
    """The moments of i + j, where i has the moments u and j has v."""
    mass, first, second = u[0] * v[0], u[0] * v[1] + u[1] * v[0], u[0] * v[2] + u[2] * v[0]
    if form.rate:
        return mass, first, second + math.copysign(u[2] * v[2], form.rate), 0.0, 0.0
    second += 2 * u[1] * v[1]
    if form.top < 3:
        return mass, first, second, 0.0, 0.0
    third = u[0] * v[3] + u[3] * v[0] + 3 * (u[1] * v[2] + u[2] * v[1])
    fourth = u[0] * v[4] + u[4] * v[0] + 4 * (u[1] * v[3] + u[3] * v[1]) + 6 * u[2] * v[2]
    return mass, first, second, third, fourth


@inlined
def one_age(form: Form, stay: float) -> Stride:
    return Stride(at_age(form, 1, stay), (1.0, 0.0, 0.0, 0.0, 0.0))


@inlined
def doubled(form: Form, stride: Stride, leave: float) -> Stride:
    """Twice as many ages. `leave` is 1 - s, the more exact of the two where s is near 1."""
    u, v = stride.sums, joined(form, stride.reach, stride.sums)
    sums = u[0] + v[0], u[1] + v[1], u[2] + v[2], u[3] + v[3], u[4] + v[4]
    reach, left = joined(form, stride.reach, stride.reach), leave * sums[0]
    stay = 1 - left if left < 0.5 else reach[0]
    return Stride((stay, reach[1], reach[2], reach[3], reach[4]), sums)


@inlined
def endless(form: Form, stay: float, leave: float) -> Moments:
    """The sums of a stride that never ends. `leave` must be above 0."""
    odds, mass = stay / leave, 1 / leave
    first = odds * mass
    if form.rate:
        growth = stay * np.expm1(form.rate)
        second = mass * abs(growth) / (leave - growth) if growth < leave else np.inf
        return mass, first, second, 0.0, 0.0
    second = odds * (mass + 2 * first)
    third = odds * (mass + 3 * (first + second))
    return mass, first, second, third, odds * (mass + 4 * (first + third) + 6 * second)


@in_place
def hold(
    loss: Loss, stay: float, leave: float, first: int, end: int, alive: Moments
) -> tuple[float, float, float, Moments]:
    """Hold one action from age `first`, where the weight is `alive`, up to but not at `end`.

    Returns the weighted sums of the loss, of 1 and of the age, and the weight at `end`.
    """
    form, run = form_of(loss), run_at(loss, first)
    losses = slots = ages = 0.0
    while first < end and (alive[0] or alive[form.top]):
        stop = min(end, loss.starts[run + 1]) if run + 1 < len(loss.starts) else end
        terms, stride, count = terms_of(loss, run), one_age(form, stay), stop - first
        if stop == NEVER:
            stride, count = Stride(stride.reach, endless(form, stay, leave)), 1
        while count:
            if count & 1:
                visits = joined(form, alive, stride.sums)
                losses += weighed(form, terms, visits)
                slots, ages = slots + visits[0], ages + visits[1]
                alive = joined(form, alive, stride.reach)
            count >>= 1
            if count:
                stride = doubled(form, stride, leave)
        first, run = stop, run + 1
    return np.inf if np.isnan(losses) else losses, slots, ages, alive


@inlined
def run_at(loss: Loss, age: int) -> int:
    low, high = 0, len(loss.starts)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if loss.starts[middle] <= age else (low, middle)
    return low


@inlined
def loss_at(loss: Loss, age: int) -> float:
    form = form_of(loss)
    return weighed(form, terms_of(loss, run_at(loss, age)), at_age(form, age, 1.0))


@inlined
def loss_limit(loss: Loss) -> float:
    """`Loss.limit`, for compiled code."""
    base, scale = terms_of(loss, len(loss.starts) - 1)
    return base + scale if loss.rate < 0 or not scale else np.inf


@in_place
def passing_age(loss: Loss, level: float) -> float:
    """The first whole age at which the loss is over `level`; inf if there is none."""
    form, run, after = form_of(loss), 0, len(loss.starts)
    while after - run > 1:
        middle = (run + after) // 2
        over = loss_at(loss, loss.starts[middle]) > level
        run, after = (run, middle) if over else (middle, after)
    base, scale = terms_of(loss, run)
    if base > level:
        return 1.0
    rest = (level - base) / scale if scale else np.inf
    if form.rate > 0:
        age = np.log1p(rest) / form.rate
    elif form.rate < 0:
        age = np.log1p(-rest) / form.rate if rest < 1 else np.inf
    else:
        age = np.sqrt(rest) if form.top == 2 else rest ** (1 / max(form.top, 1))
    following = float(loss.starts[after]) if after < len(loss.starts) else np.inf
    return float(min(np.floor(age) + 1, following))
