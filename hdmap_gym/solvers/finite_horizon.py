"""A finite run of slots, each with its own arrival chances, starting from age 1.

Old ages need no table. Where one action holds, the mass there is carried as its first three
moments, and the value there as a quadratic in the age.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.core.model import members
from hdmap_gym.core.policy import Policy
from hdmap_gym.core.problem import Problem
from hdmap_gym.solvers.hull import FAIL, MONEY, PAY, SLOPE, fleet_hull
from hdmap_gym.solvers.jit import add_type, compiled, square_slot_cost, weigh_money


class Outcome(NamedTuple):
    """Expected means per slot."""

    average_cost: float
    mean_payment: float
    mean_age: float


def follow_rule(problem: Problem, policy: Policy, arrivals: Floats, states: Ints) -> Outcome:
    """`arrivals` has shape (slots, types), and `states` says which rule applies in each slot."""
    ages = min(policy.starts[-1], len(arrivals) + 1)
    rows = policy.rows.reshape(*policy.rows.shape[:2], -1)
    distinct, choices = np.unique(rows.reshape(-1, rows.shape[2]), axis=0, return_inverse=True)
    if policy.is_deterministic:
        actions, mixes = distinct[:, 0].tolist(), np.eye(len(distinct))
    else:
        actions, mixes = list(range(problem.action_count)), distinct
    by_age = choices.reshape(rows.shape[:2])[
        np.searchsorted(policy.starts, np.arange(1, ages + 1), side="right") - 1
    ]
    totals = _forward(
        problem.beta,
        arrivals,
        problem.qualities,
        problem.costs,
        members(actions, len(problem.vehicles)),
        mixes,
        np.ascontiguousarray(by_age.T),
        states if rows.shape[1] > 1 else np.zeros_like(states),
    )
    return Outcome(*(total / len(arrivals) for total in totals))


def hindsight_optimum(problem: Problem, arrivals: Floats) -> Outcome:
    """The least cost for someone who knows every slot's chances, but not how they will fall."""
    ages, previous = 64, np.inf
    while True:
        *totals, exact = _backward(problem.beta, arrivals, problem.qualities, problem.costs, ages)
        # Past `ages`, everybody is recruited. Widen until that is proved or seen to cost nothing.
        if exact or ages >= len(arrivals) or previous - totals[0] <= 1e-11 * totals[0]:
            return Outcome(*(total / len(arrivals) for total in totals))
        ages, previous = 2 * ages, totals[0]


@compiled
def _forward(
    beta: float,
    arrivals: Floats,
    qualities: Floats,
    costs: Floats,
    recruits: NDArray[np.bool_],
    mixes: Floats,
    choices: Ints,
    states: Ints,
) -> tuple[float, float, float]:
    """`choices[state, age - 1]` picks a row of `mixes`, which weighs the actions in `recruits`."""
    listed = choices.shape[1] - 1
    mass = np.zeros(listed + 1)  # the last entry receives what is about to join the old ages
    mass[0], top = 1.0, 1
    old = old_ages = old_squares = paid = stale = aged = 0.0
    money, success, fail = np.empty(len(mixes)), np.empty(len(mixes)), np.empty(len(mixes))
    for slot in range(len(arrivals)):
        money[:] = success[:] = fail[:] = 0.0
        for action in range(len(recruits)):
            effect = (0.0, 0.0, 1.0)
            for index in range(len(costs)):
                if recruits[action, index]:
                    effect = add_type(
                        *effect, arrivals[slot, index], qualities[index], costs[index]
                    )
            for mix in range(len(mixes)):
                money[mix] += mixes[mix, action] * effect[0]
                success[mix] += mixes[mix, action] * effect[1]
                fail[mix] += mixes[mix, action] * effect[2]
        row = choices[states[slot]]
        joining, mass[listed], last = mass[listed], 0.0, row[listed]
        old += joining
        old_ages += joining * (listed + 1)
        old_squares += joining * (listed + 1.0) ** 2
        updated, now_paid = old * success[last], old * money[last]
        now_aged, now_stale = old_ages, old_squares * fail[last]
        old_squares = fail[last] * (old_squares + 2 * old_ages + old)
        old_ages = fail[last] * (old_ages + old)
        old *= fail[last]
        if old_squares < 1e-40:
            old = old_ages = old_squares = 0.0
        for index in range(min(top, listed) - 1, -1, -1):
            here, mix, age = mass[index], row[index], index + 1.0
            updated += here * success[mix]
            now_paid += here * money[mix]
            now_aged += here * age
            mass[index + 1] = here * fail[mix]
            now_stale += mass[index + 1] * age * age
        mass[0] = updated
        top = min(top + 1, listed + 1)
        while top > 1 and mass[top - 1] < 1e-40:
            top -= 1
            mass[top] = 0.0
        paid, aged, stale = paid + now_paid, aged + now_aged, stale + now_stale
    return weigh_money(beta, paid) + beta * stale, paid, aged


@compiled
def _backward(
    beta: float, arrivals: Floats, qualities: Floats, costs: Floats, ages: int
) -> tuple[float, float, float, bool]:
    """Total cost, money and age under the best policy, and whether `ages` provably sufficed."""
    # What is still to come from each age, less what is from age 1; and the same past `ages`.
    cost, money, aged = np.zeros(ages + 1), np.zeros(ages + 1), np.zeros(ages + 1)
    constant = linear = square = old_money = old_aged = old_slope = 0.0
    total_cost = total_money = total_aged = 0.0
    exact, edge = True, ages + 1.0
    hull = np.empty((0, 5))
    for slot in range(len(arrivals) - 1, -1, -1):
        changed = len(hull) == 0
        for index in range(len(costs)):
            changed = changed or arrivals[slot, index] != arrivals[slot + 1, index]
        if changed:
            hull = fleet_hull(beta, arrivals[slot], qualities, costs)[0]
        last = len(hull) - 1
        exact = exact and hull[last, SLOPE] <= beta * edge * edge
        cost[ages] = constant + edge * (linear + edge * square)
        money[ages], aged[ages] = old_money, old_aged + edge * old_slope
        vertex = 0
        first_cost = first_money = first_aged = 0.0
        for index in range(ages):
            stake = square_slot_cost(beta, cost[index + 1], 1.0, index + 1.0)
            while vertex < last and stake > hull[vertex + 1, SLOPE]:
                vertex += 1
            fail = hull[vertex, FAIL]
            cost[index] = hull[vertex, PAY] + fail * stake - first_cost
            money[index] = hull[vertex, MONEY] + fail * money[index + 1] - first_money
            aged[index] = index + 1.0 + fail * aged[index + 1] - first_aged
            if index == 0:
                first_cost, first_money, first_aged = cost[0], money[0], aged[0]
        total_cost += first_cost
        total_money += first_money
        total_aged += first_aged
        fail = hull[last, FAIL]
        constant = hull[last, PAY] + fail * (constant + linear + square) - first_cost
        linear, square = fail * (linear + 2 * square), fail * (square + beta)
        old_money = hull[last, MONEY] + fail * old_money - first_money
        old_aged, old_slope = fail * (old_aged + old_slope) - first_aged, 1 + fail * old_slope
    return total_cost, total_money, total_aged, exact
