"""The public functions that take a problem of any kind. Each finds the kind, and asks it."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

from hdmap_gym.base.checks import one_of, whole_number
from hdmap_gym.base.files import PathLike
from hdmap_gym.base.limits import MAX_AGE, TOLERANCE, WORK_LIMIT
from hdmap_gym.base.units import age_in_slots
from hdmap_gym.kinds import comparisons_of, kind_and_policy, kind_class, kind_in, load
from hdmap_gym.kinds.city.problem import City
from hdmap_gym.kinds.site.problem import Problem
from hdmap_gym.scoring import estimate as estimates
from hdmap_gym.scoring.kind import FINAL_SLOTS
from hdmap_gym.scoring.probe import View
from hdmap_gym.scoring.score import BATCHES, Score, is_policy

if TYPE_CHECKING:
    from hdmap_gym.kinds.site.solvers.solution import Solution


def load_problem(path: PathLike) -> Problem:
    """Read a problem from a TOML, YAML or JSON file."""
    return load(Path(path), Problem).problem


def load_city(path: PathLike) -> City:
    """Read a city from a TOML, YAML or JSON file."""
    return load(Path(path), City, field="city").problem


@overload
def solve(
    problem: Problem,
    method: str = ...,
    discount: float | None = ...,
    *,
    max_age: int | None = ...,
    tolerance: float = ...,
    work_limit: int = ...,
) -> "Solution": ...


@overload
def solve(problem: Any, method: str = ..., discount: float | None = ..., **more: Any) -> Any: ...


def solve(  # type: ignore[misc]
    problem: Any,
    method: str = "renewal",
    discount: float | None = None,
    *,
    max_age: int | None = None,
    tolerance: float = TOLERANCE,
    work_limit: int = WORK_LIMIT,
) -> Any:
    """Find the optimal policy.

    Args:
        problem: A problem, its name or a file's path. One site gives a `Solution`. Any other kind,
            such as a city, takes no other argument, and gives a solution of its own class.
        method: "renewal", or the paper's "brvi", "srvi" (structural RVI) or "rvi".
        discount: A gamma from 0 up to but not including 1, for the discounted optimum.
        max_age: The paper's m, chosen safely if None. One that changes the answer is refused.
        tolerance: The relative span of the update at which the paper's methods stop.
        work_limit: The action evaluations after which they raise `NotConvergedError`.
    """
    while (kind := kind_class(problem.__class__)) is None:
        problem = load(problem).problem
    return kind.solve(problem, method, discount, max_age, tolerance, work_limit)


def baseline(name: str, problem: Any) -> Any:
    """A comparison policy for a problem of any kind.

    On one site:
        "zero-wait": everybody, always.
        "dynamic-pricing": a price that rises with age admits the types in order of cost.
        "quality-blind": optimal if all types had the mean quality.
        "myopic": the least cost in this slot alone.
        "single-threshold": nobody and then one fixed set, with the age and the set chosen best.
        "random": every action equally likely.
    With the traffic hidden: "age-only", and "bayes-filter", which is an agent with memory.
    In a city: "gain-index", "whittle", "myopic", "oldest-first" and "random".
    """
    offered = comparisons_of(load(problem).problem)
    name = one_of("baseline", name, offered)
    return offered[name].comparison(name)


def evaluate(
    problem: Any,
    policy: Any,
    *,
    overdue_after: int | str | None = None,
    observation: str | None = None,
    slots: int | None = None,
    seed: int = 0,
) -> Score:
    """Score a policy as it is given: exactly wherever that can be done, and else by simulation.

    Args:
        problem: A problem of any kind, its name, or a file's path.
        policy: A policy, "optimal", a comparison policy's name, a saved policy or a run's folder.
        overdue_after: An age, for the score's `overdue`. It may be a length of time such as "12h"
            if `problem` is a fitted file.
        observation: "hidden" for a policy that was not shown the traffic. The optimum of someone
            who is shown it is then only a bound.
        slots: The length of a simulation, if one is needed.
        seed: Its seed.
    """
    loaded = load(problem)
    if isinstance(overdue_after, str):
        overdue_after = age_in_slots("overdue_after", overdue_after, loaded.slot_seconds)
    if overdue_after is not None:
        overdue_after = whole_number("overdue_after", overdue_after, 1, MAX_AGE)

    kind, given = kind_and_policy(loaded.problem, policy, observation)
    overdue = None if overdue_after is None else kind.overdue(given, overdue_after)
    if isinstance(given, kind.policy_type):
        score = kind.score(kind.checked(given), seed, slots)
    else:
        env = kind_and_policy(loaded.problem, policy)[0].make_env()
        score = estimate(given, env, FINAL_SLOTS if slots is None else slots, seed)
    return score if overdue is None else replace(score, overdue=overdue)


def estimate(agent: Any, env: Any, slots: int = 200_000, seed: int = 0) -> Score:
    """Score an agent in any of our envs, under any wrappers.

    An agent that comes down to a table gets that table's score, which is exact wherever `evaluate`
    is. Any other runs in copies of the env, without resets, and its gap is an estimate.

    Args:
        agent: An SB3-style model, recurrent or not, whose greedy actions are taken; a function from
            an observation to an action, with a `reset()` if it has state; or one of our policies.
        env: The env that it acts in: a single one, a Gymnasium vector env or an SB3 `VecEnv`.
        slots: How many slots are averaged, after a warm-up. Four times as many halve the error.
        seed: For the traffic, and for whatever else is random.
    """
    kind = kind_in(env)
    if isinstance(agent, str | os.PathLike):
        agent = kind_and_policy(kind.problem, agent)[1]
    slots, view = whole_number("slots", slots, BATCHES), View(env)
    wrapped = is_policy(agent) and view.may_change_actions
    policy = None if wrapped else kind.policy_or_none(agent, view.env)
    if policy is not None:
        return kind.score(policy, seed, slots)
    return estimates.estimate(kind, agent, view.env, slots, seed)[0]
