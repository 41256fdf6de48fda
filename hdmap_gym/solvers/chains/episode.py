"""The expected cost of one episode, by pushing the chances of (age, state) through its slots."""

import math

import numpy as np

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.limits import EPISODE_STEPS
from hdmap_gym.core.model import weigh_money
from hdmap_gym.solvers.chains.road import Moves, Road, product
from hdmap_gym.solvers.chains.schedule import Schedule
from hdmap_gym.solvers.jit import compiled
from hdmap_gym.solvers.stretches import stretches

_UNFELT = 1e-25


def episode_cost(road: Road, schedule: Schedule, first_cycle: Floats) -> float:
    """The mean cost a slot from age 1, or inf if that overflows.

    `first_cycle` is the inflated chance that the first cycle gets to each age and state. No later
    slot is likelier to be there, so it tells which ages are too rare to matter.
    """
    money, success, fail = schedule.effects(schedule.rows_at(len(first_cycle)))
    deflators = road.deflators(np.arange(1, len(fail) + 1))[:, None]
    cost = weigh_money(road.beta, money) * deflators
    cost += fail * road.deflated_staleness(len(fail))[:, None]
    parts = product(first_cycle, cost).sum(axis=1)
    if not np.isfinite(parts.sum()):
        return math.inf
    felt = (parts > _UNFELT * parts.sum()) | (first_cycle.sum(axis=1) > _UNFELT)
    ages = int(np.flatnonzero(felt)[-1]) + 1
    # State first, so that the inner loops run along the ages.
    cost, success, fail = (
        np.ascontiguousarray(table[:ages].T)
        for table in (cost, success * deflators * road.growth, fail * road.growth)
    )
    mass = np.zeros_like(cost)
    mass[:, 0] = first_cycle[0]
    slots = stretches(0, EPISODE_STEPS, ages * (road.move_count + 3 * road.states))
    total = sum(_push(road.transposed, cost, success, fail, mass, *pair) for pair in slots)
    return total / EPISODE_STEPS if math.isfinite(total) else math.inf


@compiled
def _push(
    transposed: Moves,
    cost: Floats,
    success: Floats,
    fail: Floats,
    mass: Floats,
    low: int,
    high: int,
) -> float:
    """Carry `mass` through the slots from `low` up to `high`, and return what they cost."""
    offsets, sources, chances, _ = transposed
    states, ages = mass.shape
    aged = np.zeros((states, ages + 1))
    total = 0.0
    for slot in range(low, high):
        for state in range(states):
            updated = 0.0
            for index in range(min(slot + 1, ages)):
                here = mass[state, index]
                total += here * cost[state, index]
                updated += here * success[state, index]
                aged[state, index + 1] = here * fail[state, index]
            aged[state, 0] = updated
        for state in range(states):
            moved = mass[state, : slot + 2]
            moved[:] = 0.0
            for entry in range(offsets[state], offsets[state + 1]):
                chance, origin = chances[entry], aged[sources[entry]]
                for index in range(len(moved)):
                    moved[index] += chance * origin[index]
    return total
