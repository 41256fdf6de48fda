"""What a company can do at best against a fixed rival, and what the two can do together.

Against a fixed rival, a company faces a finite problem. Its optimum is the company's *best
response*. A pair's *gap* is the sum of its costs over the sum of its best responses' costs, less 1,
and is 0 only at an equilibrium. The *joint optimum* is the least sum of costs.

A company's policy is here its chances, of shape (own age, rival's age, action).

>>> from hdmap_gym.kinds.market.scenarios import named_market
>>> round(joint_optimum(named_market("scarce"))[1], 5)
9.17336
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.kinds.market.problem import Market, effects
from hdmap_gym.kinds.market.solvers.chain import Choice, LongRun
from hdmap_gym.kinds.site.model import weigh_money

Pair = Sequence[Floats] | Floats


def sure(market: Market, actions: Ints) -> Floats:
    """A table of actions as chances."""
    return np.asarray(np.eye(market.action_count)[actions])


def _staleness(market: Market, company: int) -> Floats:
    stale = np.zeros((market.max_age, market.max_age, 2, 2))
    stale[..., 0, :] = market.betas[company] * market.losses[:, None, None]
    return stale


def facing(market: Market, company: int, rival: Floats) -> Choice:
    """The company's own problem, while its rival keeps to those chances."""
    money, outcomes = effects(market)
    theirs = rival.swapaxes(0, 1)
    pay = weigh_money(market.betas[company], theirs @ money.T)
    return Choice(pay, np.tensordot(theirs, outcomes, (2, 1)), _staleness(market, company))


class Seat(NamedTuple):
    """One company's view of a pair: its problem, the chain of ages, and its cost in each state."""

    choice: Choice
    chain: LongRun
    cost: Floats

    @property
    def average_cost(self) -> float:
        return self.chain.mean(self.cost)


def seat_in(market: Market, pair: Pair, company: int) -> Seat:
    own, choice = pair[company], facing(market, company, pair[1 - company])
    chain = LongRun(np.einsum("ija,ijaxy->ijxy", own, choice.outcomes))
    return Seat(choice, chain, (own * choice.action_values(0.0)).sum(axis=-1))


def best_of(choice: Choice) -> tuple[Ints, float]:
    """The search starts from the last action, the top bid for all, which never gives up."""
    return choice.best(np.full(choice.stale.shape[:2], choice.pay.shape[-1] - 1))


def alone(market: Market, company: int) -> tuple[Ints, float]:
    """The best response to a rival that never offers, which is the optimum of one site."""
    ages = market.max_age
    actions, cost = best_of(facing(market, company, sure(market, np.zeros((ages, ages), int))))
    return actions[:, [-1] * ages], cost


@lru_cache(maxsize=16)
def joint_optimum(market: Market) -> tuple[tuple[Ints, Ints], float]:
    """Each company's table of actions, and the sum of their costs.

    Partners never outbid each other, and a coin does no better than a choice. So each type goes to
    one of them at the lowest bid, or to neither.
    """
    (money, outcomes), digits = effects(market), market.digits
    first, second = np.nonzero((digits[:, None] + digits).max(axis=-1) <= 1)
    pay = weigh_money(market.betas[0], money[first, second])
    pay = pay + weigh_money(market.betas[1], money[second, first])
    stale = _staleness(market, 0) + _staleness(market, 1).transpose(1, 0, 3, 2)
    chosen, cost = best_of(Choice(pay, outcomes[first, second], stale))
    return (first[chosen], second[chosen].T), cost
