"""The exact score of a pair of policies in a market."""

from dataclasses import dataclass

import numpy as np

from hdmap_gym.base.labels import percent
from hdmap_gym.kinds.market.policy import MarketPolicy
from hdmap_gym.kinds.market.problem import COMPANIES, Market, effects
from hdmap_gym.kinds.market.solvers.responses import best_of, joint_optimum, seat_in
from hdmap_gym.scoring.score import Score, relative_gap

ByCompany = tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class MarketScore(Score):
    """`average_cost` and `mean_payment` are the two companies' sums, and `mean_age` their mean.

    `gap` is the sum of `costs` over the sum of `best_responses`, less 1.

    Attributes:
        costs: Each company's long-run cost per slot.
        best_responses: The least that each could pay, if its rival went on as it does.
        joint_optimum: The least sum of costs that any pair has.
        over_joint_optimum: average_cost / joint_optimum - 1.
        mean_ages, mean_payments: Each company's own.
    """

    costs: ByCompany
    best_responses: ByCompany
    joint_optimum: float
    over_joint_optimum: float
    mean_ages: ByCompany
    mean_payments: ByCompany


def score_pair(market: Market, policy: MarketPolicy) -> MarketScore:
    pair, figures = policy.chances, []
    for company in (0, 1):
        seat = seat_in(market, pair, company)
        money = pair[company] * (pair[1 - company].swapaxes(0, 1) @ effects(market).money.T)
        age = seat.chain.mean(np.arange(1.0, market.max_age + 1)[:, None])
        best = min(best_of(seat.choice)[1], seat.average_cost)  # they may differ by rounding
        figures.append((seat.average_cost, best, age, seat.chain.mean(money.sum(axis=-1))))
    costs, responses, ages, payments = zip(*figures, strict=True)
    gap, least = relative_gap(sum(costs), sum(responses)), joint_optimum(market)[1]
    return MarketScore(
        average_cost=sum(costs),
        optimal_cost=None,
        gap=gap,
        agreement=None,
        thresholds_found=None,
        stall_probability=None,
        mean_age=sum(ages) / 2,
        mean_payment=sum(payments),
        against="best responses",
        costs=costs,
        best_responses=responses,
        joint_optimum=least,
        over_joint_optimum=relative_gap(sum(costs), least),
        mean_ages=ages,
        mean_payments=payments,
    )


def pair_lines(score: MarketScore) -> list[str]:
    """The score as the command line prints it."""
    rows = {
        "average cost": score.costs,
        "best response": score.best_responses,
        "mean age": score.mean_ages,
        "mean payment": score.mean_payments,
    }
    verdict = "an equilibrium" if score.gap == 0 else "not an equilibrium"
    return [
        f"{'':15}{COMPANIES[0]:15}{COMPANIES[1]}",
        *(f"{name:15}{first:<15.8g}{second:.8g}" for name, (first, second) in rows.items()),
        f"gap            {percent(score.gap)} over the best responses, so {verdict}; exact",
        f"joint optimum  {score.joint_optimum:.10g}; this pair costs "
        f"{percent(score.over_joint_optimum)} more",
    ]
