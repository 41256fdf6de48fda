"""The estimated score of a policy in a city of any size, from its mean advantage.

Copies of the city run side by side with no resets. After a warm-up their slots are cut into
batches, whose means give the standard error.
"""

import math
from collections.abc import Iterator

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.core.city import City
from hdmap_gym.core.city_actions import serve
from hdmap_gym.core.city_policy import CityPolicy
from hdmap_gym.scoring.batch_means import BATCHES, mean_and_error
from hdmap_gym.scoring.city.exact import optimal_long_run
from hdmap_gym.scoring.city.score import SHOWN_AGES, CityScore, SiteMeans, city_score
from hdmap_gym.scoring.score import relative_error
from hdmap_gym.solvers.city.reference import reference_of

_SITES_AT_ONCE = 20_000  # over all copies
_SHORTEST_WARM_UP, _ROUGH_WARM_UP, _LONGEST_WARM_UP = 100, 200, 20_000
_WARM_UP_CYCLES = 5


def usual_slots(city: City) -> int:
    """Fewer in a large city, where each slot averages over more sites."""
    return min(max(20_000_000 // len(city.sites), 4_000), 200_000)


def rough_score(city: City, policy: CityPolicy, seed: int) -> CityScore:
    """For a learning curve. Its short warm-up understates the cost of a site that is given up."""
    return estimated_score(city, policy, usual_slots(city) // 10, seed, warm_up=_ROUGH_WARM_UP)


def estimated_score(
    city: City,
    policy: CityPolicy,
    slots: int,
    seed: int,
    explanation: str | None = None,
    warm_up: int = _LONGEST_WARM_UP,
) -> CityScore:
    """`warm_up` is the most slots for which a copy runs before any is counted."""
    reference, sites = reference_of(city), np.arange(len(city.sites))
    relaxed, copies = reference.relaxed, _copies(city, policy)
    batches = np.zeros((max(BATCHES // copies, 1), copies))
    length = math.ceil(slots / batches.size)
    run = _slots(city, policy, copies, np.random.default_rng(seed))
    settled = _warm_up(city, run, max(length // 10, _SHORTEST_WARM_UP), warm_up)

    shown = min(city.max_age, SHOWN_AGES)
    sums, counts = np.zeros((3, len(sites))), np.zeros(len(sites) * shown * 2)
    at_once = 1 + 5 * _SITES_AT_ONCE // (copies * len(sites))
    for batch in batches:
        for done in range(0, length, at_once):
            ages, served = np.stack([next(run) for _ in range(min(at_once, length - done))], axis=1)
            batch += reference.advantage(ages, served).sum(axis=0) / length
            money = city.arrays.effects.money[sites, served]
            figures = relaxed.site_advantages(ages, served), ages, money
            sums += [figure.sum(axis=(0, 1)) for figure in figures]
            cells = (sites * shown + np.minimum(ages, shown) - 1) * 2 + (served > 0)
            counts += np.bincount(cells.ravel(), minlength=len(counts))

    advantages, mean_ages, payments = sums / (batches.size * length)
    shares = counts.reshape(-1, shown, 2) / (batches.size * length)
    costs = advantages + relaxed.site_costs - relaxed.charge * shares[..., 1].sum(axis=1)
    excess, error = mean_and_error(batches.ravel())
    if not settled:
        explanation = f"{explanation or ''} Some ages were still growing after the warm-up.".strip()
    best = optimal_long_run(city)
    return city_score(
        reference,
        reference.cost + max(excess, 0.0),
        SiteMeans(costs, mean_ages, payments, shares.sum(axis=2), shares[..., 1]),
        None if best is None else best.means.costs,
        agreement=None,
        thresholds_found=None,
        exact=False,
        std_error=relative_error(error, reference.cost),
        explanation=explanation,
    )


def _copies(city: City, policy: CityPolicy) -> int:
    """How many copies run side by side: usually one for each batch.

    An agent gets more, since each call of it is slow. A large city gets fewer, to save memory.
    """
    wanted = 5 * BATCHES if policy.form == "function" else BATCHES
    room = min(max(_SITES_AT_ONCE // len(city.sites), 1), wanted)
    return max(count for count in range(1, room + 1) if count > BATCHES or BATCHES % count == 0)


def _slots(
    city: City, policy: CityPolicy, copies: int, rng: np.random.Generator
) -> Iterator[tuple[Ints, Ints]]:
    """The ages and the actions served in each slot, both of shape (copies, sites)."""
    ages = np.ones((copies, len(city.sites)), np.int64)
    success: Floats = city.arrays.effects.success
    rows = np.arange(len(city.sites)) * city.action_count
    while True:
        served = policy.choose(ages, rng)
        if (served > 0).sum(axis=1).max() > city.cap:
            served = serve(served, city.cap, rng.random(ages.shape))
        yield ages, served
        updated = rng.random(ages.shape) < success.take(rows + served)
        ages = np.where(updated, 1, np.minimum(ages + 1, city.max_age))


def _warm_up(city: City, run: Iterator[tuple[Ints, Ints]], least: int, most: int) -> bool:
    """Run until every site has had a few cycles or reached `max_age`. Says whether all have."""
    cycles = 0
    for done, (ages, _) in enumerate(run):
        cycles = cycles + (ages == 1) + _WARM_UP_CYCLES * (ages == city.max_age)
        settled = bool(np.min(cycles) > _WARM_UP_CYCLES)
        if done >= most or (settled and done >= least):
            break
    return settled
