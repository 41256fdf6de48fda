"""One entry to all the methods of solving a site.

Each finds the policy with the least long-run average of pay(a) + beta * fail(a) * loss(age).

>>> from hdmap_gym import scenario
>>> best = solve(scenario("default"))
>>> best.policy.switches, round(best.average_cost, 6)
([(1, 0), (3, 1), (4, 2), (7, 3)], 1.237704)
"""

import math
from functools import lru_cache

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.checks import discount_of, one_of
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.labels import Switches
from hdmap_gym.base.limits import MAX_LISTED_TYPES, TOLERANCE, WORK_LIMIT
from hdmap_gym.kinds.site.loss import loss_of
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.problem import Problem
from hdmap_gym.kinds.site.solvers import rvi
from hdmap_gym.kinds.site.solvers.certificate import solve_fleet, solve_hull
from hdmap_gym.kinds.site.solvers.hull import Hull, hulls
from hdmap_gym.kinds.site.solvers.moments import NEVER
from hdmap_gym.kinds.site.solvers.renewal import COST
from hdmap_gym.kinds.site.solvers.solution import OUT_OF_RANGE, Solution, frozen, solution_from

METHODS = ("renewal", "brvi", "srvi", "rvi")

_FEW_TYPES, _FEW_RUNS = 6, 200  # of the fleet, and of its loss


def solve(
    problem: Problem,
    method: str = "renewal",
    discount: float | None = None,
    max_age: int | None = None,
    tolerance: float = TOLERANCE,
    work_limit: int = WORK_LIMIT,
) -> Solution:
    """The optimal policy. `hg.solve` explains the arguments."""
    method = method if method in METHODS else one_of("method", method, METHODS)
    if discount is not None:
        discount_of(discount)
    if method == "renewal":
        if max_age is not None:
            raise InputError(
                "max_age: the renewal solver cuts off no age; it is for the RVI family"
            )
        if problem.traffic is None and len(problem.vehicles) <= MAX_LISTED_TYPES:
            return _solve_small(problem, discount)
        return solve_on(problem, hulls(problem), discount)
    if discount is not None:
        raise InputError(f'discount: {method} solves the average cost only; use method "renewal"')
    found = hulls(problem)
    firsts, figures, work = rvi.solve_by_iteration(
        problem, found[0], method, max_age, tolerance, work_limit
    )
    return _solution(problem, found, firsts, figures, method, work=work)


def is_little_work(problem: object, method: str) -> bool:
    """Whether plain Python solves it once in less time than Numba takes to load."""
    if not isinstance(problem, Problem) or problem.traffic or method != "renewal":
        return False
    return len(problem.vehicles) <= _FEW_TYPES and len(loss_of(problem.loss).starts) <= _FEW_RUNS


def _solve_small(problem: Problem, discount: float | None) -> Solution:
    """`solve_on` for a small steady fleet, in one compiled call and with no hulls kept."""
    names, fleet = [], []
    for vehicle in problem.vehicles:
        given = vehicle.__dict__  # pydantic's attributes take three times as long
        names.append(given["name"])
        fleet += [given["arrival"], given["quality"], given["cost"]]
    starts, weights, _, rate = loss_of(problem.loss)
    gamma = 1.0 if discount is None else float(discount)
    figures, ages, actions = solve_fleet(
        problem.beta, gamma, np.array(fleet), starts, weights, rate
    )
    rows = _column(*actions)
    fields = {"starts": tuple(ages), "rows": rows, "types": tuple(names), "states": None}
    return solution_from(problem, "renewal", discount, frozen(Policy, fields), figures)


def solve_on(problem: Problem, found: list[Hull], discount: float | None = None) -> Solution:
    """The best policy that keeps to the given hulls, one for each traffic state."""
    gamma = 1.0 if discount is None else float(discount)
    types = len(problem.vehicles)
    if len(found) == 1:
        hull, loss = found[0].vertices, loss_of(problem.loss)
        firsts = np.empty(len(hull), np.int64)
        steady = solve_hull(hull, problem.beta, loss, gamma, types, firsts)
        return _solution(problem, found, firsts, np.array(steady), "renewal", discount)

    # Imported here so that steady problems do not wait for SciPy.
    from hdmap_gym.kinds.site.solvers.markov_renewal import solve_markov
    from hdmap_gym.kinds.site.solvers.road import Road

    firsts, figures, gains = solve_markov(Road(problem), found, gamma, types)
    return _solution(problem, found, firsts, figures, "renewal", discount, gains)


def _solution(
    problem: Problem,
    found: list[Hull],
    firsts: Ints,
    figures: Floats,
    method: str,
    discount: float | None = None,
    gains: Floats | None = None,
    work: int | None = None,
) -> Solution:
    if math.isnan(figures[COST]):
        raise InputError(f"problem: {OUT_OF_RANGE}")
    names, states = problem.names, problem.state_names
    if len(found) == 1 and len(names) <= MAX_LISTED_TYPES:
        # The solver's own output needs no checks, which would take longer than solving.
        starts, actions = zip(*_switches(firsts, found[0]), strict=True)
        policy = Policy(starts, _column(*actions), names, states)
    else:
        by_state = dict(enumerate(map(_switches, np.atleast_2d(firsts), found)))
        policy = Policy.from_switches(by_state, types=names, states=states)
    return solution_from(problem, method, discount, policy, figures.tolist(), work, found, gains)


@lru_cache(maxsize=256)
def _column(*actions: int) -> Ints:
    """A policy's rows. Few orders of actions occur, so policies share them to save time."""
    rows = np.array(actions, np.int64)[:, None]
    rows.setflags(write=False)
    return rows


def _switches(firsts: Ints, hull: Hull) -> Switches:
    """Of vertices that start at one age, only the last is ever taken."""
    taken = dict(zip(firsts.tolist(), hull.actions, strict=False))
    taken.pop(NEVER, None)
    return list(taken.items())
