"""The planner's question: what is the least that keeps the mean age under a target?

Sweeping beta does not answer it, since beta weighs the squared age. So the age itself gets a
multiplier, which makes it a problem with the linear loss, and the search is that of a plan. The
best multiplier bounds the payment of every policy from below.

The policies that are best at some multiplier lie far apart where waits are short. Any other pays
more than the bound by its mean advantage at the best multiplier. In steady traffic, that prunes a
search through all thresholds.
"""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, cast

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.base.units import slots_in
from hdmap_gym.kinds import kind_of, load
from hdmap_gym.kinds.site.kind import SiteKind
from hdmap_gym.kinds.site.loss import loss_of
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.problem import Problem, ProblemLike
from hdmap_gym.kinds.site.sites import AGE, Choices, Sites, policy_of
from hdmap_gym.kinds.site.solvers.certificate import policy_means
from hdmap_gym.kinds.site.solvers.chain import Chain
from hdmap_gym.kinds.site.solvers.hull import FAIL, MONEY, PAY, SLOPE, SUCCESS, hulls, padded
from hdmap_gym.kinds.site.solvers.moments import NEVER
from hdmap_gym.kinds.site.solvers.optimum import optimum_of
from hdmap_gym.kinds.site.solvers.road import Road, schedule_of
from hdmap_gym.kinds.site.solvers.solve import solve
from hdmap_gym.planner.multipliers import Goal, find_multipliers, search_between

_BETA = 0.5  # money and age weigh alike, and the multiplier goes into the costs
_ONE_SITE = np.zeros(1, np.int64)
_MOST_VERTICES, _MOST_STEPS = 64, 500_000  # of the search through all thresholds
_NEGLIGIBLE = 1e-10  # of a cycle's chance of lasting


@dataclass(frozen=True)
class CheapestRule:
    """A deterministic threshold policy that meets a target for the mean age.

    Attributes:
        mean_age: The policy's exact long-run mean age, which is at most the target.
        mean_payment: Its exact money per slot.
        least_payment: What no policy that meets the target can undercut, even a random one.
    """

    policy: Policy
    mean_age: float
    mean_payment: float
    least_payment: float


def cheapest_rule(problem: ProblemLike, mean_age: float | str) -> CheapestRule:
    """The policy that pays least while the mean age is at most `mean_age`.

    That is a number of slots or, for a file that `fit` wrote, a length of time such as "12h". The
    problem's beta and loss play no part.
    """
    loaded = load(problem, Problem)
    problem, slot_seconds = loaded.problem, loaded.slot_seconds
    age: Any = (
        slots_in("mean_age", mean_age, slot_seconds) if isinstance(mean_age, str) else mean_age
    )
    if not (isinstance(mean_age, str | numbers.Real) and np.isfinite(float(age))):
        raise InputError(f"mean_age: must be a finite number, not {brief(mean_age)}")
    age = float(age)
    sites = cast(SiteKind, kind_of(problem)).sites("linear")
    site = _OneOfSites(problem, sites, age) if sites else _Solved(problem, age)
    goal = Goal(lambda _, choices: choices.payment, AGE, age * (1 + 1e-13))
    meets, misses = site.always(site.slopes < np.inf), site.always(site.slopes == 0)
    if meets.age[0] > goal.limit:
        raise InputError(
            f"mean_age: no policy reaches {age:g}; recruiting everybody gives {meets.age[0]:.6g}"
        )
    if misses.age[0] <= goal.limit:
        return site.result(misses)
    if age > MAX_AGE / 4:
        raise InputError(f"mean_age: must be at most {MAX_AGE // 4:,} slots; use longer slots")
    guess = site.slopes[site.slopes > 0].min() / age**2
    multiplier = find_multipliers(goal, site.best, meets, misses, site.tolerance, guess)[0]
    found = search_between(goal, site, _ONE_SITE, meets, misses)
    return site.result(site.finished(found, multiplier, float(goal.limit)))


class _Site(ABC):
    """A problem as the search sees it. `least` is the best bound on the payment so far."""

    tolerance: float
    slopes: Floats
    actions: Sequence[Any]  # each state's, by vertex

    def __init__(self, problem: Problem, target: float) -> None:
        self.problem, self.target, self.least = problem, target, 0.0

    @abstractmethod
    def best(self, rows: Ints, multipliers: Floats, near: Choices) -> Choices:
        """The policy with the least payment + multiplier * mean age."""

    @abstractmethod
    def measure(self, rows: Ints, firsts: Ints) -> Choices: ...

    @abstractmethod
    def finished(self, found: Choices, multiplier: float, limit: float) -> Choices:
        """What the search found at that multiplier, or something better within the limit."""

    def always(self, taken: Any) -> Choices:
        """The policy that takes the last of the `taken` vertices at every age."""
        return self.measure(_ONE_SITE, np.where(taken, 1, NEVER)[None])

    def result(self, found: Choices) -> CheapestRule:
        payment, policy = float(found.payment[0]), self.policy(found.firsts[0])
        return CheapestRule(policy, float(found.age[0]), payment, min(self.least, payment))

    def policy(self, firsts: Ints) -> Policy:
        return policy_of(firsts, self.actions, self.problem)


class _OneOfSites(_Site):
    """A site that its kind hands over as a plan would take it, with the linear loss."""

    def __init__(self, problem: Problem, sites: Sites, target: float) -> None:
        super().__init__(problem, target)
        self._sites, self.tolerance = sites, sites.tolerance / 100
        self.slopes, self.actions = sites.hulls[0, ..., SLOPE], sites.actions[0].tolist()

    def best(self, rows: Ints, multipliers: Floats, near: Choices) -> Choices:
        return self._sites.best(rows, multipliers, np.zeros(1), near)

    def measure(self, rows: Ints, firsts: Ints) -> Choices:
        return self._sites.measure(rows, firsts)

    def finished(self, found: Choices, multiplier: float, limit: float) -> Choices:
        floor = self._sites.floor(_ONE_SITE, np.array([multiplier]), np.zeros(1), found)[0]
        self.least = max(float(floor) + multiplier * (1 - self.target), 0.0)
        plain = self._sites.plainest(_ONE_SITE, found)
        return plain if plain.age[0] <= limit else found


class _Solved(_Site):
    """A site whose optimum at any multiplier is known exactly."""

    tolerance = 1e-11

    def __init__(self, problem: Problem, target: float) -> None:
        super().__init__(problem.model_copy(update={"beta": _BETA, "loss": "linear"}), target)
        self._road, self._found = Road(self.problem), hulls(self.problem)
        self.hulls = padded(self._found)[0]
        self.hulls[..., [PAY, SLOPE]] /= 1 - _BETA
        self.slopes, self.actions = self.hulls[..., SLOPE], [hull.actions for hull in self._found]

    def priced(self, multiplier: float) -> Problem:
        """The problem whose optimum minimises payment + multiplier * mean age."""
        vehicles = [
            vehicle.model_copy(update={"cost": vehicle.cost / multiplier})
            for vehicle in self.problem.vehicles
        ]
        return self.problem.model_copy(update={"vehicles": vehicles})

    def best(self, rows: Ints, multipliers: Floats, near: Choices) -> Choices:
        multiplier = float(multipliers[0])
        if not multiplier > 0:
            return near
        priced = self.priced(multiplier)
        solution, firsts = solve(priced), np.full(self.slopes.shape, NEVER)
        for state, (own, hull) in enumerate(zip(self._found, hulls(priced), strict=True)):
            for age, action in reversed(solution.policy.switches_in(state)):
                # Other costs round otherwise, so of two equal sets this hull may keep the other.
                success = hull.vertices[hull.actions.index(action), SUCCESS]
                firsts[state, : np.abs(own.vertices[:, SUCCESS] - success).argmin() + 1] = age
        payment, mean_age = solution.mean_payment * multiplier, solution.mean_age
        self.least = max(self.least, payment + multiplier * (mean_age - self.target))
        return self.measure(_ONE_SITE, firsts[None])

    def measure(self, rows: Ints, firsts: Ints) -> Choices:
        if self.problem.state_count == 1:
            shares = np.empty(firsts.shape[2])
            _, age, payment = policy_means(self.hulls[0], loss_of("linear"), firsts[0, 0], shares)
        else:
            chain = Chain(self._road, schedule_of(self.problem, self.policy(firsts[0])))
            _, age, payment = chain.long_run()
        return Choices(firsts, np.array([[payment, age - 1, age, np.nan]]))

    def finished(self, found: Choices, multiplier: float, limit: float) -> Choices:
        if self.problem.state_count > 1 or self.slopes.size > _MOST_VERTICES or not multiplier > 0:
            return found
        ages = int(min(48 * self.target + 64, MAX_AGE))
        stakes = optimum_of(self.priced(multiplier)).stakes(ages)[:, 0] * multiplier / _BETA
        firsts = _cheapest_thresholds(self.hulls[0], stakes, limit, self.least, found.payment[0])
        return found if firsts is None else self.measure(_ONE_SITE, firsts[None, None])


def _cheapest_thresholds(
    hull: Floats, stakes: Floats, target: float, least: float, payment: float
) -> Ints | None:
    """`firsts` that pay less than `payment`, if any are found. All is in money, in steady traffic.

    `stakes`, by age, and the bound `least` are those of the best multiplier.
    """
    usual = np.searchsorted(stakes, hull[:, SLOPE], side="right") + 1
    usual[usual > len(stakes)] = NEVER
    taken = np.searchsorted(hull[1:, SLOPE], stakes)
    best_value = hull[taken, MONEY] + hull[taken, FAIL] * stakes
    money, fail = hull[:, MONEY].tolist(), hull[:, FAIL].tolist()
    linear, shares, cheapest = loss_of("linear"), np.empty(len(hull)), None

    def policies(firsts: list[int], alive: float, lost: float) -> Iterator[list[int] | None]:
        """Thresholds that go on from `firsts`, and a None for each step taken to find them."""
        vertex, age = len(firsts) - 1, firsts[-1]
        while vertex < len(hull) - 1 and alive > _NEGLIGIBLE and age < len(stakes):
            yield from policies([*firsts, age], alive, lost)
            lost += alive * (money[vertex] + fail[vertex] * stakes[age - 1] - best_value[age - 1])
            # A policy's payment exceeds `least` by at least its advantage per cycle over the
            # cycle's length, and a cycle that meets the target is shorter than twice the target.
            if lost > (payment - least) * 2 * target:
                yield None
                return
            alive, age = alive * fail[vertex], age + 1
        yield [*firsts, *np.maximum(usual[vertex + 1 :], age)]

    for firsts in filter(None, islice(policies([1], 1.0, 0.0), _MOST_STEPS)):
        _, age, spent = policy_means(hull, linear, np.array(firsts), shares)
        if age <= target and spent < payment * (1 - 1e-12):
            payment, cheapest = spent, np.array(firsts)
    return cheapest
