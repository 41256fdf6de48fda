"""The report's pictures of hidden traffic: what each agent does in the states it cannot see."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from hdmap_gym.base.arrays import Floats
from hdmap_gym.kinds import kind_of
from hdmap_gym.kinds.site.model import members
from hdmap_gym.kinds.site.pictures import ages_that_matter
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.problem import Problem
from hdmap_gym.kinds.site.solvers.optimum import optimum_of
from hdmap_gym.kinds.site.truth import gap_by_age
from hdmap_gym.scoring.estimate import Slots
from hdmap_gym.scoring.panels import Bars, HeatMaps, LearnedByAlgo, Panel

_MOST_AGES = 2_000  # these are kept in each run's result


def simulated_details(problem: Problem, slots: Slots) -> dict[str, Any]:
    """Each state's part of the gap, and the share of the types recruited by state and age."""
    states, ages = slots.states.astype(int), _ages(problem)
    excess = np.bincount(states, slots.advantages, problem.state_count) / len(states)
    young = slots.ages <= ages
    cells = (states * ages + slots.ages.astype(int) - 1)[young]
    shares = _shares(problem)[slots.actions[young].astype(int)]
    totals, visits = (np.bincount(cells, part, len(excess) * ages) for part in (shares, None))
    recruited = np.where(visits, (totals / visits.clip(min=1)).round(3), np.array(None))
    return {
        "gap_by_state": (excess / (optimum_of(problem).solution.average_cost or 1)).tolist(),
        "recruited": recruited.reshape(-1, ages).tolist(),
    }


def hidden_panels(problem: Problem, runs: LearnedByAlgo) -> list[Panel]:
    states = problem.state_names or ("steady",)
    maps = {"seeing the state": _recruited(problem, optimum_of(problem).solution.policy)}
    gaps = {}
    for algo, group in runs.items():
        found = [
            _exact_details(problem, run.policy) if run.policy else run.details
            for run in group
            if run.gap < math.inf and (run.policy or run.details)
        ]
        if found:
            tables = np.ma.masked_invalid(np.array([one["recruited"] for one in found], float))
            maps[algo] = tables.mean(axis=0).filled(np.nan)
            gaps[algo] = 100 * np.mean([one["gap_by_state"] for one in found], axis=0)
    recruiting = HeatMaps(
        "recruiting",
        "How much each agent recruits in each true state, which it cannot see: the mean over the "
        "runs with a finite gap. An agent with memory is simulated, and is blank at ages that it "
        "did not reach.",
        "age (slots)",
        states,
        "share of the types recruited",
        maps,
    )
    by_state = Bars(
        "gap-by-state",
        "Each true state's part of the gap to the bound: the mean over the runs with a finite gap. "
        "For an agent with memory it is an estimate.",
        "true traffic state",
        "part of the gap to the bound (%)",
        states,
        gaps,
    )
    return [recruiting, by_state] if gaps else [recruiting]


def _exact_details(problem: Problem, policy: Policy) -> Mapping[str, Any]:
    gaps = gap_by_age(problem, policy, 1).reshape(-1)
    return {"gap_by_state": gaps, "recruited": _recruited(problem, policy)}


def _recruited(problem: Problem, policy: Policy) -> Floats:
    """Shape (states, ages)."""
    ages, shares = _ages(problem), _shares(problem)
    table = policy.table(ages)
    recruited = shares[table] if policy.is_deterministic else table @ shares
    return np.broadcast_to(recruited.reshape(ages, -1).T, (problem.state_count, ages))


def _shares(problem: Problem) -> Floats:
    """The share of the types that each action recruits."""
    return np.asarray(members(range(problem.action_count), len(problem.vehicles)).mean(axis=1))


def _ages(problem: Problem) -> int:
    return min(ages_that_matter(kind_of(problem)), _MOST_AGES)
