"""One site on the clock, solved: a good policy for its states, and a bound on every policy."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.limits import MAX_AGE, check_listable, check_table_size
from hdmap_gym.kinds.clock.problem import ClockProblem
from hdmap_gym.kinds.clock.solvers.long_run import FINE
from hdmap_gym.kinds.clock.solvers.sites import ClockSites
from hdmap_gym.kinds.clock.solvers.timetable import loss_to_come
from hdmap_gym.kinds.clock.solvers.values import LARGEST_LOSS, Values
from hdmap_gym.kinds.site.loss import LossSpec, loss_of
from hdmap_gym.kinds.site.model import weigh_money
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.sites import Fleets, policy_of
from hdmap_gym.kinds.site.solvers.hull import FAIL, MONEY, SLOPE, SUCCESS
from hdmap_gym.kinds.site.solvers.moments import NEVER
from hdmap_gym.kinds.site.solvers.solution import OUT_OF_RANGE, Solution
from hdmap_gym.scoring.score import relative_gap

ONE_SITE = np.zeros(1, np.int64)

_EFFORT = 2e6  # slots, for trials of thresholds: about half a second at most
_BOUND_TOLERANCE, _BOUND_WORK = 1e-9, 1.2e9  # the work is in cells, and takes about as long


@dataclass(frozen=True)
class ClockSolution(Solution):
    """The best policy found for a site on the clock. Its figures are exact.

    It can change only with the state, so `cost_bounds` runs from the least cost of any policy, even
    one that changes at every slot, up to this one's.
    """

    @property
    def structure(self) -> None:
        return None

    @property
    def lower_bound(self) -> float:
        assert self.cost_bounds is not None
        return self.cost_bounds[0]

    @property
    def gap(self) -> float:
        return relative_gap(self.average_cost, self.lower_bound)

    def to_dict(self) -> dict[str, Any]:
        return {"lower_bound": self.lower_bound, "gap": self.gap} | super().to_dict()


def as_sites(problem: ClockProblem, loss: LossSpec, money: float = 1.0, **more: Any) -> ClockSites:
    """The problem as the only one of some sites. `money` is the weight on what is paid."""
    check_listable(len(problem.vehicles), "the clock")
    parts = problem.hourly_arrivals, problem.qualities, money * problem.costs
    fleets = Fleets(*(part[None] for part in parts))
    return ClockSites(fleets, loss_of(loss), 1, problem.slot_seconds, problem.state_of_hour, **more)


def best_policy(problem: ClockProblem, among: Sequence[int] | None = None) -> Policy:
    """The best that is found, of those that take only actions `among` these, if any are given."""
    money = weigh_money(problem.beta, 1.0)
    sites = as_sites(problem, problem.loss, money, effort=_EFFORT, among=among)
    found = sites.best(ONE_SITE, np.array([problem.beta]), np.zeros(1), None)
    if 0.99 * MAX_AGE < found.firsts[0, :, 1].min() <= MAX_AGE or np.isinf(found.loss[0]):
        raise InputError(f"problem: {OUT_OF_RANGE}")
    return policy_of(sites.plainest(ONE_SITE, found).firsts[0], sites.actions[0].tolist(), problem)


class _Table(NamedTuple):
    """By slot: its hour, its stake at each listed age, and what gives the stakes of older ones."""

    hours: Ints
    stakes: Floats
    terms: Floats


class Bound:
    """The least cost of any policy, and how much more an action costs than the best one."""

    def __init__(self, problem: ClockProblem) -> None:
        sites = as_sites(problem, problem.loss, weigh_money(problem.beta, 1.0))
        values = sites.values(0, problem.beta, 0.0)
        self._values = values and values.tightened(_BOUND_TOLERANCE, _BOUND_WORK)
        self._effects = sites.effects_of(0, range(problem.action_count))
        self.cost = float(sites.quick_floor(ONE_SITE, np.array([problem.beta]), np.zeros(1))[0])
        # Where recruiting is free, the cost may be too small for the rest to see.
        everybody = np.where(sites.hulls[0, ..., SLOPE] < np.inf, 1, NEVER)
        lost = problem.beta * sites.run(0, everybody, FINE).loss
        self.cost, self.laps = max(self.cost, lost * (1 - 1e-10)), 0
        if self._values:
            self.cost, self.laps = max(self.cost, self._values.lower), self._values.laps

    def advantage(self, ages: Any, slots: Any, actions: Any) -> Any:
        """Under any agent, its mean is the agent's cost less the bound."""
        values, (hours, stakes, terms) = self._settled, self._table
        hour, listed = hours[slots], np.minimum(ages, values.ages)
        stake, hull = stakes[slots, listed - 1], values.effects[hour]
        least = (hull[..., MONEY] + hull[..., FAIL] * stake[..., None]).min(axis=-1)
        money, fail = (self._effects[hour, actions, part] for part in (MONEY, FAIL))
        extra = money + fail * stake - least
        if np.any(ages > listed):  # as `values` charges the ages that it does not list
            loss, ages = values.loss, np.minimum(ages, MAX_AGE)
            with np.errstate(over="ignore", invalid="ignore"):
                rise = (terms[slots] * (loss.basis(ages + 1) - loss.basis(listed + 1))).sum(axis=-1)
                rise = np.fmin(rise + loss(ages) - loss(listed), LARGEST_LOSS)
            extra = extra + (fail - hull[..., -1, FAIL]) * rise
        return np.maximum(extra, 0.0)

    @property
    def _settled(self) -> Values:
        if self._values is None:
            raise InputError("problem: its waits are too long to list advantages; use longer slots")
        return self._values

    @cached_property
    def _table(self) -> _Table:
        values = self._settled
        lengths, traffic, _ = values.timetable
        check_table_size("problem", values.timetable.period * values.ages)
        success, fail = (values.effects[traffic, -1, part] for part in (SUCCESS, FAIL))
        terms = loss_to_come(lengths, success, fail, values.loss)
        return _Table(np.repeat(traffic, lengths), values.stakes(), np.roll(terms, -1, axis=0))
