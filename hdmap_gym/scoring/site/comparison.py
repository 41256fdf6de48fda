"""Policies to compare with: the paper's two, and four that each leave out one idea."""

import math
from collections.abc import Callable

import numpy as np

from hdmap_gym.base.checks import one_of
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.limits import check_listable
from hdmap_gym.core.model import Effects, effects
from hdmap_gym.core.policy import Policy
from hdmap_gym.core.problem import Problem
from hdmap_gym.core.scenarios import ProblemLike, as_problem
from hdmap_gym.solvers.chains.road import Road
from hdmap_gym.solvers.chains.single_threshold import best_threshold
from hdmap_gym.solvers.hull import hull_among
from hdmap_gym.solvers.solution import OUT_OF_RANGE
from hdmap_gym.solvers.solve import solve, solve_on


def baseline(name: str, problem: ProblemLike) -> Policy:
    """A comparison policy for one site in plain sight. `any_kind.baseline` describes each."""
    problem = as_problem(problem)
    return BASELINES[one_of("baseline", name, BASELINES)](problem).named_for(problem)


def _zero_wait(problem: Problem) -> Policy:
    return Policy.from_table([problem.action_count - 1])


def _dynamic_pricing(problem: Problem) -> Policy:
    costs = problem.costs.tolist()
    rungs = (
        sum(1 << index for index, cost in enumerate(costs) if cost <= price)
        for price in sorted(set(costs))
    )
    return _best_among(problem, [0, *rungs])[1]


def _quality_blind(problem: Problem) -> Policy:
    mean = {"quality": float(problem.qualities.mean())}
    vehicles = tuple(vehicle.model_copy(update=mean) for vehicle in problem.vehicles)
    try:
        blind = problem.model_copy(update={"vehicles": vehicles})
    except InputError:  # at the mean quality, not even everybody keeps up with the loss
        return _zero_wait(problem)
    return solve(blind).policy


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


def _undominated(every: Effects) -> list[int]:
    """The sets that can update; in steady traffic, only those that no cheaper set outdoes."""
    money, success, _ = every
    if len(money) > 1:
        return [int(action) for action in np.flatnonzero(success.any(axis=0))]
    order = np.argsort(money[0], kind="stable")
    record = np.maximum.accumulate(success[0, order])
    return [int(action) for action in order[1:][np.diff(record) > 0]]


def _best_among(problem: Problem, actions: list[int]) -> tuple[float, Policy]:
    by_state = zip(*effects(problem, actions), strict=True)
    best = solve_on(problem, [hull_among(problem.beta, actions, Effects(*row)) for row in by_state])
    return best.average_cost, best.policy


BASELINES: dict[str, Callable[[Problem], Policy]] = {
    "zero-wait": _zero_wait,
    "dynamic-pricing": _dynamic_pricing,
    "quality-blind": _quality_blind,
    "myopic": _myopic,
    "single-threshold": _single_threshold,
    "random": _random,
}
