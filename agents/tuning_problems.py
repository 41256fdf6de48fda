"""The random problems and cities that tune.py trains on: at least one of each kind in the suites.

The named scenarios and cities are the test set, and are never used here.
"""

from typing import Any, NamedTuple

import numpy as np

import hdmap_gym as hg


class Case(NamedTuple):
    """`share` is its part of the budget. Gaps far below `floor` are all as good."""

    problem: Any
    share: float
    floor: float
    observation: str = "age"


def long_wait(seed: int) -> hg.Problem:
    return hg.random_problem(seed).model_copy(update={"beta": 2e-6})


def deadline(seed: int) -> hg.Problem:
    return hg.random_problem(seed).model_copy(update={"beta": 0.95}).with_loss("deadline:8")


def road(seed: int, states: int, stay: float) -> hg.Problem:
    """Traffic that moves between quiet and busy states, and stays in one with chance `stay`."""
    rng = np.random.default_rng(seed)
    costs, qualities = np.sort(rng.uniform(2, 8, 2)), np.sort(rng.uniform(0.5, 0.95, 2))
    vehicles = [
        hg.VehicleType(
            name=name,
            arrival=tuple(np.linspace(rng.uniform(0.6, 0.95), rng.uniform(0.05, 0.2), states)),
            quality=quality,
            cost=cost,
        )
        for name, quality, cost in zip("LH", qualities, costs, strict=True)
    ]
    moves = np.where(np.eye(states), stay, (1 - stay) / (states - 1))
    traffic = hg.Traffic(states=tuple("abc"[:states]), transition=moves.tolist())
    return hg.Problem(beta=0.01, vehicles=tuple(vehicles), traffic=traffic)


# The first two have a second threshold that is seldom reached, and still matters.
CASES = {
    "late-switch": Case(hg.random_problem(169), 0.5, 0.0005),
    "slow-switch": Case(hg.random_problem(156), 0.5, 0.0005),
    "long-wait": Case(long_wait(109), 1.0, 0.002),
    "poor-sensors": Case(long_wait(112), 1.0, 0.002),
    "four-types": Case(hg.random_problem(100, types=4), 0.5, 0.0005),
    "city": Case(hg.random_city(101, sites=3, cap=1), 1.0, 0.002),
    "hidden": Case(road(102, states=2, stay=0.998), 1.0, 0.005, "hidden"),
    "longer-wait": Case(long_wait(104), 1.0, 0.002),
    "short-wait": Case(hg.random_problem(103), 0.5, 0.0005),
    "deadline": Case(deadline(102), 0.25, 0.002),
    "traffic": Case(road(100, states=3, stay=0.8), 0.25, 0.002),
}
