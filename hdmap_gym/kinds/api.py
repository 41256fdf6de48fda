"""The public functions that take a problem of any kind. Each finds the kind, and asks it."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.checks import discount_of, name_in, one_of, whole_number
from hdmap_gym.base.files import PathLike
from hdmap_gym.base.limits import DEFAULT_MAX_AGE, MAX_AGE, TOLERANCE, WORK_LIMIT
from hdmap_gym.base.units import age_in_slots
from hdmap_gym.kinds import (
    as_policy,
    comparisons_of,
    kind_and_policy,
    kind_class,
    kind_in,
    kind_of,
    load,
)
from hdmap_gym.kinds.city.problem import City
from hdmap_gym.kinds.site.problem import Problem
from hdmap_gym.scoring.kind import Values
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
    In a family: those of one site, made for each member; "single-rule", which is one for all; and
    the agents "psrl" and "counting", for where the members' figures are hidden.
    In a market: "ignore-the-rival", "top-bid", "nearest-equilibrium" and "joint-optimum".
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
            A family also takes an agent for its bare env. A market takes a pair of tables, agents
            or names, or one for both seats.
        overdue_after: An age, for the score's `overdue`. It may be a length of time such as "12h"
            if `problem` is a fitted file.
        observation: "hidden" for a policy that was not shown the traffic. The optimum of someone
            who is shown it is then only a bound. In a family, it hides the member's figures.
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
    if isinstance(given, kind.policy_type) or is_policy(given):
        score = kind.score(kind.checked(given), seed, slots)
    else:
        own = comparisons_of(loaded.problem).get(name_in(policy), kind)
        score = own.simulate(given, own.make_env(), slots, seed)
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
    return kind.simulate(agent, view.env, slots, seed)


# Ground truth.


def action_values(
    problem: Any,
    policy: Any = "optimal",
    discount: float | None = None,
    max_age: int = DEFAULT_MAX_AGE,
) -> Floats:
    """What it costs to take each action once, and follow the policy after.

    The axes are the age from 1 to `max_age`, the traffic state if it changes, and the action. In a
    small city they are `joint_ages` and `flat_actions`.

    Args:
        policy: Anything that `evaluate` takes, but for an agent with memory. With a discount,
            "optimal" is the best policy under it.
        discount: A gamma below 1, for the expected discounted cost. Without one, each slot counts
            less the policy's average cost, and `relative_values` is what follows it.
    """
    return _values(problem, policy, discount).actions(_listed(max_age))


def relative_values(
    problem: Any,
    max_age: int = DEFAULT_MAX_AGE,
    *,
    policy: Any = "optimal",
    discount: float | None = None,
) -> Floats:
    """How much more the policy costs in all from each state than from the first, at age 1."""
    return _values(problem, policy, discount).relative(_listed(max_age))


def advantages(
    problem: Any,
    max_age: int = DEFAULT_MAX_AGE,
    *,
    policy: Any = "optimal",
    discount: float | None = None,
) -> Floats:
    """How much more each action costs than the policy's own choice, if it is followed after."""
    return _values(problem, policy, discount).advantages(_listed(max_age))


def stationary_distribution(
    problem: Any, policy: Any = "optimal", max_age: int = DEFAULT_MAX_AGE
) -> Floats:
    """A policy's share of time in each state. A site's last row holds all older ages."""
    problem = load(problem).problem
    return kind_of(problem).time_shares(as_policy(policy, problem), _listed(max_age))


def to_arrays(
    problem: Any, max_age: int | None = None, *, sparse: bool = False
) -> tuple[Any, Floats]:
    """The problem as (P, R) for other MDP tools, with a site's age cut off at `max_age`.

    P[action, i, j] is the chance of going from i to j, and R[i, action] the expected reward, which
    is minus the cost. State i is (age - 1) * traffic states + traffic state, or a row of a city's
    `joint_ages`. With `sparse`, P is a list of CSR matrices. Unless `max_age` is given, it is
    1,000, or as much more as it takes to leave the optimal cost as it is.
    """
    ages = None if max_age is None else _listed(max_age)
    matrices, rewards = kind_of(load(problem).problem).arrays(ages, sparse)
    return matrices if sparse else np.array([matrix.toarray() for matrix in matrices]), rewards


def _values(problem: Any, policy: Any, discount: float | None) -> Values:
    problem, gamma = load(problem).problem, discount_of(discount)
    followed = None if name_in(policy) == "optimal" else as_policy(policy, problem)
    return kind_of(problem).values(followed, gamma)


def _listed(max_age: int) -> int:
    return whole_number("max_age", max_age, 1, MAX_AGE)
