"""The least cost of a finite run of slots, by backward induction over all of their chances.

With w(t, d) what is still to come from age d in slot t, less what is from age 1,

    w(t, d) = min over a of  pay + fail * stake - (the same at age 1),
    stake = beta loss(d) + w(t + 1, d + 1).

Only so many ages are listed. All older ones take the action that is best at the first of them, and
w there is x(d) @ terms, for the loss's basis x. That is some policy, so its cost is an upper bound.
It is the optimum if the older ages always recruit everybody, or if the loss is flat there. So the
same with a loss that stops rising is a lower bound. The list is doubled until the two meet.
"""

import math
from typing import Any

import numpy as np

from hdmap_gym.base.arrays import Floats
from hdmap_gym.core.loss import Loss, loss_of
from hdmap_gym.core.problem import Problem
from hdmap_gym.solvers.finite_horizon import Outcome
from hdmap_gym.solvers.hull import best_vertex, fleet_hull
from hdmap_gym.solvers.jit import compiled
from hdmap_gym.solvers.stretches import stretches
from hdmap_gym.solvers.vertices import FAIL, MONEY, PAY, SLOPE

_MET = 1e-11


def hindsight_optimum(
    problem: Problem, arrivals: Floats, overdue_after: int | None = None
) -> Outcome:
    """The least cost for someone who knows every slot's chances, but not how they will fall."""
    loss, slots = loss_of(problem.loss), len(arrivals)
    ages = min(max(64, int(loss.starts[-1])), slots)
    if loss.rate > 0:
        ages = min(ages, math.ceil(100 / loss.rate))  # so that the loss does not overflow
    while True:
        totals, exact = _induct(problem, arrivals, loss, ages, min(overdue_after or 0, slots))
        if exact or ages >= slots or not np.isfinite(loss(2 * ages + 1)):
            break
        flat = loss_of((0.0,))._replace(weights=loss([ages + 1])[:, None])
        if totals[0] <= (1 + _MET) * _induct(problem, arrivals, flat, ages, 0)[0][0]:
            break
        ages *= 2
    return Outcome.of(totals, slots, overdue_after)


def _induct(
    problem: Problem, arrivals: Floats, old_loss: Loss, ages: int, overdue_after: int
) -> tuple[Floats, bool]:
    """The totals of cost, money, age and overdue slots, and whether they are surely optimal."""
    beta, weights = problem.beta, problem.beta * old_loss.weights[-1]
    staleness = beta * loss_of(problem.loss)(np.arange(1, ages + 1))
    fixed: tuple[Any, ...] = (
        *(beta, problem.qualities, problem.costs),
        *(staleness, old_loss.basis(ages + 1), old_loss.step, weights, overdue_after),
    )
    terms, listed = np.zeros(len(weights)), np.zeros((3, ages + 1))
    late = np.zeros(max(ages, overdue_after) + 1)
    older, totals, everybody = np.zeros(3), np.zeros(4), True
    work = 6 * ages + overdue_after + 100 * len(problem.vehicles) ** 2
    for low, high in reversed(stretches(0, len(arrivals), work)):
        everybody &= _backward(arrivals[low:high], terms, listed, late, older, totals, *fixed)
    return totals, everybody or len(weights) == 1


@compiled
def _backward(
    arrivals: Floats,
    terms: Floats,
    listed: Floats,
    late: Floats,
    older: Floats,
    totals: Floats,
    beta: float,
    qualities: Floats,
    costs: Floats,
    staleness: Floats,
    first_basis: Floats,
    step: Floats,
    weights: Floats,
    overdue_after: int,
) -> bool:
    """Go back through the slots, and say whether old ages always recruited everybody.

    The four arrays before `totals` hold what is to come from some age, less what is from age 1.
    `listed` has the cost, the money and the ages. Past it, the cost is x(d) @ terms, the money
    older[0], and the ages older[1] + older[2] * d. `late` has the overdue slots, and its last entry
    is for all older ages.
    """
    cost, money, aged = listed[0], listed[1], listed[2]
    ages, everybody = len(staleness), True
    hull, fails = np.empty((0, 5)), np.empty(ages + 1)
    for slot in range(len(arrivals) - 1, -1, -1):
        changed = len(hull) == 0
        for index in range(len(costs)):
            changed = changed or arrivals[slot, index] != arrivals[slot + 1, index]
        if changed:
            hull = fleet_hull(beta, arrivals[slot], qualities, costs)[0]
        money[ages], aged[ages] = older[0], older[1] + older[2] * (ages + 1)
        cost[ages] = old_stake = 0.0
        for term in range(len(terms)):
            cost[ages] += first_basis[term] * terms[term]
            staked = weights[term]
            for higher in range(term, len(terms)):
                staked += step[higher, term] * terms[higher]
            terms[term] = staked  # now the stake's
            old_stake += first_basis[term] * staked

        vertex, last = 0, len(hull) - 1
        first_cost = first_money = first_aged = 0.0
        for index in range(ages):
            stake = staleness[index] + cost[index + 1]
            while vertex < last and stake > hull[vertex + 1, SLOPE]:
                vertex += 1
            fails[index] = fail = hull[vertex, FAIL]
            cost[index] = hull[vertex, PAY] + fail * stake - first_cost
            money[index] = hull[vertex, MONEY] + fail * money[index + 1] - first_money
            aged[index] = index + 1.0 + fail * aged[index + 1] - first_aged
            if index == 0:
                first_cost, first_money, first_aged = cost[0], money[0], aged[0]
        totals[0] += first_cost
        totals[1] += first_money
        totals[2] += first_aged

        vertex = best_vertex(hull, vertex, old_stake)
        everybody = everybody and vertex == last
        fails[ages] = fail = hull[vertex, FAIL]
        for term in range(len(terms)):
            terms[term] *= fail
        terms[0] += hull[vertex, PAY] - first_cost
        older[0] = hull[vertex, MONEY] + fail * older[0] - first_money
        older[1] = fail * (older[1] + older[2]) - first_aged
        older[2] = 1 + fail * older[2]
        if overdue_after:
            totals[3] += _overdue_step(fails, overdue_after, late)
    return everybody


@compiled
def _overdue_step(fails: Floats, overdue_after: int, late: Floats) -> float:
    """Take `late` one slot back, and return what that adds from age 1."""
    first, oldest = fails[0] * late[1], len(late) - 1
    for index in range(len(late)):
        ahead = fails[min(index, len(fails) - 1)] * late[min(index + 1, oldest)]
        late[index] = (index >= overdue_after) + ahead - first
    return float(first)
