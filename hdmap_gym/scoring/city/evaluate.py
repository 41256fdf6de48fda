"""`evaluate` for a city: exact wherever that can be had, and otherwise an estimate."""

from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.files import PathLike
from hdmap_gym.core.city import City
from hdmap_gym.core.city_policy import CityPolicy
from hdmap_gym.scoring.batch_means import BATCHES
from hdmap_gym.scoring.city.exact import exact_score
from hdmap_gym.scoring.city.score import CityScore
from hdmap_gym.scoring.city.simulation import estimated_score, usual_slots
from hdmap_gym.scoring.policy_sources import as_policy
from hdmap_gym.solvers.city.transitions import OutOfReachError


def evaluate_city(
    city: City, policy: CityPolicy | PathLike, *, slots: int | None = None, seed: int = 0
) -> CityScore:
    """Score a policy, a comparison policy's name or a saved policy.

    `slots` and `seed` are for the simulation, if one is needed.
    """
    slots = usual_slots(city) if slots is None else whole_number("slots", slots, BATCHES)
    seed, policy, explanation = whole_number("seed", seed), as_policy(policy, city), None
    if city.is_small:
        try:
            return exact_score(city, policy)
        except OutOfReachError as error:
            explanation = (
                f"This policy has no exact score, since {error}. The estimate misses any trap that "
                "its simulation never fell into."
            )
    return estimated_score(city, policy, slots, seed, explanation)
