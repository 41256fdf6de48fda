"""From whatever a user gives as a policy to the policy itself, for a site or a city."""

import os
from pathlib import Path
from typing import overload

from hdmap_gym.base.checks import name_in, suggest
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.files import PathLike
from hdmap_gym.core.city import City
from hdmap_gym.core.city_policy import CityPolicy
from hdmap_gym.core.policy import Policy
from hdmap_gym.core.problem import Problem
from hdmap_gym.scoring.city.comparison import CITY_BASELINES, city_baseline
from hdmap_gym.scoring.hidden.comparison import HIDDEN_BASELINES, hidden_baseline
from hdmap_gym.scoring.site.comparison import BASELINES, baseline
from hdmap_gym.solvers.city.solve import solve_city
from hdmap_gym.solvers.optimum import optimum_of

PolicyLike = Policy | PathLike

_SITE_NAMES = ("optimal", *BASELINES, *HIDDEN_BASELINES)
_CITY_NAMES = ("optimal", *CITY_BASELINES)


@overload
def as_policy(source: object, problem: Problem) -> Policy: ...


@overload
def as_policy(source: object, problem: City) -> CityPolicy: ...


def as_policy(source: object, problem: Problem | City) -> Policy | CityPolicy:
    """A policy that fits the problem, from itself, a name, a file or a run's folder."""
    if isinstance(source, str | os.PathLike):
        source = _named_or_saved(source, problem)
    if not isinstance(source, Policy | CityPolicy):
        raise InputError(
            f"policy: must be a policy, a name or a path, not {brief(source)}; see "
            "Policy.from_table and Policy.from_agent, or `estimate` for an agent with memory"
        )
    if not isinstance(problem, City):
        return source.named_for(problem)
    if isinstance(source, Policy):
        raise InputError("policy: it is for a single site, not for a city")
    return source.checked_for(problem)


def _named_or_saved(source: PathLike, problem: Problem | City) -> Policy | CityPolicy:
    in_city = isinstance(problem, City)
    name, names = name_in(source), _CITY_NAMES if in_city else _SITE_NAMES
    if name in names:
        return _in_city(name, problem) if isinstance(problem, City) else _on_site(name, problem)
    text, path = os.fspath(source), Path(source).expanduser()
    if path.exists() or path.suffix:
        file = path / "policy.json" if path.is_dir() else path
        return CityPolicy.load(file) if in_city else Policy.load(file)
    if name in (*_SITE_NAMES, *_CITY_NAMES):
        other = "a single site" if in_city else "a city"
        raise InputError(f"policy: {name!r} is for {other}; choose from {', '.join(names)}")
    raise InputError(f"policy: {text!r} is neither a file nor a name; {suggest(text, names)}")


def _on_site(name: str, problem: Problem) -> Policy:
    if name == "optimal":
        return optimum_of(problem).solution.policy
    found = baseline(name, problem) if name in BASELINES else hidden_baseline(name, problem)
    if not isinstance(found, Policy):
        raise InputError(
            f"policy: {name!r} is an agent with memory, which this cannot take; score it with "
            f"`evaluate`, or pass hg.baseline({name!r}, problem) to `estimate`"
        )
    return found


def _in_city(name: str, city: City) -> CityPolicy:
    if name != "optimal":
        return city_baseline(name, city)
    best = solve_city(city)
    if best.policy is None:
        raise InputError(f"policy: try 'gain-index' in place of 'optimal'. {best.explanation}")
    return best.policy
