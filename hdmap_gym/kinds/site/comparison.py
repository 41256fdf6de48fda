"""Policies to compare with: the paper's two, and four that each leave out one idea."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import TypeVar

import numpy as np

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.jit import compiled, stretches, variable
from hdmap_gym.base.limits import MAX_AGE, check_listable
from hdmap_gym.base.markov import eliminate, rates_after
from hdmap_gym.kinds.site.model import Effects, effects
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.problem import Problem
from hdmap_gym.kinds.site.solvers.chain import NEGLIGIBLE, Chain
from hdmap_gym.kinds.site.solvers.hull import hull_among
from hdmap_gym.kinds.site.solvers.road import Moves, Road, Schedule, times_matrix
from hdmap_gym.kinds.site.solvers.solution import OUT_OF_RANGE
from hdmap_gym.kinds.site.solvers.solve import solve, solve_on
from hdmap_gym.kinds.site.solvers.values import Stakes

_P = TypeVar("_P", bound=Problem)


def _zero_wait(problem: Problem) -> Policy:
    return Policy.from_table([problem.action_count - 1])


def price_ladder(problem: Problem) -> list[int]:
    """The sets that a rising price admits, from nobody up."""
    costs = problem.costs.tolist()
    rungs = (
        sum(1 << index for index, cost in enumerate(costs) if cost <= price)
        for price in sorted(set(costs))
    )
    return [0, *rungs]


def _dynamic_pricing(problem: Problem) -> Policy:
    return _best_among(problem, price_ladder(problem))[1]


def with_mean_quality(problem: _P) -> _P | None:
    """None if, at that quality, not even everybody keeps up with the loss."""
    mean = {"quality": float(problem.qualities.mean())}
    vehicles = tuple(vehicle.model_copy(update=mean) for vehicle in problem.vehicles)
    try:
        return problem.model_copy(update={"vehicles": vehicles})
    except InputError:
        return None


def _quality_blind(problem: Problem) -> Policy:
    blind = with_mean_quality(problem)
    return solve(blind).policy if blind else _zero_wait(problem)


def _myopic(problem: Problem) -> Policy:
    return solve(problem, discount=0.0).policy


def _random(problem: Problem) -> Policy:
    check_listable(len(problem.vehicles), "the random policy")
    return Policy.from_probabilities(np.full((1, problem.action_count), 1 / problem.action_count))


def _single_threshold(problem: Problem) -> Policy:
    check_listable(len(problem.vehicles), "the single-threshold policy")
    every = effects(problem)
    road = Road(problem)
    # Under a bounded loss, the best threshold may be none at all.
    least, best = road.idle_cost, Policy.from_table([0])
    if least < math.inf and solve(problem).never_recruits:
        return best
    for action in _undominated(every):
        if road.states > 1:
            found = best_threshold(road, Effects(*(part[:, action] for part in every)), least)
            if found is not None:
                least, first = found
                best = Policy.from_switches(list({1: 0, first: action}.items()))
            continue
        try:
            cost, policy = _best_among(problem, [0, action])
        except InputError:  # its threshold is past the limit, or it cannot keep up with the loss
            continue
        if cost < least:
            least, best = cost, policy
    if math.isinf(least):
        raise InputError(f"problem: {OUT_OF_RANGE}")
    return best


BASELINES: dict[str, Callable[[Problem], Policy]] = {
    "zero-wait": _zero_wait,
    "dynamic-pricing": _dynamic_pricing,
    "quality-blind": _quality_blind,
    "myopic": _myopic,
    "single-threshold": _single_threshold,
    "random": _random,
}
BLIND_BASELINES = ("zero-wait", "single-threshold", "random")  # the others read the state


def _best_among(problem: Problem, actions: list[int]) -> tuple[float, Policy]:
    by_state = zip(*effects(problem, actions), strict=True)
    best = solve_on(problem, [hull_among(problem.beta, actions, Effects(*row)) for row in by_state])
    return best.average_cost, best.policy


def _undominated(every: Effects) -> list[int]:
    """The sets that can update; in steady traffic, only those that no cheaper set outdoes."""
    money, success, _ = every
    if len(money) > 1:
        return [int(action) for action in np.flatnonzero(success.any(axis=0))]
    order = np.argsort(money[0], kind="stable")
    record = np.maximum.accumulate(success[0, order])
    return [int(action) for action in order[1:][np.diff(record) > 0]]


def best_threshold(road: Road, held: Effects, to_beat: float) -> tuple[float, int] | None:
    """The least cost, and the age n from which one set is then recruited in every traffic state.

    None unless that cost is below `to_beat`, at an age within the limit.

    A cycle waits n - 1 slots, in which traffic moves by P^(n - 1), and then holds the set until the
    update. The cost is not unimodal in n, since a wait may be in step with a periodic road, so
    every n is tried. It is at least the least ratio of a cycle's cost to its length, over the
    states that the cycle may start in, which rules out most n cheaply. Once both that ratio and
    beta loss(n) have reached the best cost, no later n can do better.
    """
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
            eliminate(flow, leaving, variable(0), states)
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
