"""The planner's question: what is the least that keeps the mean age under a target?

Sweeping beta does not answer it, since beta weighs the squared age. So the age itself is given a
price here, and the rule that minimises money + price * age is found by policy iteration. The price
at which those rules cross the target bounds the payment of every policy from below. They lie far
apart, so in steady traffic the threshold rules between them are then searched, pruned by how much
each loses at that price.
"""

import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.core.policy import Policy
from hdmap_gym.core.problem import Problem
from hdmap_gym.core.scenarios import ProblemLike, as_problem
from hdmap_gym.solvers.chains.chain import Chain
from hdmap_gym.solvers.chains.cycles import Road, schedule_of
from hdmap_gym.solvers.hull import FAIL, MONEY, SLOPE, SUCCESS, hulls, padded
from hdmap_gym.solvers.renewal import cycle_means

_BETA = 0.5  # any below 1 gives the same hull
_MOST_CELLS = 1_000_000  # pairs of age and traffic state
_MOST_VERTICES, _MOST_STEPS = 64, 500_000  # of the search between the priced rules
_NEGLIGIBLE = 1e-10  # a share of time
_ALMOST_ONE = 1 - 1e-13  # as a discount, it keeps a rule that locks into a phase solvable


@dataclass(frozen=True)
class CheapestRule:
    """A deterministic threshold rule that meets a target for the mean age.

    Attributes:
        mean_age: The rule's exact long-run mean age, which is at most the target.
        mean_payment: Its exact money per slot.
        least_payment: What no policy that meets the target can undercut. A random one attains it.
    """

    policy: Policy
    mean_age: float
    mean_payment: float
    least_payment: float


def cheapest_rule(problem: ProblemLike, mean_age: float) -> CheapestRule:
    """The rule that pays least while the mean age is at most `mean_age`. Beta plays no part."""
    problem = as_problem(problem)
    if not (isinstance(mean_age, numbers.Real) and np.isfinite(mean_age)):
        raise InputError(f"mean_age: must be a finite number, not {brief(mean_age)}")
    pricer, target = _Pricer(problem, mean_age), mean_age * (1 + 1e-13)
    meets = pricer.rule(pricer.last[None], np.zeros(1))
    if meets.mean_age > target:
        raise InputError(
            f"mean_age: no rule reaches {mean_age:g}; recruiting everybody gives "
            f"{meets.mean_age:.6g}"
        )
    free = pricer.rule((pricer.slopes == 0).sum(axis=1)[None] - 1, np.zeros(1))
    if free.mean_age <= target:
        return CheapestRule(free.policy, free.mean_age, 0.0, 0.0)
    misses, price = None, pricer.least_slope / target**2
    while True:
        trial = pricer.best_at(price)
        if misses is not None and trial.priced(price) >= meets.priced(price) * (1 - 1e-11):
            least = min(trial.priced(price) - price * mean_age, meets.mean_payment)
            if problem.state_count == 1 and pricer.last[0] < _MOST_VERTICES:
                meets = _search(pricer, trial, meets, target, least)
            return CheapestRule(meets.policy, meets.mean_age, meets.mean_payment, least)
        meets, misses = (trial, misses) if trial.mean_age <= target else (meets, trial)
        if misses is None and free.mean_age < 2 * target:
            misses = free  # no price may be low enough to miss the target
        if misses is None:
            price /= 4
        else:
            price = (meets.mean_payment - misses.mean_payment) / (misses.mean_age - meets.mean_age)


class _Rule(NamedTuple):
    vertices: Ints  # by age and traffic state
    stakes: Floats  # what failing to update costs there, at the price that it was found for
    policy: Policy
    mean_age: float
    mean_payment: float
    unlisted: float  # the share of time past its table

    def priced(self, price: float) -> float:
        return self.mean_payment + price * self.mean_age


class _Pricer:
    def __init__(self, problem: Problem, target: float) -> None:
        self.problem, self.road = problem, Road(problem)
        self.found = hulls(problem.model_copy(update={"beta": _BETA}))
        self.hulls, self.last = padded(self.found)
        self.slopes = self.hulls[:, :, SLOPE] / (1 - _BETA)
        self.least_slope = float(self.slopes[self.slopes > 0].min(initial=np.inf))
        self.ages = 3 * int(target) + 32

    def rule(self, vertices: Ints, stakes: Floats) -> _Rule:
        pairs = zip(self.found, vertices.T, strict=True)
        columns = [np.array(hull.actions, object)[column] for hull, column in pairs]
        policy = Policy.from_table(np.column_stack(columns)).named_for(self.problem)
        chain = Chain(self.road, schedule_of(self.problem, policy))
        _, age, payment = chain.long_run()
        unlisted = 1.0 if chain.stalls else chain.occupancy(len(vertices)).older[0].sum()
        return _Rule(vertices, stakes, policy, age, payment, unlisted)

    def best_at(self, price: float) -> _Rule:
        while self.ages * self.road.states <= _MOST_CELLS:
            found = self._iterate(price)
            if found.unlisted < _NEGLIGIBLE:
                return found
            self.ages *= 2
        raise InputError(
            f"mean_age: this needs over {_MOST_CELLS:,} pairs of age and traffic state; lower it, "
            "or use longer slots"
        )

    def _iterate(self, price: float) -> _Rule:
        """Policy iteration, on ages that stop growing at the end of the table."""
        ages, states, transition = self.ages, self.road.states, self.road.transition
        index = np.arange(ages)
        after = np.minimum(index + 1, ages - 1)
        reset, grow = (
            sparse.kron(sparse.csr_array((np.ones(ages), (index, to)), (ages, ages)), transition)
            for to in (0 * index, after)
        )
        stakes = np.repeat(price * (index[:, None] + 1.0) ** 2 / 2, states, axis=1)
        seen: set[bytes] = set()
        while True:
            pairs = zip(self.slopes, stakes.T, strict=True)
            vertices = np.column_stack([np.searchsorted(one[1:], stake) for one, stake in pairs])
            vertices = np.maximum.accumulate(vertices)  # the cut-off must not undo a threshold
            vertices[-1] = self.last
            if vertices.tobytes() in seen:
                return self.rule(vertices, stakes)
            seen.add(vertices.tobytes())
            money, success, fail = (
                self.hulls[np.arange(states), vertices, part] for part in (MONEY, SUCCESS, FAIL)
            )
            moves = reset * success.reshape(-1, 1) + grow * fail.reshape(-1, 1)
            system = (sparse.eye_array(ages * states) - _ALMOST_ONE * moves).tocsc()
            # The first value is 0, and the average cost takes its place among the unknowns.
            system = sparse.hstack([np.ones((ages * states, 1)), system[:, 1:]], "csc")
            values = splu(system).solve((money + price * (index[:, None] + 1)).ravel())
            values[0] = 0
            ahead = values.reshape(ages, states) @ transition.T
            stakes = ahead[after] - ahead[0]


def _search(pricer: _Pricer, priced: _Rule, best: _Rule, target: float, least: float) -> _Rule:
    """The cheapest threshold rule along the hull, by branch and bound."""
    hull, vertices = pricer.hulls[0], np.arange(pricer.last[0] + 1)
    losses = hull[:, MONEY] + hull[:, FAIL] * priced.stakes
    losses -= losses.min(axis=1, keepdims=True)
    usual = np.searchsorted(priced.vertices[:, 0], vertices) + 1
    payment, cheapest = best.mean_payment, None

    def rules(firsts: list[int], alive: float, lost: float) -> Iterator[list[int] | None]:
        """Thresholds that go on from `firsts`, and a None for each step taken to find them."""
        vertex, age = len(firsts) - 1, firsts[-1]
        while vertex < vertices[-1] and alive > _NEGLIGIBLE and age < len(losses):
            yield from rules([*firsts, age], alive, lost)
            lost += alive * losses[age - 1, vertex]
            # A rule's payment exceeds `least` by at least its loss per cycle over the cycle's
            # length, and a cycle that meets the target is shorter than twice the target.
            if lost > (payment - least) * 2 * target:
                yield None
                return
            alive, age = alive * hull[vertex, FAIL], age + 1
        yield [*firsts, *np.maximum(usual[vertex + 1 :], age)]

    for firsts in filter(None, islice(rules([1], 1.0, 0.0), _MOST_STEPS)):
        _, age, money, _, _ = cycle_means(hull, _BETA, 1.0, np.array(firsts))
        if age <= target and money < payment * (1 - 1e-12):
            payment, cheapest = money, firsts
    if cheapest is None:
        return best
    table = np.searchsorted(cheapest, np.arange(1, cheapest[-1] + 1), side="right") - 1
    return pricer.rule(table[:, None], priced.stakes)
