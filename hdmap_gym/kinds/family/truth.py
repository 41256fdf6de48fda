"""The members' optima, and what each action costs beyond them."""

from dataclasses import asdict, dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.limits import MAX_AGE, check_table_size
from hdmap_gym.kinds.family.dynamics import effects_of
from hdmap_gym.kinds.family.policy import FamilyPolicy
from hdmap_gym.kinds.family.problem import Family
from hdmap_gym.kinds.site.solvers.optimum import Optimum
from hdmap_gym.kinds.site.solvers.road import product


@dataclass(frozen=True)
class FamilySolution:
    """Each member's optimum.

    Attributes:
        policy: The optimal policy of each member that is scored.
        costs: The optimal cost of each test member, and `average_cost` their mean.
    """

    policy: FamilyPolicy = field(repr=False)
    average_cost: float
    costs: tuple[float, ...] = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"policy": self.policy.to_dict()}


def solve_family(family: Family) -> FamilySolution:
    test, training = (
        [optimum.solution for optimum in optima(family, numbers)]
        for numbers in (family.test_numbers, family.training_numbers)
    )
    policy = FamilyPolicy(family, *(tuple(one.policy for one in part) for part in (test, training)))
    costs = tuple(one.average_cost for one in test)
    return FamilySolution(policy, float(np.mean(costs)), costs)


def optima(family: Family, numbers: Ints) -> list[Optimum]:
    return [_optimum(family, number) for number in numbers.tolist()]


@lru_cache(maxsize=4096)
def _optimum(family: Family, number: int) -> Optimum:
    try:
        return Optimum(family.problems_at(np.array([number]))[0])
    except InputError as error:
        which = f"test[{-1 - number}]" if number < 0 else f"problem({number})"
        raise InputError(f"family.{which}: {str(error).removeprefix('problem: ')}") from None


class Advantages:
    """Those of some members, with their stakes listed as far as the ages that turn up.

    An action is worth pay + fail * stake(age), and its advantage is that less the least of all.
    """

    def __init__(self, family: Family, numbers: Ints) -> None:
        figures = family.figures_at(numbers)
        self._optima, (self.money, _, self._fail) = optima(family, numbers), effects_of(figures)
        self._pay, self._stakes = (1 - figures[:, :1]) * self.money, np.empty((len(numbers), 0))

    def of(self, places: Ints, ages: Ints, actions: Ints) -> Floats:
        """`places` are among this object's members."""
        ages = np.minimum(ages, MAX_AGE)  # no table reaches further
        if (oldest := int(ages.max(initial=1))) > self._stakes.shape[1]:
            listed = max(256, 4 * oldest)
            check_table_size("age", listed * len(self._optima))
            self._stakes = np.array([one.stakes(listed)[:, 0] for one in self._optima])
        stakes = np.minimum(self._stakes[places, ages - 1], np.finfo(float).max)
        values = self._pay[places] + product(self._fail[places], stakes[:, None])
        return np.asarray(values[np.arange(len(values)), actions] - values.min(axis=1))


def advantages_in(family: Family, numbers: Ints) -> tuple[Advantages, Ints]:
    """Those that cover some slots' members, and each slot's place among them."""
    cached = _of_one if len(numbers) == 1 else _of_many
    return cached(family, numbers.astype(np.int64, copy=False).tobytes())


def _advantages_in(family: Family, numbers: bytes) -> tuple[Advantages, Ints]:
    met, places = np.unique(np.frombuffer(numbers, np.int64), return_inverse=True)
    return Advantages(family, met), places


# An env's copies keep their members for a whole episode. Those of a wide env take much memory.
_of_one, _of_many = (lru_cache(size)(_advantages_in) for size in (512, 4))
