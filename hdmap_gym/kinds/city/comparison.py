"""Policies to compare with in a city. All but `random` serve the sites of highest priority."""

from collections.abc import Callable

import numpy as np

from hdmap_gym.kinds.city.policy import CityPolicy
from hdmap_gym.kinds.city.problem import City
from hdmap_gym.kinds.city.solvers.relaxation import menus_of, relax, weighted_losses
from hdmap_gym.kinds.city.solvers.whittle import index_table


def _gain_index(city: City) -> CityPolicy:
    relaxed = relax(city)
    return CityPolicy.from_indices(city, *relaxed.menus.best(relaxed.stakes))


def _whittle(city: City) -> CityPolicy:
    return CityPolicy.from_indices(city, *index_table(city))


def _myopic(city: City) -> CityPolicy:
    return CityPolicy.from_indices(city, *menus_of(city).best(weighted_losses(city)))


def _oldest_first(city: City) -> CityPolicy:
    ages = np.broadcast_to(np.arange(1, city.max_age + 1), (len(city.sites), city.max_age))
    return CityPolicy.from_indices(city, ages, np.broadcast_to(city.action_count - 1, ages.shape))


CITY_BASELINES: dict[str, Callable[[City], CityPolicy]] = {
    "gain-index": _gain_index,
    "whittle": _whittle,
    "myopic": _myopic,
    "oldest-first": _oldest_first,
    "random": CityPolicy.uniform,
}
