"""The named cities, random ones to tune on, and from a name or a file to a city or a site."""

import os
from functools import cache

import numpy as np

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.checks import name_in, whole_number
from hdmap_gym.base.documents import document
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.files import PathLike, existing_file
from hdmap_gym.base.formats import Fields, Format
from hdmap_gym.base.limits import DEFAULT_MAX_AGE, MAX_CITY_SITES
from hdmap_gym.core.city import CITY_FORMAT, City, describes_city, load_city
from hdmap_gym.core.city_figures import NAMED_CITIES
from hdmap_gym.core.loss import LossLike
from hdmap_gym.core.problem import (
    PROBLEM_FORMAT,
    Problem,
    VehicleType,
    slot_seconds_of,
    split_problem,
)
from hdmap_gym.core.scenarios import scenarios, timed_problem

CityLike = City | PathLike

# A random site's arrival, quality and cost of L, then of H.
_LOWEST = (0.2, 0.4, 0.5, 0.3, 0.7, 1.5)
_HIGHEST = (0.9, 0.8, 1.5, 0.95, 0.95, 4.0)
_SMALL_MAX_AGES = {2: 60, 3: 48, 4: 30}  # by the number of sites, as in the named cities


class _AnyVersion(Format):
    """Leaves a file's version alone, since its fields must first say which format it has."""

    def migrated(self, stored: Fields) -> Fields:
        return stored


def cities() -> dict[str, str]:
    """Each named city, with a line about it."""
    return {name: named.about for name, named in NAMED_CITIES.items()}


def random_city(seed: int, sites: int = 3, cap: int = 1, max_age: int | None = None) -> City:
    """A city like the named ones, the same for the same seed.

    Beta is log-uniform from 0.01 to 0.5, and type H is dearer than L and mostly better. Unless
    `max_age` is given, a city of up to four sites is small enough to solve.
    """
    sites = whole_number("sites", sites, 1, MAX_CITY_SITES)
    draws = np.random.default_rng([whole_number("seed", seed), sites]).random((sites, 7))
    fleets = _LOWEST + draws[:, 1:] * np.subtract(_HIGHEST, _LOWEST)
    if max_age is None:
        max_age = _SMALL_MAX_AGES.get(sites, DEFAULT_MAX_AGE)
    return _city((0.01 * 50 ** draws[:, 0]).round(4), fleets.round(3), cap, max_age)


def as_city(source: CityLike) -> City:
    """A city from itself, its name or a file's path."""
    if isinstance(source, City):
        return source
    if isinstance(source, Problem) or name_in(source) in scenarios():
        what = "a Problem" if isinstance(source, Problem) else brief(source)
        raise InputError(
            f"city: {what} is a single site; give a City, a city's file or one of "
            f"{', '.join(NAMED_CITIES)}"
        )
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"city: must be a City, a name or a path, not {brief(source)}")
    if name_in(source) in NAMED_CITIES:
        return _named(name_in(source))
    return load_city(existing_file("city", source, "a named city", NAMED_CITIES))


def as_problem_or_city(source: Problem | CityLike) -> Problem | City:
    """A single site or a city, whichever the object, name or file is."""
    return source if isinstance(source, Problem | City) else timed_problem_or_city(source)[0]


def timed_problem_or_city(
    source: Problem | CityLike, loss: LossLike | None = None
) -> tuple[Problem | City, float | None]:
    """`timed_problem`, which also takes a city. The length of a city's slot is never known."""
    if isinstance(source, City):
        return source.with_loss(loss), None
    if name_in(source) in NAMED_CITIES:
        return _named(name_in(source)).with_loss(loss), None
    if name_in(source) in scenarios() or not isinstance(source, str | os.PathLike):
        return timed_problem(source, loss)
    path = existing_file("problem", source, "a scenario", [*scenarios(), *NAMED_CITIES])
    with document(path, _AnyVersion()) as fields:
        found: Problem | City
        if describes_city(fields):
            found, fit = City.model_validate(CITY_FORMAT.migrated(fields)), None
        else:
            found, fit = split_problem(PROBLEM_FORMAT.migrated(fields))
    if isinstance(found, City):
        return found.with_loss(loss), None
    return found.with_loss(loss, slot_seconds_of(fit)), slot_seconds_of(fit)


def city_in_file(path: PathLike) -> City | None:
    """The city in a file, or None if the file holds something else."""
    with document(path, _AnyVersion()) as fields:
        return City.model_validate(CITY_FORMAT.migrated(fields)) if describes_city(fields) else None


@cache
def _named(name: str) -> City:
    named = NAMED_CITIES[name]
    figures = np.array(named.sites.split(), float).reshape(-1, 7)
    return _city(figures[:, 0] / 1000, figures[:, 1:] / 100, named.cap, named.max_age)


def _city(betas: Floats, fleets: Floats, cap: int, max_age: int) -> City:
    sites = tuple(
        Problem(
            beta=beta,
            vehicles=tuple(
                VehicleType(name=name, arrival=arrival, quality=quality, cost=cost)
                for name, (arrival, quality, cost) in zip("LH", fleet, strict=True)
            ),
        )
        for beta, fleet in zip(betas.tolist(), fleets.reshape(-1, 2, 3).tolist(), strict=True)
    )
    return City(sites=sites, cap=cap, max_age=max_age)
