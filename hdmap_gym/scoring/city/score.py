"""A policy's score in a city."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats
from hdmap_gym.scoring.score import Score, relative_gap
from hdmap_gym.solvers.city.reference import CityReference

SHOWN_AGES = 60
_SHARE_THAT_SHOWS = 1e-4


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


def gap_to(reference: CityReference, cost: float) -> float:
    gap = relative_gap(cost, reference.cost)
    return 0.0 if gap < 1e-8 else gap  # neither cost is certified more closely than this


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
