"""The exact long-run figures of an hourly threshold policy on the real clock.

Given the times at which cycles start, each cycle is a plain product of chances of failing. Once
every threshold and every run of the loss has been passed, a whole period multiplies all cycles by
one chance F, so the ages beyond one more period are a geometric series.
"""

import math

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.core.loss import Loss
from hdmap_gym.planning.network.clock.update_times import update_times
from hdmap_gym.solvers.jit import compiled
from hdmap_gym.solvers.moments import NEVER
from hdmap_gym.solvers.vertices import FAIL, MONEY, SLOPE, SUCCESS

_NEGLIGIBLE = 1e-17  # of the cycles, under a loss that does not compound
_UNDERFLOW = 1e-290  # below this, arithmetic is slow and adds nothing


class LossTable:
    """A loss at ages 0, 1, 2, ..., listed as far as has been asked for. It is 0 at age 0."""

    def __init__(self, loss: Loss) -> None:
        self.loss, self._listed = loss, np.zeros(1)

    def up_to(self, age: int) -> Floats:
        listed = self._listed
        if len(listed) <= age:
            listed = self._listed = np.append(0.0, self.loss(np.arange(1, 2 * age + 1)))
        return listed[: age + 1]


def clock_figures(
    hours: Ints, hulls: Floats, firsts: Ints, losses: LossTable, overdue_after: int
) -> tuple[tuple[float, float, float, float], Floats]:
    """The figures as `Choices` has them, and the share of time at each hour's paying vertices."""
    every_hour, period, loss = np.arange(len(hulls)), len(hours), losses.loss
    last = (firsts < NEVER).sum(axis=1) - 1
    if not last.any():
        return (0.0, loss.limit, math.inf, 1.0), np.zeros(firsts.shape)
    success = np.column_stack([hulls[:, :, SUCCESS], hulls[every_hour, last, SUCCESS]])
    updates, masses = update_times(hours, _evened(hulls, firsts), success)
    visits = np.array([np.bincount(hours, mass, len(hulls)) for mass in masses.T]).T
    visits[every_hour, last] += visits[:, -1]
    visits = visits[:, :-1] / updates.sum()

    first = int(firsts[:, 1].min())
    steady_from = int(max(firsts[firsts < NEVER].max(), loss.starts[-1], overdue_after))
    failed = np.zeros(steady_from + period)  # by age: the chance that a cycle fails at it
    failed[:first] = 1.0
    stop_from = NEVER if loss.rate > 0 else int(loss.starts[-1])
    fail = np.ascontiguousarray(hulls[:, :, FAIL])
    count = _fill_failures(hours, fail, firsts, updates / updates.sum(), first, stop_from, failed)
    failed, ages = failed[:count], np.arange(count)
    length, older, overdue = failed.sum(), (failed * ages).sum(), failed[overdue_after:].sum()
    lost = (failed * losses.up_to(count - 1)).sum()
    if count == steady_from + period:
        with np.errstate(divide="ignore"):
            log_fail = float(np.log1p(-success[hours, -1]).sum())
        tail, ages = failed[steady_from:], ages[steady_from:]
        again = math.exp(log_fail) / -math.expm1(log_fail)  # the mean number of further periods
        length += again * tail.sum()
        overdue += again * tail.sum()
        older += again * (tail * (ages + period * (1 + again))).sum()
        lost += _later_loss(loss, tail @ loss.basis(ages), log_fail, period)
    payment = (visits * hulls[:, :, MONEY]).sum() / length
    return (payment, lost / length, 1 + older / length, overdue / length), visits / length


def _evened(hulls: Floats, firsts: Ints) -> Ints:
    """The same policy, but an hour without traffic keeps in step with the others."""
    empty = hulls[:, 1, SLOPE] == np.inf
    return np.where(empty[:, None], firsts[~empty].max(axis=0), firsts)


def _later_loss(loss: Loss, moments: Floats, log_fail: float, period: int) -> float:
    """The loss in all periods after the one in which the failures' basis sums to `moments`."""
    if log_fail + loss.rate * period >= 0 or not np.isfinite(moments).all():
        return math.inf
    onward = np.linalg.matrix_power(math.exp(log_fail / period) * loss.step, period)
    system = -onward
    growth = np.where(np.arange(len(system)) > 0, loss.rate * period, 0.0)
    np.fill_diagonal(system, -np.expm1(log_fail + growth))
    sums = onward @ moments
    for row in range(len(sums)):  # the system is triangular, and nothing in it cancels
        sums[row] = (sums[row] - system[row, :row] @ sums[:row]) / system[row, row]
    return float(loss.weights[-1] @ sums)


@compiled
def _fill_failures(
    hours: Ints, fail: Floats, firsts: Ints, alive: Floats, first: int, stop_from: int, out: Floats
) -> int:
    """Age all cycles together from `first` on. Returns the age from which none is left to count."""
    period, ones = len(hours), np.ones(len(hours))
    chances = np.ones(2 * period)  # by slot, twice round, at the present age
    held, change = np.zeros(len(fail), np.int64), first
    for age in range(first, len(out)):
        if age == change:
            change = NEVER
            for hour in range(len(fail)):
                for vertex in range(firsts.shape[1]):
                    if firsts[hour, vertex] <= age:
                        held[hour] = vertex
                    else:
                        change = min(change, firsts[hour, vertex])
            for slot in range(period):
                chances[slot] = chances[slot + period] = fail[hours[slot], held[hours[slot]]]
        ahead = chances[(age - 1) % period :]
        for start in range(period):
            left = alive[start] * ahead[start]
            alive[start] = left if left > _UNDERFLOW else 0.0
        out[age] = np.dot(alive, ones)
        if out[age] == 0 or (age >= stop_from and out[age] < _NEGLIGIBLE * out[stop_from]):
            return age
    return len(out)
