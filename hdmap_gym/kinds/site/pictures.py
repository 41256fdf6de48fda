"""The report's pictures of one site: each run's policy, and the ages at which gaps arise."""

import math
from typing import Any

import numpy as np

from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.scoring.panels import LearnedByAlgo, Lines, Strip, Strips
from hdmap_gym.scoring.score import MASS_THAT_MATTERS

_MOST_STATES = 4
_MOST_STRETCH = 4  # how much longer strips may be, to show where a run switches
_OLDEST = 10_000


def policy_strips(kind: Any, runs: LearnedByAlgo) -> Strips:
    problem, best, last = kind.problem, kind.best_name, ages_that_matter(kind)
    changes = [run.policy.starts[-1] for group in runs.values() for run in group if run.policy]
    changes += [run.guard_from for group in runs.values() for run in group if run.guard_from]
    last = max(last, min(int(1.1 * max(changes, default=0)) + 2, _MOST_STRETCH * last))

    def strip(policy: Policy | None, guard_from: int | None, state: int) -> Strip | None:
        if policy is None:
            return None
        table = policy.most_likely().table(last).reshape(last, -1)
        return Strip(table[:, min(state, table.shape[1] - 1)], guard_from)

    facets = {}
    for state in np.unique(np.linspace(0, problem.state_count - 1, _MOST_STATES).round()):
        rows = {best: [strip(kind.solution().policy, None, int(state))]}
        for algo, group in runs.items():
            label = f"{algo} (run)" if algo == best else algo
            rows[label] = [strip(run.policy, run.guard_from, int(state)) for run in group]
        facets[problem.state_names[int(state)] if problem.state_names else ""] = rows
    caption = (
        f"Each seed's last policy as a thin strip, under the {best} one. A blank strip is a run "
        "that did not finish, or whose agent has memory."
    )
    if problem.state_count > _MOST_STATES:
        caption += f" {_MOST_STATES} of the {problem.state_count} traffic states are shown."
    return Strips("rules", caption, "age (slots)", facets, problem.names)


def gap_by_age_lines(kind: Any, runs: LearnedByAlgo) -> Lines:
    last = ages_that_matter(kind)
    series, notes = {}, {}
    for algo, group in runs.items():
        finite = [run.policy for run in group if run.policy and run.gap < math.inf]
        if finite:
            parts = [kind.gap_by_age(one, last).sum(axis=1) for one in finite]
            series[algo] = 100 * np.mean(parts, axis=0)
            if left_out := len(group) - len(finite):
                notes[algo] = f"{left_out} left out"
    return Lines(
        "gap-by-age",
        "Where the gap arises: the mean over the runs with a finite, exact gap.",
        f"age (slots; {last} stands for all older)",
        "part of the gap (%)",
        series,
        notes,
    )


def ages_that_matter(kind: Any) -> int:
    """A little past the last age at which the optimal policy spends a noticeable share of time."""
    if kind.gives_up_by() < math.inf:
        return min(int(1.1 * kind.gives_up_by()) + 10, _OLDEST)
    mass = kind.time_by_age(kind.solution().policy, _OLDEST).sum(axis=1)
    return int(1.1 * np.flatnonzero(mass >= min(MASS_THAT_MATTERS, mass.max()))[-1]) + 3
