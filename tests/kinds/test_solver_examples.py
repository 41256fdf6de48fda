"""The examples that open the solvers' modules, and those of the modules around them."""

import doctest
import pkgutil
from importlib import import_module

import pytest

from hdmap_gym.kinds.city import solvers as city
from hdmap_gym.kinds.site import solvers as site

WITHOUT_EXAMPLE = ("solution",)
SOLVERS = [
    f"{package.__name__}.{module.name}"
    for package in (site, city)
    for module in pkgutil.iter_modules(package.__path__)
    if module.name not in WITHOUT_EXAMPLE
]
OTHERS = ["base.markov", "kinds.site.policy", "kinds.city.policy", "kinds.city.problem"]
OTHERS += ["kinds.clock.solvers.long_run", "kinds.clock.solvers.values"]
OTHERS += ["kinds.offline.estimators"]


@pytest.mark.parametrize("name", SOLVERS + [f"hdmap_gym.{name}" for name in OTHERS])
def test_the_example_gives_what_it_shows(name):
    failed, tried = doctest.testmod(import_module(name))
    assert tried and not failed
