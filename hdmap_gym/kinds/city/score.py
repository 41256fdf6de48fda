"""A policy's score in a city: exact wherever that can be had, and otherwise an estimate.

An exact score comes from the policy's chain over the joint states of a small city. When more than
`cap` sites ask, each choice of `cap` among them is equally likely. So if sites ask independently, a
set of `cap` sites is served with the chance that they all ask, times the mean of
1 / C(cap + j, cap) over the number j of others that ask.

An estimate is the policy's mean advantage. Copies of the city run side by side with no resets.
After a warm-up their slots are cut into batches, whose means give the standard error.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.checks import whole_number
from hdmap_gym.kinds.city.policy import CityPolicy
from hdmap_gym.kinds.city.problem import (
    City,
    actions_within_cap,
    count_within_cap,
    distinct_rows,
    joint_ages,
    serve,
    served_chances,
)
from hdmap_gym.kinds.city.solvers.chain import (
    Matrix,
    OutOfReachError,
    check_entries,
    long_run_masses,
    transitions,
    update_chances,
)
from hdmap_gym.kinds.city.solvers.relaxation import weighted_losses
from hdmap_gym.kinds.city.solvers.solve import CityReference, reference_of
from hdmap_gym.scoring.score import (
    BATCHES,
    MASS_THAT_MATTERS,
    Score,
    mean_and_error,
    relative_error,
    relative_gap,
)

SHOWN_AGES = 60

_SHARE_THAT_SHOWS = 1e-4
_MOST_OPTIONS = 200_000
_MOST_CHANCES = 2 * 10**9
_MOST_COMPARISONS = 100_000_000  # of an action in a state with the optimum's
_CELLS_AT_ONCE = 1_000_000
_SITES_AT_ONCE = 20_000  # over all copies
_SHORTEST_WARM_UP = 100
_WARM_UP_CYCLES = 5


@dataclass(frozen=True)
class CityScore(Score):
    """A `Score` whose cost and payment are sums over the sites, and whose age is their mean.

    Attributes:
        gap_by_site: Against the optimum, how much more each site costs than it does there, as a
            share of the optimum; some may be negative, and they sum to `gap`. Against the bound,
            each site's mean advantage as a share of the bound; the rest of `gap` is the charge for
            places under the cap that go unused.
        served_by_age: For each site, the share of its slots at ages 1, 2, ... in which it is
            served, or None at an age that it hardly meets. Age 60 stands for all older ones too.
    """

    gap_by_site: tuple[float, ...] = field(default=(), repr=False)
    served_by_age: tuple[tuple[float | None, ...], ...] = field(default=(), repr=False)


def evaluate_city(
    city: City, policy: CityPolicy, *, slots: int | None = None, seed: int = 0
) -> CityScore:
    """`slots` and `seed` are for the simulation, if one is needed."""
    slots = usual_slots(city) if slots is None else whole_number("slots", slots, BATCHES)
    seed, policy, explanation = whole_number("seed", seed), policy.checked_for(city), None
    if city.is_small:
        try:
            return exact_score(city, policy)
        except OutOfReachError as error:
            explanation = (
                f"This policy has no exact score, since {error}. The estimate misses any trap that "
                "its simulation never fell into."
            )
    return estimated_score(city, policy, slots, seed, explanation)


class SiteMeans(NamedTuple):
    """Long-run means, by site.

    `present` and `served` have shape (sites, shown ages): the share of all slots in which the site
    has that age, and in which it has that age and is served.
    """

    costs: Floats
    ages: Floats
    payments: Floats
    present: Floats
    served: Floats


def city_score(
    reference: CityReference, cost: float, means: SiteMeans, best: Floats | None, **more: Any
) -> CityScore:
    """`best` is what each site costs under the optimum, if that is known."""
    relaxed = reference.relaxed
    if reference.optimum is None:
        excess = means.costs + relaxed.charge * means.served.sum(axis=1) - relaxed.site_costs
    else:
        excess = np.full(len(means.costs), np.nan) if best is None else means.costs - best
    with np.errstate(all="ignore"):
        by_site = np.where(excess == 0, 0.0, excess / reference.cost)
        shares = (means.served / means.present).astype(object)
    shares[means.present <= _SHARE_THAT_SHOWS] = None
    return CityScore(
        average_cost=cost,
        optimal_cost=reference.optimal_cost,
        gap=gap_to(reference, cost),
        stall_probability=None,
        mean_age=float(means.ages.mean()),
        mean_payment=float(means.payments.sum()),
        against=reference.against,
        lower_bound=reference.lower_bound,
        gap_by_site=tuple(by_site.tolist()),
        served_by_age=tuple(map(tuple, shares.tolist())),
        **more,
    )


def gap_to(reference: CityReference, cost: float) -> float:
    gap = relative_gap(cost, reference.cost)
    return 0.0 if gap < 1e-8 else gap  # neither cost is certified more closely than this


# From what a policy asks for to what is served, in every joint state.


class Service(NamedTuple):
    """States in which the policy acts alike share a mix, which is a row of chances over `options`.

    Attributes:
        options: Joint actions within the cap, shape (options, sites).
        mix_of: Each joint state's mix.
        chances: Gives the rows of the mixes that it is asked for, sparse or dense.
    """

    options: Ints
    mix_of: Ints
    chances: Callable[[Ints], Any]

    @property
    def is_dense(self) -> bool:
        return not sparse.issparse(self.chances(self.mix_of[:1]))

    def in_parts(self, mixes: Ints) -> Iterator[tuple[slice, Any]]:
        """The chances of those mixes, as many at a time as fit in memory."""
        size = 1 + _CELLS_AT_ONCE // (len(self.options) if self.is_dense else 10)
        for first in range(0, len(mixes), size):
            part = slice(first, first + size)
            yield part, self.chances(mixes[part])

    def means(self, updates: Matrix, figures: Floats) -> tuple[Matrix, Floats]:
        """Each mix's mean of the options' rows, in a sparse table and in a dense one."""
        used = np.unique(updates.indices)
        compact, found, means, entries = updates[:, used], [], [], 0
        for _, chances in self.in_parts(np.arange(self.mix_of.max() + 1)):
            found.append(sparse.csr_array(chances @ compact))
            means.append(chances @ figures)
            check_entries(entries := entries + found[-1].nnz)
        whole = sparse.vstack(found, format="csr")
        rows = whole.data, used[whole.indices], whole.indptr
        return sparse.csr_array(rows, (whole.shape[0], updates.shape[1])), np.concatenate(means)


def service_of(city: City, policy: CityPolicy) -> Service:
    states, cap = city.joint_states, policy.layout.cap
    if policy.form == "function":
        raise OutOfReachError("it has no table")
    if policy.is_deterministic:
        return _deterministic(city, policy)
    if policy.form == "flat-chances":
        options = policy.tables["options"].astype(np.int64)
        return Service(options, np.arange(states), lambda at: _scaled(policy.tables["chances"][at]))
    if policy.form == "uniform":
        asks, mix_of = np.ones((1, len(city.sites), city.action_count)), np.zeros(states, np.int64)
    else:
        asks, mix_of = policy.tables["chances"], np.arange(states)
    _check_options(count_within_cap(city, _MOST_OPTIONS), len(asks))
    options = actions_within_cap(len(city.sites), cap, city.action_count)
    return Service(options, mix_of, lambda at: served_chances(_scaled(asks[at]), options, cap))


def _deterministic(city: City, policy: CityPolicy) -> Service:
    asked = policy.tables["actions"]
    if policy.form == "index":
        parts = range(0, city.joint_states, size := 50_000)
        asked = np.concatenate([policy.choose(joint_ages(city, at, at + size)) for at in parts])
    asked, mix_of = distinct_rows(asked, city.action_count)
    cap, counts = policy.layout.cap, np.count_nonzero(asked, axis=1)
    ways = np.array([max(math.comb(count, cap), 1) for count in range(len(city.sites) + 1)])[counts]
    check_entries(float(ways.sum()) * len(city.sites))

    starts = np.concatenate([[0], ways.cumsum()])
    served = np.repeat(asked, ways, axis=0)
    for count in np.unique(counts[counts > cap]).tolist():
        rows = np.flatnonzero(counts == count)
        asking = np.nonzero(asked[rows])[1].reshape(len(rows), count)
        for way, refused in enumerate(combinations(range(count), count - cap)):
            served[starts[rows, None] + way, asking[:, refused]] = 0
    options, columns = distinct_rows(served, city.action_count)
    mixes = sparse.csr_array((np.repeat(1 / ways, ways), columns, starts))
    return Service(options, mix_of, lambda at: mixes[at])


def _scaled(chances: Any) -> Floats:
    return np.asarray(chances / chances.sum(axis=-1, keepdims=True, dtype=float))


def _check_options(options: int, mixes: int) -> None:
    if options > _MOST_OPTIONS or options * mixes > _MOST_CHANCES:
        raise OutOfReachError("it chooses at random among too many joint actions")


# The exact score.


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


def chain_of(city: City, service: Service) -> tuple[Matrix, list[Floats], Floats, Floats]:
    """The chain; each site's costs by state; and by mix, its money and chance to be served."""
    arrays, options, sites = city.arrays, service.options, range(len(city.sites))
    money, fail = arrays.effects.money[sites, options], arrays.effects.fail[sites, options]
    figures = np.hstack([money, fail, options > 0])
    updates, figures = service.means(update_chances(city, options), figures)
    money, fail, served = figures.T.reshape(3, len(sites), -1)
    losses = weighted_losses(city)

    def costs_at(site: int) -> Floats:
        loss = _by_age(city, site, fail[site][service.mix_of]) * losses[site, :, None]
        return np.asarray((1 - arrays.betas[site]) * money[site][service.mix_of] + loss.ravel())

    return transitions(city, updates, service.mix_of), list(map(costs_at, sites)), money, served


def _by_age(city: City, site: int, values: Floats) -> Floats:
    """The states' values, with the site's age as the middle axis."""
    return values.reshape(city.max_age**site, city.max_age, -1)


def long_run(city: City, service: Service) -> LongRun:
    chain, costs, money, served = chain_of(city, service)
    masses = long_run_masses(city, chain, np.sum(costs, axis=0))
    sites, ages, by_age = range(len(city.sites)), np.arange(city.max_age), partial(_by_age, city)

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


# The estimate.


def usual_slots(city: City) -> int:
    """Fewer in a large city, where each slot averages over more sites."""
    return min(max(20_000_000 // len(city.sites), 4_000), 200_000)


def rough_score(city: City, policy: CityPolicy, seed: int) -> CityScore:
    """For a learning curve: a shorter estimate, with a larger standard error."""
    return estimated_score(city, policy, usual_slots(city) // 10, seed)


def estimated_score(
    city: City, policy: CityPolicy, slots: int, seed: int, explanation: str | None = None
) -> CityScore:
    reference, sites = reference_of(city), np.arange(len(city.sites))
    relaxed, copies = reference.relaxed, _copies(city, policy)
    batches = np.zeros((max(BATCHES // copies, 1), copies))
    length = math.ceil(slots / batches.size)
    run = _slots(city, policy, copies, np.random.default_rng(seed))
    _warm_up(city, run, max(length // 10, _SHORTEST_WARM_UP))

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


def _warm_up(city: City, run: Iterator[tuple[Ints, Ints]], least: int) -> None:
    """Run until every site has had a few cycles or reached `max_age`, as one of them must.

    If counting began sooner, a site that is given up would seem cheaper than it is.
    """
    cycles = 0
    for done, (ages, _) in enumerate(run):
        cycles = cycles + (ages == 1) + _WARM_UP_CYCLES * (ages == city.max_age)
        if done >= least and np.min(cycles) > _WARM_UP_CYCLES:
            return
