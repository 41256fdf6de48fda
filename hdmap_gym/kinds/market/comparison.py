"""Pairs of policies that give a market's gaps their scale."""

from collections.abc import Callable

import numpy as np

from hdmap_gym.kinds.market.policy import MarketPolicy
from hdmap_gym.kinds.market.problem import Market
from hdmap_gym.kinds.market.solvers.equilibrium import solve_market
from hdmap_gym.kinds.market.solvers.responses import alone, joint_optimum


def ignore_the_rival(market: Market) -> MarketPolicy:
    """Each company does what would be best with no rival."""
    return MarketPolicy.of(market, [alone(market, company)[0] for company in (0, 1)])


def top_bid(market: Market) -> MarketPolicy:
    """The top bid for every type, at every age."""
    return MarketPolicy.of(market, np.full((2, *[market.max_age] * 2), market.action_count - 1))


MARKET_BASELINES: dict[str, Callable[[Market], MarketPolicy]] = {
    "ignore-the-rival": ignore_the_rival,
    "top-bid": top_bid,
    "nearest-equilibrium": lambda market: solve_market(market).policy,
    "joint-optimum": lambda market: MarketPolicy.of(market, joint_optimum(market)[0]),
}
