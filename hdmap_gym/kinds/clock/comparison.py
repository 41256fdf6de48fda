"""The comparison policies of `site/`, each made as well as it can be on the clock."""

from collections.abc import Callable
from functools import partial

import numpy as np

from hdmap_gym.base.arrays import Ints
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.kinds.clock.problem import Clock, ClockProblem
from hdmap_gym.kinds.clock.solution import as_sites, best_policy
from hdmap_gym.kinds.clock.solvers.long_run import QUICK, long_run
from hdmap_gym.kinds.clock.solvers.thresholds import descend
from hdmap_gym.kinds.site.comparison import BASELINES, price_ladder, with_mean_quality
from hdmap_gym.kinds.site.model import weigh_money
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.sites import policy_of
from hdmap_gym.kinds.site.solvers.hull import SLOPE, edge_ages
from hdmap_gym.kinds.site.solvers.moments import NEVER

_SETS_TRIED, _TRIALS = 8, 100


def _quality_blind(problem: ClockProblem) -> Policy:
    blind = with_mean_quality(problem)
    return best_policy(blind) if blind else BASELINES["zero-wait"](problem)


def _myopic(problem: ClockProblem) -> Policy:
    sites = as_sites(problem, problem.loss, weigh_money(problem.beta, 1.0))
    ages = np.array([edge_ages(hull, problem.beta, sites.loss) for hull in sites.hulls[0]])
    ages[(ages > MAX_AGE) | (sites.hulls[0, ..., SLOPE] == np.inf)] = NEVER
    return policy_of(ages.astype(np.int64), sites.actions[0].tolist(), problem)


def _single_threshold(problem: ClockProblem) -> Policy:
    """The sets that do best at the usual wait each get a search for their own."""
    sites = as_sites(problem, problem.loss, weigh_money(problem.beta, 1.0))
    timetable = sites.timetable._replace(states=0 * sites.timetable.states)
    usual = np.array([[1, age_only(problem).starts[:2][-1]]])

    def cost(action: int, firsts: Ints) -> float:
        run = long_run(timetable, firsts, sites.effects_of(0, [0, action]), sites.loss, 1, QUICK)
        return run.payment + problem.beta * run.loss

    least, best = problem.beta * sites.loss.limit, {1: 0}
    sets = sorted(range(1, problem.action_count), key=lambda action: cost(action, usual))
    for action in sets[:_SETS_TRIED]:
        found, firsts = descend(partial(cost, action), usual, _TRIALS, 1e-9)
        if found < least:
            least, best = found, {1: 0, int(firsts[0, 1]): action}
    return Policy.from_switches(list(best.items()))


def age_only(problem: ClockProblem) -> Policy:
    """The best policy found that does not depend on the hour."""
    hourly = problem.hourly_arrivals
    means = hourly.mean(axis=0)
    shapes = np.divide(hourly, means, out=np.ones_like(hourly), where=means > 0)
    vehicles = [
        one.model_copy(update={"arrival": mean, "shape": shape})
        for one, mean, shape in zip(
            problem.vehicles, means.tolist(), shapes.T.tolist(), strict=True
        )
    ]
    clock = Clock(slot_seconds=problem.slot_seconds)
    return best_policy(problem.model_copy(update={"vehicles": vehicles, "traffic": clock}))


CLOCK_BASELINES: dict[str, Callable[[ClockProblem], Policy]] = {
    **BASELINES,
    "dynamic-pricing": lambda problem: best_policy(problem, price_ladder(problem)),
    "quality-blind": _quality_blind,
    "myopic": _myopic,
    "single-threshold": _single_threshold,
}
