"""The search for an equilibrium, and what `solve` gives for a market.

The companies start by ignoring each other, and take turns at best responses. The turns may go
round in circles, since an equilibrium may need chance. So the best pair of the turns then goes on
by fictitious play: in round k, a company moves a share 1 / k of its chances to the actions that are
best against the present pair. Neither method need converge. The pair with the least exact gap is
kept, and is called an equilibrium only if that gap is 0.

>>> from hdmap_gym.kinds.market.scenarios import named_market
>>> solve_market(named_market("scarce")).score.gap
0.0
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from hdmap_gym.kinds.market.policy import MarketPolicy
from hdmap_gym.kinds.market.problem import Market
from hdmap_gym.kinds.market.score import MarketScore, score_pair
from hdmap_gym.kinds.market.solvers.responses import (
    alone,
    best_of,
    facing,
    joint_optimum,
    seat_in,
    sure,
)

_TURNS = 12  # for each company
_ROUNDS, _SCORED_EVERY = 300, 20  # of fictitious play
_MOST_CELLS = 10_000_000  # by round, state and action: a large market gets fewer rounds


@dataclass(frozen=True)
class MarketSolution:
    """What two companies would do as partners, and as rivals.

    Attributes:
        joint_optimum: The least sum of their costs.
        joint_policy: The pair of policies that has it.
        policy: The nearest pair to an equilibrium that was found. There may be others.
        score: That pair's exact score.
    """

    joint_optimum: float
    joint_policy: MarketPolicy
    policy: MarketPolicy
    score: MarketScore

    @property
    def gap(self) -> float:
        return self.score.gap

    @property
    def is_equilibrium(self) -> bool:
        return self.gap == 0

    def to_dict(self) -> dict[str, Any]:
        figures = ("joint_optimum", "costs", "best_responses", "gap", "over_joint_optimum")
        return {
            **{name: getattr(self.score, name) for name in figures},
            "is_equilibrium": self.is_equilibrium,
            "policy": self.policy.to_dict(),
            "joint_policy": self.joint_policy.to_dict(),
        }


@lru_cache(maxsize=16)
def solve_market(market: Market) -> MarketSolution:
    found = _nearest(market, _turns(market))
    if found[1].gap > 0:
        found = _nearest(market, _fictitious_play(market, found[0]))
    tables, least = joint_optimum(market)
    return MarketSolution(least, MarketPolicy.of(market, tables), *found)


def _nearest(market: Market, pairs: Iterator[MarketPolicy]) -> tuple[MarketPolicy, MarketScore]:
    best = (first := next(pairs)), score_pair(market, first)
    while best[1].gap > 0 and (pair := next(pairs, None)):
        best = min(best, (pair, score_pair(market, pair)), key=lambda scored: scored[1].gap)
    return best


def _turns(market: Market) -> Iterator[MarketPolicy]:
    tables = [alone(market, company)[0] for company in (0, 1)]
    for company in [0, 1] * _TURNS:
        yield MarketPolicy.of(market, tables)
        tables[company] = best_of(facing(market, company, sure(market, tables[1 - company])))[0]


def _fictitious_play(market: Market, start: MarketPolicy) -> Iterator[MarketPolicy]:
    yield start
    pair = list(start.chances)
    rounds = min(_ROUNDS, _MOST_CELLS // pair[0].size)
    for number in range(2, rounds + 1):
        for company in (0, 1):
            choice, chain, cost = seat_in(market, pair, company)
            best = choice.action_values(chain.values_after(cost)).argmin(axis=-1)
            pair[company] = pair[company] + (sure(market, best) - pair[company]) / number
        if number % _SCORED_EVERY == 0 or number == rounds:
            yield MarketPolicy.of(market, pair)
