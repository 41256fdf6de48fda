"""`evaluate` for a city: exact wherever that can be had, and otherwise an estimate."""

import os
from pathlib import Path

from hdmap_gym.base.checks import suggest, whole_number
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.files import PathLike
from hdmap_gym.core.city import City
from hdmap_gym.core.city_policy import CityPolicy
from hdmap_gym.core.policy import Policy
from hdmap_gym.scoring.batch_means import BATCHES
from hdmap_gym.scoring.city.comparison import CITY_BASELINES, city_baseline
from hdmap_gym.scoring.city.exact import exact_score
from hdmap_gym.scoring.city.score import CityScore
from hdmap_gym.scoring.city.simulation import estimated_score, usual_slots
from hdmap_gym.solvers.city.solve import solve_city
from hdmap_gym.solvers.city.transitions import OutOfReachError


def evaluate_city(
    city: City, policy: CityPolicy | PathLike, *, slots: int | None = None, seed: int = 0
) -> CityScore:
    """Score a policy, a comparison policy's name or a saved policy.

    `slots` and `seed` are for the simulation, if one is needed.
    """
    slots = usual_slots(city) if slots is None else whole_number("slots", slots, BATCHES)
    seed, policy, explanation = whole_number("seed", seed), as_city_policy(policy, city), None
    if city.is_small:
        try:
            return exact_score(city, policy)
        except OutOfReachError as error:
            explanation = (
                f"This policy has no exact score, since {error}. The estimate misses any trap that "
                "its simulation never fell into."
            )
    return estimated_score(city, policy, slots, seed, explanation)


def as_city_policy(source: object, city: City) -> CityPolicy:
    """A policy for the city from itself, a name, a file or a run's folder."""
    if isinstance(source, CityPolicy):
        return source.checked_for(city)
    if isinstance(source, Policy):
        raise InputError("policy: it is for a single site, not for a city")
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"policy: must be a CityPolicy, a name or a path, not {brief(source)}; see "
            "Policy.from_agent"
        )
    text, path = os.fspath(source), Path(source).expanduser()
    name = source.strip().casefold() if isinstance(source, str) else None
    if name == "optimal":
        best = solve_city(city)
        if best.policy is None:
            raise InputError(f"policy: try 'gain-index' in place of 'optimal'. {best.explanation}")
        return best.policy
    if name in CITY_BASELINES:
        return city_baseline(text, city)
    if path.exists() or path.suffix:
        return CityPolicy.load(path / "policy.json" if path.is_dir() else path).checked_for(city)
    raise InputError(
        f"policy: {text!r} is neither a file nor the name of a city's policy; "
        f"{suggest(text, ['optimal', *CITY_BASELINES])}"
    )
