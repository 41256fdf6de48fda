"""The cheapest threshold policy that meets a target for the mean age, by branch and bound.

The policies that are best at some multiplier on the age lie far apart where waits are short. Any
other pays more than the bound by its mean advantage at the best multiplier, which prunes the rest.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.core.loss import loss_of
from hdmap_gym.solvers.cycle import policy_means
from hdmap_gym.solvers.moments import NEVER
from hdmap_gym.solvers.vertices import FAIL, MONEY, SLOPE

MOST_VERTICES = 64
_MOST_STEPS = 500_000
_NEGLIGIBLE = 1e-10  # of a cycle's chance of lasting


def cheapest_thresholds(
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
