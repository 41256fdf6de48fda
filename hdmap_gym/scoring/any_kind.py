"""`evaluate` and `baseline` as users call them: on one site, a city or hidden traffic."""

from dataclasses import replace
from typing import Any

from hdmap_gym.base.checks import name_in, one_of, whole_number
from hdmap_gym.base.durations import age_in_slots
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.core.city_scenarios import as_problem_or_city, timed_problem_or_city
from hdmap_gym.scoring.kinds.kind import Kind
from hdmap_gym.scoring.kinds.registry import KINDS, kind_of
from hdmap_gym.scoring.policy_sources import as_policy
from hdmap_gym.scoring.score import Score


def baseline(name: str, problem: Any) -> Any:
    """A comparison policy for a problem or a city.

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
    offered = _comparisons(as_problem_or_city(problem))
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
        problem: A problem or a city, the name of one, or a file's path.
        policy: A policy, "optimal", a comparison policy's name, a saved policy or a run's folder.
        overdue_after: An age, for the score's `overdue`. It may be a length of time such as "12h"
            if `problem` is a fitted file.
        observation: "hidden" for a policy that was not shown the traffic. The optimum of someone
            who is shown it is then only a bound.
        slots: The length of a simulation, if one is needed.
        seed: Its seed.
    """
    chosen, slot_seconds = timed_problem_or_city(problem)
    if isinstance(overdue_after, str):
        overdue_after = age_in_slots("overdue_after", overdue_after, slot_seconds)
    if overdue_after is not None:
        overdue_after = whole_number("overdue_after", overdue_after, 1, MAX_AGE)

    kind, given = kind_and_policy(chosen, policy, observation)
    overdue = None if overdue_after is None else kind.overdue(given, overdue_after)
    score = kind.evaluate(given, slots, seed)
    return score if overdue is None else replace(score, overdue=overdue)


def kind_and_policy(problem: Any, source: Any, observation: str | None) -> tuple[Kind[Any], Any]:
    """The problem's kind, and the policy or agent that `source` stands for.

    With no observation given, a comparison policy for hidden traffic chooses that kind.
    """
    kind, offered = kind_of(problem, observation or "age"), _comparisons(problem)
    name = name_in(source)
    if name in offered:
        return kind if observation else offered[name], offered[name].comparison(name)
    return kind, as_policy(source, problem)


def _comparisons(problem: Any) -> dict[str, Kind[Any]]:
    """The names of the problem's comparison policies, each with the plainest kind that has it."""
    offered: dict[str, Kind[Any]] = {}
    for kind in reversed(KINDS):
        if isinstance(problem, kind.problem_type):
            for name in kind.comparisons:
                offered.setdefault(name, kind_of(problem, kind.observations[0]))
    return offered
