"""A city's solution, and what its policies are measured against: the optimum, or else the bound.

Either way there is an advantage A(ages, actions) >= 0 whose long-run mean, under any policy, is
that policy's cost less the reference's. Against the optimum it is the Bellman residual. Against the
bound it is the sum of the sites' advantages at the best charge, plus the charge for each unused
place.

>>> from hdmap_gym.kinds.city.scenarios import named_city
>>> best = solve_city(named_city("pair"))
>>> round(best.lower_bound, 4), round(best.average_cost, 4)
(2.5076, 2.7395)
>>> reference_of(named_city("town")).against
'bound'
"""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.jit import compiled
from hdmap_gym.base.limits import MAX_JOINT_STATES
from hdmap_gym.kinds import load
from hdmap_gym.kinds.city.policy import CityPolicy
from hdmap_gym.kinds.city.problem import City, CityLike
from hdmap_gym.kinds.city.solvers.chain import OutOfReachError
from hdmap_gym.kinds.city.solvers.optimum import JointOptimum, solve_jointly
from hdmap_gym.kinds.city.solvers.relaxation import Relaxation, relax
from hdmap_gym.kinds.city.solvers.whittle import index_table


@dataclass(frozen=True)
class CitySolution:
    """A city's lower bound, and its optimum if the city is small enough.

    Attributes:
        average_cost: The optimum's long-run cost per slot, summed over the sites; or None.
        policy: An optimal policy, or None.
        cost_bounds: A certified (lower, upper) on the optimum, or None.
        lower_bound: The least cost if the cap had to hold only on average. No policy costs less.
        charge: The price of a place under the cap that gives that bound.
        explanation: Why the optimum is not known, if it is not.
    """

    city: City = field(repr=False)
    average_cost: float | None
    policy: CityPolicy | None
    cost_bounds: tuple[float, float] | None
    lower_bound: float
    charge: float
    explanation: str | None

    def to_dict(self) -> dict[str, Any]:
        """What `hdmap-gym solve --json` prints. The policy's table is left to `policy.save`."""
        names = ("average_cost", "cost_bounds", "lower_bound", "charge", "explanation")
        return {name: getattr(self, name) for name in names} | {"problem": self.city.to_dict()}


def solve_city(city: City) -> CitySolution:
    reference = reference_of(city)
    best, why = reference.optimum, reference.why_unsolved
    return CitySolution(
        city=city,
        average_cost=reference.optimal_cost,
        policy=None if best is None else CityPolicy.from_table(city, best.actions),
        cost_bounds=None if best is None else best.bounds,
        lower_bound=reference.lower_bound,
        charge=reference.relaxed.charge,
        explanation=why and f"This city's optimum is not known, since {why}.",
    )


@lru_cache(maxsize=8)
def discounted_policy(city: City, discount: float) -> CityPolicy | None:
    """The policy of least discounted cost, or None where the city is too large to solve."""
    reference = reference_of(city)
    if reference.optimum is not None:
        with suppress(OutOfReachError):
            return CityPolicy.from_table(city, solve_jointly(reference.relaxed, discount).actions)
    return None


def whittle_indices(city: CityLike) -> Floats:
    """The charge at which idling and recruiting tie, shape (sites, max_age), from age 1 on."""
    return index_table(load(city, City, field="city").problem)[0]


@dataclass(frozen=True, eq=False)
class CityReference:
    """`why_unsolved` is a clause that says why `optimum` is None."""

    relaxed: Relaxation
    optimum: JointOptimum | None
    why_unsolved: str | None = None

    @property
    def against(self) -> Literal["optimum", "bound"]:
        return "bound" if self.optimum is None else "optimum"

    @property
    def optimal_cost(self) -> float | None:
        return None if self.optimum is None else self.optimum.cost

    @property
    def cost(self) -> float:
        return self.relaxed.lower_bound if self.optimum is None else self.optimum.cost

    @property
    def lower_bound(self) -> float:
        """Where the two are equal, rounding must not lift the bound over the optimum."""
        return min(self.relaxed.lower_bound, self.cost)

    def advantage(self, ages: ArrayLike, served: ArrayLike) -> Floats:
        """For ages up to `max_age` and the actions as served, both of shape (..., sites)."""
        city, arrays = self.relaxed.city, self.relaxed.city.arrays
        ages, served = np.asarray(ages, np.int64), np.asarray(served, np.int64)
        if self.optimum is None:
            unused = min(city.cap, ages.shape[-1]) - (served > 0).sum(axis=-1)
            by_site = self.relaxed.site_advantages(ages, served)
            return np.asarray(by_site.sum(axis=-1) + self.relaxed.charge * unused)
        rows = [part.reshape(-1, ages.shape[-1]).copy() for part in (ages, served)]
        losses = arrays.betas, arrays.losses, arrays.loss_rows
        effects = arrays.pay, arrays.effects.success, arrays.effects.fail
        values = self.optimum.values, self.optimum.updated
        found = _residuals(rows[0], rows[1], *losses, *effects, *values)
        return found.reshape(ages.shape[:-1])


@lru_cache(maxsize=8)
def reference_of(city: City) -> CityReference:
    relaxed = relax(city)
    if not city.is_small:
        return CityReference(relaxed, None, f"it has over {MAX_JOINT_STATES:,} joint states")
    try:
        return CityReference(relaxed, solve_jointly(relaxed))
    except OutOfReachError as error:
        return CityReference(relaxed, None, str(error))


@compiled
def _residuals(
    ages: Ints,
    served: Ints,
    betas: Floats,
    losses: Floats,
    loss_rows: Ints,
    pay: Floats,
    success: Floats,
    fail: Floats,
    values: Floats,
    updated: Floats,
) -> Floats:
    sites, max_age = ages.shape[1], losses.shape[1]
    found = np.empty(len(ages))
    targets, chances = np.empty(1 << sites, np.int64), np.empty(1 << sites)
    for row in range(len(ages)):
        state, cost, outcomes = 0, 0.0, 1
        targets[0], chances[0] = 0, 1.0
        for site in range(sites):
            age, action = ages[row, site], served[row, site]
            if not (1 <= age <= max_age and 0 <= action < pay.shape[1]):
                raise ValueError("an age or an action is out of range")
            state = state * max_age + age - 1
            loss = betas[site] * losses[loss_rows[site], age - 1]
            cost += pay[site, action] + fail[site, action] * loss
            for old in range(outcomes):
                if action:
                    targets[outcomes + old] = targets[old] * max_age
                    chances[outcomes + old] = chances[old] * success[site, action]
                targets[old] = targets[old] * max_age + min(age, max_age - 1)
                chances[old] *= fail[site, action]
            outcomes *= 2 if action else 1
        for outcome in range(outcomes):
            cost += chances[outcome] * values[targets[outcome]]
        excess = cost - updated[state]
        found[row] = excess if excess > 1e-13 * abs(cost) else 0.0
    return found
