"""`solve`: one entry to all the methods, and one kind of result."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar, overload

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.checks import one_of
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import MAX_AGE, MAX_LISTED_TYPES, TOLERANCE
from hdmap_gym.core.city import City
from hdmap_gym.core.city_scenarios import as_problem_or_city
from hdmap_gym.core.labels import Switches, rule_lines
from hdmap_gym.core.loss import loss_of
from hdmap_gym.core.policy import Policy
from hdmap_gym.core.problem import Problem
from hdmap_gym.core.scenarios import ProblemLike
from hdmap_gym.solvers import rvi
from hdmap_gym.solvers.certificate import solve_steady
from hdmap_gym.solvers.fleets import solve_fleet
from hdmap_gym.solvers.hull import Hull, hulls, structure, threshold_bounds
from hdmap_gym.solvers.moments import NEVER
from hdmap_gym.solvers.renewal import COST, room_for

if TYPE_CHECKING:
    from hdmap_gym.solvers.city.solve import CitySolution

Record = TypeVar("Record")

METHODS = ("renewal", "brvi", "srvi", "rvi")
OUT_OF_RANGE = (
    f"its best policy depends on ages past {MAX_AGE:,}, the last that is listed, or its cost "
    "overflows; raise beta, lower the costs or use longer slots"
)


@dataclass(frozen=True)
class Solution:
    """An optimal policy, and what is known about it.

    Attributes:
        policy: The optimal policy. Ties go to the lower pay, then to the lower mask.
        average_cost: Its exact long-run cost per slot, also when it was found with a discount.
        cost_bounds: A certified (lower, upper) on the optimum; None with a discount.
        mean_age: The map's long-run mean age, in slots; inf if it is best never to recruit.
        mean_payment: The money paid per slot, before weighting by 1 - beta.
        iterations: Passes over the ages.
        action_evaluations: Pairs of age and action that the RVI family tried; else None.
    """

    problem: Problem = field(repr=False)
    method: str
    discount: float | None
    policy: Policy
    average_cost: float
    cost_bounds: tuple[float, float] | None
    mean_age: float
    mean_payment: float
    iterations: int
    action_evaluations: int | None
    _hulls: list[Hull] | None = field(repr=False, compare=False)
    _start_values: Floats | None = field(repr=False, compare=False)

    @property
    def structure(self) -> str | None:
        """Theorem 1's "LH", "HL", "None-L" or "None-H"; None for any other order or problem."""
        found = self._hulls or hulls(self.problem)
        return structure(self.problem, found[0]) if len(found) == 1 else None

    @property
    def never_recruits(self) -> bool:
        """Whether the map is best left to age for ever, as it can be under a bounded loss."""
        return math.isinf(self.mean_age)

    @property
    def threshold_bounds(self) -> Any:
        """The paper's upper bounds as (age, action), laid out like `policy.switches`."""
        beta, loss = self.problem.beta, loss_of(self.problem.loss)
        bounds = [threshold_bounds(beta, loss, hull) for hull in self._hulls or hulls(self.problem)]
        states = self.problem.state_names
        return bounds[0] if states is None else dict(zip(states, bounds, strict=True))

    def to_dict(self) -> dict[str, Any]:
        """What `hdmap-gym solve --json` prints."""
        names = (
            *("method", "discount", "average_cost", "cost_bounds", "mean_age", "mean_payment"),
            *("never_recruits", "structure", "iterations", "action_evaluations"),
        )
        listable = len(self.problem.vehicles) <= MAX_LISTED_TYPES  # else masks outgrow JSON
        return {
            **{name: getattr(self, name) for name in names},
            "threshold_bounds": self.threshold_bounds if listable else None,
            "rule": " | ".join(rule_lines(self.policy.switches, self.problem.names, whole=True)),
            **self.policy.to_dict(),
            "problem": self.problem.to_dict(),
        }


@overload
def solve(problem: City) -> "CitySolution": ...


@overload
def solve(
    problem: ProblemLike,
    method: str = "renewal",
    discount: float | None = None,
    *,
    max_age: int | None = None,
    tolerance: float = TOLERANCE,
    work_limit: int = rvi.WORK_LIMIT,
) -> Solution: ...


def solve(
    problem: ProblemLike | City,
    method: str = "renewal",
    discount: float | None = None,
    *,
    max_age: int | None = None,
    tolerance: float = TOLERANCE,
    work_limit: int = rvi.WORK_LIMIT,
) -> "Solution | CitySolution":
    """Find the optimal policy.

    Args:
        problem: A problem, a scenario's name or a file's path. A city, or its name or file, takes
            no other argument and gives a `CitySolution`.
        method: "renewal", or the paper's "brvi", "srvi" (structural RVI) or "rvi".
        discount: A gamma from 0 up to but not including 1, for the discounted optimum.
        max_age: The paper's m, chosen safely if None. One that changes the answer is refused.
        tolerance: The relative span of the update at which the paper's methods stop.
        work_limit: The action evaluations after which they raise `NotConvergedError`.
    """
    if not isinstance(problem, Problem):
        problem = as_problem_or_city(problem)
        if not isinstance(problem, Problem):
            from hdmap_gym.solvers.city.solve import solve_city  # which itself solves single sites

            check_city_settings(method, discount, max_age, tolerance, work_limit)
            return solve_city(problem)
    method = method if method in METHODS else one_of("method", method, METHODS)
    if discount is not None and not (isinstance(discount, numbers.Real) and 0 <= discount < 1):
        raise InputError(
            f"discount: must be at least 0 and below 1, not {brief(discount)}; leave it out for "
            "the average cost"
        )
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


def check_city_settings(
    method: str,
    discount: float | None,
    max_age: int | None,
    tolerance: float,
    work_limit: int = rvi.WORK_LIMIT,
) -> None:
    """A city has one solver, so a setting of the others would be ignored."""
    given = {
        "method": one_of("method", method, METHODS) != "renewal",
        "discount": discount is not None,
        "max_age": max_age is not None,
        "tolerance": tolerance != TOLERANCE,
        "work_limit": work_limit != rvi.WORK_LIMIT,
    }
    for name in filter(given.get, given):
        raise InputError(f"{name}: is for a single site; leave it out for a city")


def _solve_small(problem: Problem, discount: float | None) -> Solution:
    """`solve_on` for a small steady fleet, in one compiled call and with no hulls kept."""
    names: tuple[str, ...] = ()
    fleet: list[Any] = []
    for vehicle in problem.vehicles:
        names += (vehicle.name,)
        fleet += (vehicle.arrival, vehicle.quality, vehicle.cost)
    loss, gamma = loss_of(problem.loss), 1.0 if discount is None else float(discount)
    figures, steps = solve_fleet(
        problem.beta, gamma, np.array(fleet), loss.starts, loss.weights, loss.rate
    )
    steps.setflags(write=False)
    count = len(steps) // 2
    starts = tuple(steps.ravel().tolist()[:count])
    fields = {"starts": starts, "rows": steps[count:], "types": names, "states": None}
    return _assembled(problem, "renewal", discount, _frozen(Policy, fields), figures)


def solve_on(problem: Problem, found: list[Hull], discount: float | None = None) -> Solution:
    """The best policy that keeps to the given hulls, one for each traffic state."""
    gamma = 1.0 if discount is None else float(discount)
    types = len(problem.vehicles)
    if len(found) == 1:
        hull, loss = found[0].vertices, loss_of(problem.loss)
        firsts = np.empty(len(hull), np.int64)
        steady = solve_steady(hull, problem.beta, loss, gamma, types, firsts, room_for(len(hull)))
        return _solution(problem, found, firsts, np.array(steady), "renewal", discount)

    # Imported here so that steady problems do not wait for SciPy.
    from hdmap_gym.solvers.chains.policy_iteration import solve_markov
    from hdmap_gym.solvers.chains.road import Road

    firsts, figures, start_values = solve_markov(Road(problem), found, gamma, types)
    return _solution(problem, found, firsts, figures, "renewal", discount, start_values)


def _solution(
    problem: Problem,
    found: list[Hull],
    firsts: Ints,
    figures: Floats,
    method: str,
    discount: float | None = None,
    start_values: Floats | None = None,
    work: int | None = None,
) -> Solution:
    if math.isnan(figures[COST]):
        raise InputError(f"problem: {OUT_OF_RANGE}")
    rules = dict(enumerate(map(_switches, np.atleast_2d(firsts), found)))
    policy = Policy.from_switches(rules, types=problem.names, states=problem.state_names)
    return _assembled(
        problem, method, discount, policy, figures.tolist(), work, found, start_values
    )


def _assembled(
    problem: Problem,
    method: str,
    discount: float | None,
    policy: Policy,
    figures: Sequence[float],
    work: int | None = None,
    found: list[Hull] | None = None,
    start_values: Floats | None = None,
) -> Solution:
    cost, lower, upper, mean_age, mean_payment, passes = figures
    if math.isnan(cost):
        raise InputError(f"problem: {OUT_OF_RANGE}")
    fields = {
        "problem": problem,
        "method": method,
        "discount": discount,
        "policy": policy,
        "average_cost": cost,
        "cost_bounds": (lower, upper) if discount is None else None,
        "mean_age": mean_age,
        "mean_payment": mean_payment,
        "iterations": int(passes),
        "action_evaluations": work,
        "_hulls": found,
        "_start_values": start_values,
    }
    return _frozen(Solution, fields)


def _frozen(kind: type[Record], fields: dict[str, Any]) -> Record:
    """A frozen dataclass without its `__init__`, which would take longer than solving."""
    record = object.__new__(kind)
    object.__setattr__(record, "__dict__", fields)
    return record


def _switches(firsts: Ints, hull: Hull) -> Switches:
    """Of vertices that start at one age, only the last is ever taken."""
    taken = dict(zip(firsts.tolist(), hull.actions, strict=False))
    taken.pop(NEVER, None)
    return list(taken.items())
