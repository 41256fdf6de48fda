"""The exact score of a policy in a small city, from its chain over the joint states."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hdmap_gym.base.arrays import Floats
from hdmap_gym.core.city import City
from hdmap_gym.core.city_actions import joint_ages
from hdmap_gym.core.city_policy import CityPolicy
from hdmap_gym.scoring.city.score import SHOWN_AGES, CityScore, SiteMeans, city_score
from hdmap_gym.scoring.city.service import Service, service_of
from hdmap_gym.scoring.score import MASS_THAT_MATTERS
from hdmap_gym.solvers.city.long_run import long_run_masses
from hdmap_gym.solvers.city.menus import weighted_losses
from hdmap_gym.solvers.city.reference import reference_of
from hdmap_gym.solvers.city.transitions import OutOfReachError, transitions, update_chances

_MOST_COMPARISONS = 100_000_000  # of an action in a state with the optimum's


class LongRun(NamedTuple):
    """A policy's long run. `masses` are the shares of the slots in each joint state."""

    masses: Floats
    means: SiteMeans


def exact_score(city: City, policy: CityPolicy) -> CityScore:
    """The score, or an `OutOfReachError`."""
    service = service_of(city, policy)
    means, best = long_run(city, service).means, optimal_long_run(city)
    agreement, found = (None, None) if best is None else _agreement(city, service, best.masses)
    return city_score(
        reference_of(city),
        float(means.costs.sum()),
        means,
        None if best is None else best.means.costs,
        agreement=agreement,
        thresholds_found=found,
        explanation=_explain_neglect(city, means),
    )


def exact_cost(city: City, policy: CityPolicy) -> float:
    """`exact_score(...).average_cost` without the rest, for learning curves."""
    return float(long_run(city, service_of(city, policy)).means.costs.sum())


@lru_cache(maxsize=8)
def optimal_long_run(city: City) -> LongRun | None:
    """None if the optimum, or where it spends its time, is not known."""
    best = reference_of(city).optimum
    if best is None:
        return None
    try:
        return long_run(city, service_of(city, CityPolicy.from_table(city, best.actions)))
    except OutOfReachError:
        return None


def long_run(city: City, service: Service) -> LongRun:
    arrays, options, sites = city.arrays, service.options, range(len(city.sites))
    money, fail = arrays.effects.money[sites, options], arrays.effects.fail[sites, options]
    figures = np.hstack([money, fail, options > 0])
    updates, figures = service.means(update_chances(city, options), figures)
    money, fail, served = figures.T.reshape(3, len(sites), -1)
    losses, ages = weighted_losses(city), np.arange(city.max_age)

    def by_age(site: int, values: Floats) -> Floats:
        """The states' values, with the site's age as the middle axis."""
        return values.reshape(city.max_age**site, city.max_age, -1)

    def costs_at(site: int) -> Floats:
        loss = by_age(site, fail[site][service.mix_of]) * losses[site, :, None]
        return np.asarray((1 - arrays.betas[site]) * money[site][service.mix_of] + loss.ravel())

    costs = [costs_at(site) for site in sites]
    masses = long_run_masses(
        city, transitions(city, updates, service.mix_of), np.sum(costs, axis=0)
    )

    def shown(site: int, shares: Floats) -> Floats:
        summed = by_age(site, shares).sum(axis=(0, 2))
        return np.add.reduceat(summed, ages[:SHOWN_AGES])

    means = SiteMeans(
        costs=np.array([masses @ cost for cost in costs]),
        ages=np.array([by_age(site, masses).sum(axis=(0, 2)) @ (ages + 1) for site in sites]),
        payments=money @ np.bincount(service.mix_of, masses),
        present=np.array([shown(site, masses) for site in sites]),
        served=np.array([shown(site, masses * served[site][service.mix_of]) for site in sites]),
    )
    return LongRun(masses, means)


def _agreement(
    city: City, service: Service, optimal_masses: Floats
) -> tuple[float | None, bool | None]:
    reference, states = reference_of(city), np.flatnonzero(optimal_masses > 1e-13)
    if service.is_dense and len(states) * len(service.options) > _MOST_COMPARISONS:
        return None, None
    ages, missed = joint_ages(city)[states], np.zeros(len(states))
    for part, chances in service.in_parts(service.mix_of[states]):
        taken = sparse.coo_array(chances)
        advantages = reference.advantage(ages[part][taken.row], service.options[taken.col])
        wrong = advantages > 1e-8 * reference.cost
        missed[part] = np.bincount(taken.row, taken.data * wrong, taken.shape[0])
    masses = optimal_masses[states]
    agreement = float(np.clip(1 - masses @ missed / masses.sum(), 0, 1))
    return agreement, not missed[masses > MASS_THAT_MATTERS].any()


def _explain_neglect(city: City, means: SiteMeans) -> str | None:
    neglected = np.flatnonzero(means.ages > city.max_age * (1 - 1e-6)).tolist()
    if not neglected:
        return None
    sites = f"site{'s' * (len(neglected) > 1)} {', '.join(map(str, neglected))}"
    return (
        f"In the long run the policy leaves {sites} at max_age, {city.max_age:,}. It may take a "
        "very long time to get there."
    )
