"""A finite run of slots, each with its own arrival chances, under a given policy from age 1.

The chance of each age is pushed forward slot by slot. Old ages need no table: where one action
and one formula of the loss hold, their mass is carried as its sums times the loss's basis x(d).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, Mask, rows_in_force
from hdmap_gym.base.jit import compiled, stretches
from hdmap_gym.kinds.site.loss import Loss, loss_of
from hdmap_gym.kinds.site.model import members, weigh_money
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.problem import Problem
from hdmap_gym.kinds.site.solvers.hull import (
    FAIL,
    MONEY,
    PAY,
    SLOPE,
    add_type,
    best_vertex,
    fleet_hull,
)

_UNFELT = 1e-40
_LOSS, _MONEY, _AGE, _OVERDUE = range(4)  # the totals


class Outcome(NamedTuple):
    """Expected means per slot. `overdue` is the share of slots over a given age."""

    average_cost: float
    mean_payment: float
    mean_age: float
    overdue: float | None = None

    @classmethod
    def of(cls, totals: Floats, slots: int, overdue_after: int | None) -> "Outcome":
        """From the sums of cost, money, age and overdue slots. A cost that overflowed is inf."""
        cost, money, age, overdue = (totals / slots).tolist()
        share = None if overdue_after is None else min(max(overdue, 0.0), 1.0)
        return cls(cost if math.isfinite(cost) else math.inf, money, age, share)


def follow_policy(
    problem: Problem,
    policy: Policy,
    arrivals: Floats,
    states: Ints,
    overdue_after: int | None = None,
) -> Outcome:
    """`arrivals` has shape (slots, types), and `states` says which traffic state each slot is."""
    loss, slots = loss_of(problem.loss), len(arrivals)
    # The ages before this one are listed.
    old = min(max(policy.starts[-1], int(loss.starts[-1]), (overdue_after or 0) + 1), slots + 1)
    ages = np.arange(1, old + 1)
    rows = policy.rows.reshape(*policy.rows.shape[:2], -1)
    distinct, choices = np.unique(rows.reshape(-1, rows.shape[2]), axis=0, return_inverse=True)
    if policy.is_deterministic:
        actions, mixes = distinct[:, 0].tolist(), np.eye(len(distinct))
    else:
        actions, mixes = list(range(problem.action_count)), distinct
    by_age = choices.reshape(rows.shape[:2])[rows_in_force(policy.starts, ages)]
    recruits = members(actions, len(problem.vehicles))
    fixed: tuple[Any, ...] = (
        *(problem.qualities, problem.costs, recruits, mixes, np.ascontiguousarray(by_age.T)),
        *(loss(ages), loss.basis(old), loss.step, loss.weights[-1], overdue_after or 0),
    )
    states = states if rows.shape[1] > 1 else np.zeros_like(states)
    mass, older, totals, top = np.zeros(old), np.zeros(len(loss.step) + 1), np.zeros(4), 1
    mass[0] = 1.0
    for low, high in stretches(0, slots, 4 * old + recruits.size + 3 * mixes.size):
        top = _forward(arrivals[low:high], states[low:high], mass, older, totals, top, *fixed)
    totals[_LOSS] = weigh_money(problem.beta, totals[_MONEY]) + problem.beta * totals[_LOSS]
    return Outcome.of(totals, slots, overdue_after)


@compiled
def _forward(
    arrivals: Floats,
    states: Ints,
    mass: Floats,
    older: Floats,
    totals: Floats,
    top: int,
    qualities: Floats,
    costs: Floats,
    recruits: Mask,
    mixes: Floats,
    choices: Ints,
    losses: Floats,
    first_basis: Floats,
    step: Floats,
    weights: Floats,
    overdue_after: int,
) -> int:
    """Carry `mass`, `older` and `totals` through the slots. `top` ages hold any mass.

    `choices[state, age - 1]` picks a row of `mixes`, which weighs the actions in `recruits`. The
    last entry of `mass` is about to join the old ages, and that of `older` is their sum of ages.
    """
    listed, terms = len(mass) - 1, len(step)
    money, success, fail = np.empty(len(mixes)), np.empty(len(mixes)), np.empty(len(mixes))
    for slot in range(len(arrivals)):
        _mix_effects(arrivals[slot], qualities, costs, recruits, mixes, money, success, fail)
        row = choices[states[slot]]
        joining, mass[listed], last = mass[listed], 0.0, row[listed]
        if joining > 0:
            older[terms] += joining * (listed + 1)
            for term in range(terms):
                older[term] += joining * first_basis[term]
        updated, paid = older[0] * success[last], older[0] * money[last]
        aged, overdue, lost = older[terms], older[0], 0.0
        felt = older[terms - 1] + older[terms] > _UNFELT and fail[last] > 0
        older[terms] = fail[last] * (older[terms] + older[0]) if felt else 0.0
        for term in range(terms - 1, -1, -1):
            lost += fail[last] * weights[term] * older[term] if felt else 0.0
            following = 0.0
            for lower in range(term + 1):
                following += step[term, lower] * older[lower]
            older[term] = fail[last] * following if felt else 0.0
        for index in range(min(top, listed) - 1, -1, -1):
            here, mix = mass[index], row[index]
            updated += here * success[mix]
            paid += here * money[mix]
            aged += here * (index + 1)
            overdue += here if index >= overdue_after else 0.0
            mass[index + 1] = failed = here * fail[mix]
            lost += failed * losses[index] if failed > 0 else 0.0
        mass[0] = updated
        top = min(top + 1, listed + 1)
        while top > 1 and (mass[top - 1] == 0 or mass[top - 1] * (1 + losses[top - 1]) < _UNFELT):
            top -= 1
            mass[top] = 0.0
        totals[_LOSS] += lost
        totals[_MONEY] += paid
        totals[_AGE] += aged
        totals[_OVERDUE] += overdue
    return top


@compiled
def _mix_effects(
    arrivals: Floats,
    qualities: Floats,
    costs: Floats,
    recruits: Mask,
    mixes: Floats,
    money: Floats,
    success: Floats,
    fail: Floats,
) -> None:
    """Fill `money`, `success` and `fail` with what each mix of actions does in one slot."""
    money[:] = success[:] = fail[:] = 0.0
    for action in range(len(recruits)):
        effect = (0.0, 0.0, 1.0)
        for index in range(len(costs)):
            if recruits[action, index]:
                effect = add_type(*effect, arrivals[index], qualities[index], costs[index])
        for mix in range(len(mixes)):
            money[mix] += mixes[mix, action] * effect[0]
            success[mix] += mixes[mix, action] * effect[1]
            fail[mix] += mixes[mix, action] * effect[2]


# The least cost of a finite run of slots, by backward induction over all of their chances.
#
# With w(t, d) what is still to come from age d in slot t, less what is from age 1,
#
#     w(t, d) = min over a of  pay + fail * stake - (the same at age 1),
#     stake = beta loss(d) + w(t + 1, d + 1).
#
# Only so many ages are listed. All older ones take the action that is best at the first of them,
# and w there is x(d) @ terms, for the loss's basis x. That is some policy, so its cost is an upper
# bound. It is the optimum if the older ages always recruit everybody, or if the loss is flat there.
# So the same with a loss that stops rising is a lower bound. The list is doubled until the two
# meet.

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
