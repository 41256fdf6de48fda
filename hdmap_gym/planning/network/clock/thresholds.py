"""Good thresholds for each hour, by policy iteration on a coarse grid of the real clock.

Let V(t) be the relative value of a map that is fresh at time t, and g the average cost. Along the
cycle that starts at t, age and time advance together, and one backward pass gives the best actions
and the stakes: what failing to update costs. The times at which that policy's cycles end give the
next V and g. Here V is kept for every half hour, and ages advance in strides.

An hour's threshold for a vertex is the age at which the hour's mean stake passes its slope. This
only chooses the policy: no figure is taken from the grid.
"""

import math

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.planning.network.clock.day import HOURS
from hdmap_gym.solvers.jit import compiled
from hdmap_gym.solvers.moments import NEVER
from hdmap_gym.solvers.vertices import FAIL, MONEY, SLOPE, SUCCESS

NODES = 2 * HOURS
_STRIDES, _MOST_PASSES, _SETTLED = 200, 12, 1e-4
_VISITS, _STAY, _DELAY = range(3)


def hourly_thresholds(
    hulls: Floats, losses: Floats, day: float, cost: float
) -> tuple[Ints, Floats, float]:
    """`firsts` by hour, with `NEVER` for those past the ages of `losses`; then V and g.

    `losses` is in money, by age from 0. `day` is in slots, and `cost` is a first guess at g.
    """
    stride = max(1, min(math.ceil(len(losses) / _STRIDES), int(day / HOURS)))
    stakes = np.empty(((len(losses) - 2) // stride, HOURS))
    lasting = hulls[:, :, FAIL, None] ** np.arange(stride)
    visits = lasting.sum(axis=2)
    runs = np.stack([visits, hulls[:, :, FAIL] ** stride, lasting @ np.arange(stride) / visits], 2)
    values = np.zeros(NODES)
    cycles = np.empty((NODES, NODES + 2))
    for _ in range(_MOST_PASSES):
        cycles[:], stakes[:] = 0.0, 0.0
        _improve(hulls, runs, losses, stride, day, values, cost, stakes, cycles)
        # The first value is 0, and g takes its place among the unknowns. The slight discount keeps
        # a policy that locks into one of several daily rhythms solvable.
        system = np.eye(NODES) - (1 - 1e-9) * cycles[:, :NODES]
        system[:, 0] = cycles[:, NODES + 1]
        values[:] = np.linalg.solve(system, cycles[:, NODES])
        before, cost, values[0] = cost, float(values[0]), 0.0
        if abs(before - cost) <= _SETTLED * cost:
            break
    return _crossings(stakes, hulls[:, :, SLOPE], stride), values, cost


def _crossings(stakes: Floats, slopes: Floats, stride: int) -> Ints:
    """By hour and vertex, the age at which the stake passes the slope, between two strides."""
    passed = stakes[:, :, None] > slopes * (1 + 1e-9)
    after = np.maximum(passed.argmax(axis=0), 1)
    low, high = (stakes[step, np.arange(HOURS)[:, None]] for step in (after - 1, after))
    with np.errstate(divide="ignore", invalid="ignore"):
        part = np.nan_to_num((slopes - low) / (high - low)).clip(0, 1 - 1e-9)
    ages = (stride * (after - 1 + part)).astype(np.int64) + 1
    return np.where(slopes == 0, 1, np.where(passed.any(axis=0), ages, NEVER))


@compiled
def _improve(
    hulls: Floats,
    runs: Floats,
    losses: Floats,
    stride: int,
    day: float,
    values: Floats,
    cost: float,
    stakes: Floats,
    cycles: Floats,
) -> None:
    """Add up the stakes, and for each node where its cycle ends, its cost and its length."""
    steps, pace = len(stakes), NODES / day
    taken = np.empty((steps, 4))  # a stride's cost, length, chance of no update, and time of one
    oldest = losses[steps * stride + 1]
    ending, ending_length = cheapest_ending(hulls, oldest, cost)
    for node in range(NODES):
        end = node + steps * stride * pace
        value = ending - cost * ending_length + _value_at(values, end)
        for step in range(steps - 1, -1, -1):
            age, time, least = step * stride + 1, node + step * stride * pace, np.inf
            hour = int(time + stride * pace / 2) % NODES * HOURS // NODES
            for vertex in range(hulls.shape[1]):
                visits, stay = runs[hour, vertex, _VISITS], runs[hour, vertex, _STAY]
                delay, action = runs[hour, vertex, _DELAY], hulls[hour, vertex]
                spent = visits * (action[MONEY] + action[FAIL] * losses[age + int(delay + 0.5)])
                updated = time + (delay + 1) * pace
                total = spent - visits * cost + stay * value
                if stay < 1:
                    total += (1 - stay) * _value_at(values, updated)
                if total < least:
                    least, taken[step, 0], taken[step, 1] = total, spent, visits
                    taken[step, 2], taken[step, 3] = stay, updated
            value = least
            stake = losses[age - 1] + value - _value_at(values, time)
            hour = int(time + NODES - pace / 2) % NODES * HOURS // NODES
            stakes[step, hour] += stake * HOURS / NODES
        alive = 1.0
        for step in range(steps):
            cycles[node, NODES] += alive * taken[step, 0]
            cycles[node, NODES + 1] += alive * taken[step, 1]
            _add_at(cycles[node], taken[step, 3], alive * (1 - taken[step, 2]))
            alive *= taken[step, 2]
            if alive < 1e-200:
                break
        cycles[node, NODES] += alive * ending
        cycles[node, NODES + 1] += alive * ending_length
        _add_at(cycles[node], end, alive)


@compiled
def cheapest_ending(hulls: Floats, loss: float, cost: float) -> tuple[float, float]:
    """The cost and length of the best wait for an update, at a fixed loss and in the best hour."""
    spent, length, least = 0.0, 0.0, np.inf
    for hour in range(len(hulls)):
        for vertex in range(1, hulls.shape[1]):
            action = hulls[hour, vertex]
            per_slot = action[MONEY] + action[FAIL] * loss
            if action[SUCCESS] > 0 and (per_slot - cost) / action[SUCCESS] < least:
                spent, length = per_slot / action[SUCCESS], 1 / action[SUCCESS]
                least = (per_slot - cost) / action[SUCCESS]
    return spent, length


@compiled
def _value_at(values: Floats, time: float) -> float:
    node = int(time)
    return float(
        (node + 1 - time) * values[node % NODES] + (time - node) * values[(node + 1) % NODES]
    )


@compiled
def _add_at(chances: Floats, time: float, chance: float) -> None:
    node = int(time)
    chances[node % NODES] += (node + 1 - time) * chance
    chances[(node + 1) % NODES] += (time - node) * chance
