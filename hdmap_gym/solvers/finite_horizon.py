"""A finite run of slots, each with its own arrival chances, under a given policy from age 1.

The chance of each age is pushed forward slot by slot. Old ages need no table: where one action
and one formula of the loss hold, their mass is carried as its sums times the loss's basis x(d).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, Mask, rows_in_force
from hdmap_gym.core.loss import loss_of
from hdmap_gym.core.model import members, weigh_money
from hdmap_gym.core.policy import Policy
from hdmap_gym.core.problem import Problem
from hdmap_gym.solvers.jit import add_type, compiled
from hdmap_gym.solvers.stretches import stretches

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
