"""The best age n from which to recruit one fixed set in every state, with nobody before it.

A cycle waits n - 1 slots, in which traffic moves by P^(n - 1), and then holds the set until the
update. The cost is not unimodal in n, since a wait may be in step with a periodic road, so every n
is tried. It is at least the least ratio of a cycle's cost to its length, over the states that the
cycle may start in, which rules out most n cheaply. Once both that ratio and beta loss(n) have
reached the best cost, no later n can do better.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.core.model import Effects
from hdmap_gym.solvers.chains.chain import Chain
from hdmap_gym.solvers.chains.cycles import NEGLIGIBLE
from hdmap_gym.solvers.chains.phases import eliminate, rates_after
from hdmap_gym.solvers.chains.road import Moves, Road, times_matrix
from hdmap_gym.solvers.chains.schedule import Schedule
from hdmap_gym.solvers.chains.stakes import Stakes
from hdmap_gym.solvers.jit import compiled
from hdmap_gym.solvers.stretches import stretches


def best_threshold(road: Road, held: Effects, to_beat: float) -> tuple[float, int] | None:
    """The least cost and its age, if that cost is below `to_beat` at an age within the limit."""
    chain = Chain(road, Schedule(np.ones(1, np.int64), *(part[None].copy() for part in held)))
    if chain.tail.endless.any():
        return None
    to_come = Stakes(chain, np.zeros(road.states))
    length = chain.tail.total(np.ones(road.states))
    following = np.ascontiguousarray(chain.tail.total(held.success[:, None] * road.transition))
    fixed = road.moves, road.stationary, length, following
    waited, idle_cost, best, best_age = np.eye(road.states), 0.0, to_beat, 0
    for low, high in _growing_stretches(road.states**3):
        staleness = road.beta * road.loss(np.arange(low, high))
        idle_cost, best, best_age, done = _try_ages(
            *fixed, low, staleness, to_come.values(low, high), waited, idle_cost, best, best_age
        )
        if done:
            break
    return (best, best_age) if 0 < best_age < MAX_AGE else None


def _growing_stretches(work_each: int) -> Iterator[tuple[int, int]]:
    """All ages, starting with few at a time, since most searches end early."""
    for low, high in pairwise([1, *(4**power for power in range(3, 10)), MAX_AGE + 1]):
        yield from stretches(low, high, work_each)


@compiled
def _try_ages(
    moves: Moves,
    stationary: Floats,
    length: Floats,
    following: Floats,
    first: int,
    staleness: Floats,
    to_come: Floats,
    waited: Floats,
    idle_cost: float,
    best: float,
    best_age: int,
) -> tuple[float, float, int, bool]:
    """Try the ages from `first`, and update `waited` in place.

    Returns the new `idle_cost`, `best` and `best_age`, and whether the search is over.
    """
    states = len(length)
    cost, slots, moved = np.empty(states), np.empty(states), np.empty_like(waited)
    for index in range(len(staleness)):
        least = np.inf
        for start in range(states):
            cost[start], slots[start] = idle_cost, first + index - 1
            for state in range(states):
                cost[start] += waited[start, state] * to_come[index, state]
                slots[start] += waited[start, state] * length[state]
            least = min(least, cost[start] / slots[start])
        if least < best:
            flow, leaving = np.empty((states + 1, states)), np.zeros(states)
            np.dot(waited, following, flow[:states])
            for state in range(states):
                flow[states, state] = stationary[state]
            eliminate(flow, leaving, 0, states)
            exact = np.dot(rates_after(flow, leaving, slots), cost)
            if exact < best:
                best, best_age = exact, first + index
        elif staleness[index] >= best:
            return idle_cost, best, best_age, True
        idle_cost += staleness[index]
        times_matrix(moves, waited, moved)
        for start in range(states):
            for state in range(states):
                chance = moved[start, state]
                waited[start, state] = chance if chance > NEGLIGIBLE else 0.0
    return idle_cost, best, best_age, False
