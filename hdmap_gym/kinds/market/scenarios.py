"""The named markets, which are the test set."""

from functools import cache
from typing import NamedTuple

from hdmap_gym.kinds.market.problem import Market
from hdmap_gym.kinds.site.problem import VehicleType


class _Named(NamedTuple):
    """`fleet` has the arrival, quality and cost of L, and then of H."""

    about: str
    betas: tuple[float, float]
    fleet: tuple[tuple[float, float, float], ...]
    bids: tuple[float, ...]
    max_age: int


_NAMED = {
    "calm": _Named(
        "The default problem's vehicles, which are enough for two",
        (0.1, 0.1),
        ((0.5, 0.6, 2), (0.95, 0.7, 2.5)),
        (1, 1.5),
        24,
    ),
    "scarce": _Named(
        "Too few vehicles for two",
        (0.2, 0.2),
        ((0.25, 0.6, 2), (0.3, 0.8, 3)),
        (1, 1.5),
        30,
    ),
    "uneven": _Named(
        "One company cares far more for a fresh map",
        (0.4, 0.05),
        ((0.3, 0.6, 2), (0.35, 0.8, 3)),
        (1, 1.5),
        30,
    ),
    "auction": _Named(
        "One type of vehicle, and five bids",
        (0.3, 0.3),
        ((0.5, 0.9, 1),),
        (1, 2, 3, 4, 6),
        24,
    ),
}


def markets() -> dict[str, str]:
    """Each named market, with a line about it."""
    return {name: named.about for name, named in _NAMED.items()}


@cache
def named_market(name: str) -> Market:
    named = _NAMED[name]
    vehicles = tuple(
        VehicleType(name=letter, arrival=arrival, quality=quality, cost=cost)
        for letter, (arrival, quality, cost) in zip("LH", named.fleet, strict=False)
    )
    return Market(betas=named.betas, vehicles=vehicles, bids=named.bids, max_age=named.max_age)
