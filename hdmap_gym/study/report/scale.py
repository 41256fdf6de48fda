"""What a report shows beside the learners, so that a reader can tell a good gap from a poor one."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from hdmap_gym.scoring.kind import EnvSettings, Gap, Kind
from hdmap_gym.study.algorithms import comparison_gaps, discount_gaps
from hdmap_gym.study.ranking import League, iqm_estimate, largest_error
from hdmap_gym.study.results import Run

EACH_PROBLEMS_BEST = "chosen for each problem"
MEASURED_FROM = {
    "optimum": "the optimum",
    "bound": "a lower bound",
    "best responses": "the best responses",
    "mixed": "the optimum or a bound",
}


def against(kind: Kind[Any]) -> str | None:
    """A key of `MEASURED_FROM`, or None where runs are ranked by something other than a gap."""
    return kind.best().against if kind.listing.measure.is_gap else None


class Yardstick(NamedTuple):
    name: str
    gap: Gap


def best_comparison(kind: Kind[Any], env: EnvSettings) -> Yardstick | None:
    gaps = comparison_gaps(kind, env)
    return min(map(Yardstick._make, gaps.items()), key=lambda one: one.gap.value, default=None)


def best_overall(league: League) -> Yardstick | None:
    """The best comparison policy, with its gaps pooled over the problems as a learner's are.

    Problems of different kinds have few such policies in common, so each then brings its own best.
    """
    by_problem = [comparison_gaps(league.kinds[name], league.envs[name]) for name in league.runs]
    if not all(by_problem):
        return None
    if all(gaps.keys() == by_problem[0].keys() for gaps in by_problem):
        choices = {name: [gaps[name] for gaps in by_problem] for name in by_problem[0]}
    else:
        best = [min(gaps.values(), key=lambda gap: gap.value) for gaps in by_problem]
        choices = {EACH_PROBLEMS_BEST: best}
    seeds = max(row.runs // max(row.problems, 1) for row in league.ranking) or 1

    def pooled(name: str) -> Yardstick:
        value = iqm_estimate([np.full(seeds, gap.value) for gap in choices[name]], False).value
        exact = all(gap.exact for gap in choices[name])
        return Yardstick(name, Gap(value, largest_error(choices[name]), exact))

    return min(map(pooled, choices), key=lambda one: one.gap.value)


def all_yardsticks(kind: Kind[Any], env: EnvSettings, runs: Iterable[Run]) -> list[Yardstick]:
    """Every comparison policy, the best first, and then what the runs' discounts cost."""
    compared = sorted(comparison_gaps(kind, env).items(), key=lambda item: item[1].value)
    discounted = [
        (f"best at gamma {gamma:g}", gap) for gamma, gap in discount_gaps(kind, runs).items()
    ]
    return list(map(Yardstick._make, compared + discounted))


def yardsticks_to_draw(kind: Kind[Any], env: EnvSettings, runs: Iterable[Run]) -> list[Yardstick]:
    """The best comparison policy, the kind's usual ones and the discounts, less those that ran."""
    runs = list(runs)
    found = all_yardsticks(kind, env, runs)
    wanted = {*kind.for_scale(), *(one.name for one in found[:1])}
    left_out = (set(kind.comparisons) - wanted) | {run.result.algo for run in runs}
    return [one for one in found if one.name not in left_out]
