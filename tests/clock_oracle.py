"""Sites on the clock, and plain ways to check them that share no code with the package."""

import numpy as np
from networks import DAY_SHAPE, HOURS, moves
from oracle import loss_value
from scipy import sparse

import hdmap_gym as hg

DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
WEEK_HOURS = [f"{day} {hour}" for day in DAYS for hour in HOURS]
QUIET_WEEKEND = np.outer([1.2] * 5 + [0.5] * 2, DAY_SHAPE).ravel()


def road(hourly, slot=3600, by="hour", beta=0.05, loss="square", fleet=((0.5, 1), (0.9, 3))):
    """From the chances by hour and type."""
    states = {"none": None, "hour": HOURS, "weekhour": WEEK_HOURS}[by]
    count, vehicles = len(states or "."), []
    for name, chances, (quality, cost) in zip(("car", "van"), hourly.T, fleet, strict=False):
        chances = np.resize(chances, max(count, len(chances)))
        means = chances.reshape(-1, count).mean(axis=0)
        shape = chances / np.resize(np.where(means > 0, means, 1), len(chances))
        arrival = means.tolist() if states else means[0]
        terms = {"name": name, "quality": quality, "cost": cost}
        vehicles.append(terms | {"arrival": arrival, "shape": shape})
    clock = hg.Clock(slot_seconds=slot, states=states)
    return hg.ClockProblem(beta=beta, loss=loss, vehicles=vehicles, traffic=clock)


def slots_of(hourly, slot):
    """The hour of each slot, until a slot starts with the first hour again."""
    seconds = 3600 * len(hourly)
    return np.arange(0, np.lcm(slot, seconds), slot) % seconds // 3600


def money_and_fail(problem, arrivals):
    """By action and slot."""
    bits = np.arange(problem.action_count)[:, None] >> np.arange(len(problem.vehicles)) & 1
    paid = bits[:, None, :] * arrivals
    return paid @ problem.costs, (1 - paid * problem.qualities).prod(axis=2)


def losses(problem, ages):
    return np.array([loss_value(problem.loss, age) for age in range(1, ages + 1)])


def chain_figures(problem, arrivals, table):
    """The cost, the payment and the share of time by age and slot, on slots that repeat.

    `table` has the actions, or their chances, by age and slot. Ages stop at its last.
    """
    chances = table if table.ndim == 3 else np.eye(problem.action_count)[table]
    money, fail = (
        np.einsum("dta,at->dt", chances, one) for one in money_and_fail(problem, arrivals)
    )
    system = (moves(fail).T - sparse.eye_array(fail.size)).tolil()
    system[0] = np.arange(fail.size) < len(arrivals)
    mass = sparse.linalg.spsolve(system.tocsc(), np.eye(1, fail.size)[0]).reshape(fail.shape)
    mass /= mass.sum()
    payment, loss = (mass * money).sum(), (mass * fail).sum(axis=1) @ losses(problem, len(table))
    return (1 - problem.beta) * payment + problem.beta * loss, payment, mass


def table_of(policy, states, ages):
    table = policy.table(ages)
    table = table[:, None] if policy.rows.shape[1] == 1 and policy.states is None else table
    return table[:, states % table.shape[1]]


def least_cost(problem, arrivals, ages):
    """Of any policy, with its actions by age and slot, by damped value iteration."""
    money, fail = money_and_fail(problem, arrivals)
    stale, values = problem.beta * losses(problem, ages), np.zeros(ages)
    table = np.empty((ages, len(arrivals)), int)
    for _ in range(20_000):
        before = values
        for slot in reversed(range(len(arrivals))):
            stake = stale + np.append(values[1:], values[-1]) - values[0]
            choices = (1 - problem.beta) * money[:, slot, None] + fail[:, slot, None] * stake
            table[:, slot], values = choices.argmin(axis=0), choices.min(axis=0) + values[0]
        added = (values - before) / len(arrivals)
        if (abs(added - added[0]) < 1e-9 * added[0] + 1e-14 * abs(values)).all():
            return added[0], table
        values = (values + before) / 2
        values -= values[0]
    raise AssertionError("it did not settle")
