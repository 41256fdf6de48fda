"""`solve` for a city."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from hdmap_gym.base.arrays import Floats
from hdmap_gym.core.city import City
from hdmap_gym.core.city_policy import CityPolicy
from hdmap_gym.core.city_scenarios import CityLike, as_city
from hdmap_gym.solvers.city.policy_iteration import solve_jointly
from hdmap_gym.solvers.city.reference import reference_of
from hdmap_gym.solvers.city.transitions import OutOfReachError
from hdmap_gym.solvers.city.whittle import index_table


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


def solve_city(city: CityLike) -> CitySolution:
    city = as_city(city)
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
    return index_table(as_city(city))[0]
