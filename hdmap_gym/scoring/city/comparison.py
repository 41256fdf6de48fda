"""Policies to compare with in a city. All but `random` serve the sites of highest priority."""

from collections.abc import Callable

import numpy as np

from hdmap_gym.base.checks import one_of
from hdmap_gym.core.city import City
from hdmap_gym.core.city_policy import CityPolicy
from hdmap_gym.solvers.city.menus import menus_of, weighted_losses
from hdmap_gym.solvers.city.relaxation import relax
from hdmap_gym.solvers.city.whittle import index_table


def city_baseline(name: str, city: City) -> CityPolicy:
    """A comparison policy for the city, by what its priority is.

    "gain-index": the most that a set saves over idling, with the stakes at the best charge.
    "whittle": the charge at which idling and recruiting tie.
    "myopic": the most that a set saves in this slot alone.
    "oldest-first": the age; it recruits everybody.
    "random": none. Each site asks for any action with equal chance.
    """
    return CITY_BASELINES[one_of("a city's baseline", name, CITY_BASELINES)](city)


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
