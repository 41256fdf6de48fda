"""The price on money at which the sites together spend a budget.

For any price p, the sum over sites of min(weight * loss + p * payment), less p * budget, is a lower
bound on every plan. Spending falls as the price rises. The search keeps a `rich` response that
overspends and a `poor` one that does not, until a mix of the two is as good as the bound.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Ints
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.planning.choices import weighted
from hdmap_gym.planning.network.hourly import HourlySites
from hdmap_gym.planning.network.market import Market, Response
from hdmap_gym.solvers.vertices import SLOPE

_MOST_STEPS = 200
_LONGEST_STEP = 50.0  # in the logarithm of the price
_LARGE_TOLERANCE = 1e-7  # where a pass over the sites takes seconds


class Bracket(NamedTuple):
    """`best` gives the highest bound. `rich` is None if no price is low enough to overspend."""

    poor: Response
    rich: Response | None
    best: Response


def find_price(market: Market, budget: float, near: Response | None = None) -> Bracket:
    """Responses on both sides of the budget. If every price overspends, so does `poor`."""
    price, elasticity = _first_guess(market, budget, near)
    poor, rich = _enclose(market, budget, price, elasticity, near)
    if rich is None or poor.spending > budget:
        return Bracket(poor, None, poor)
    tolerance = market.sites.tolerance
    if len(market) > market.sites.sample_size:
        tolerance = max(tolerance, _LARGE_TOLERANCE)
    finite = [end for end in (poor, rich) if 0 < end.price < math.inf and end.loss < math.inf]
    best = max(finite or [rich], key=lambda end: end.value(budget))
    for step in range(_MOST_STEPS):
        tie = (poor.loss - rich.loss) / (rich.spending - poor.spending)
        mixed = rich.loss + tie * (rich.spending - budget)
        if not (mixed - best.value(budget) > tolerance * mixed or math.isinf(poor.loss)):
            break
        # The secant is quick where spending is smooth, and the tie ends the search where it jumps.
        price = tie if step % 3 == 2 else _secant(poor, rich, budget) or tie
        if math.isinf(price):
            price = min(rich.price * 1e3, math.sqrt(rich.price) * math.sqrt(poor.price))
        if not rich.price < price < poor.price:
            break
        nearer = poor if budget - poor.spending < rich.spending - budget else rich
        trial = market.at(price, nearer, in_doubt(poor, rich))
        best = max(best, trial, key=lambda one: one.value(budget) if one.loss < math.inf else 0)
        poor, rich = (trial, rich) if trial.spending <= budget else (poor, trial)
    return Bracket(poor, rich, best)


def in_doubt(poor: Response, rich: Response) -> Ints:
    """The sites that may choose otherwise at a price between the two.

    A policy that is best at both prices is best between them, unless a promise binds it.
    """
    differ = (poor.choices.figures[:, :2] != rich.choices.figures[:, :2]).any(axis=1)
    return np.flatnonzero(differ | (poor.urgency > 0))


def _first_guess(market: Market, budget: float, near: Response | None) -> tuple[float, float]:
    """A price, and by how many percent spending falls for each percent that it rises."""
    sites = market.sites
    elasticity = 1 / len(sites.loss.step)  # 1 / (k + 1) under the k-th power, where waits are long
    if near and 0 < near.price < math.inf and near.spending > 0 and budget > 0:
        return near.price * (near.spending / budget) ** (1 / elasticity), elasticity
    rough, _ = market.sample(sites.sample_size)
    if isinstance(sites, HourlySites):
        rough = replace(market, sites=sites.mean_day, promised=np.zeros(len(market), bool))
    if rough is not market:
        price = find_price(rough, budget * len(rough) / len(market)).best.price
    else:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            updates = budget / sites.hulls[market.rows, 0, 1, SLOPE].sum()
            wait = np.nan_to_num(1 / updates, nan=1.0).clip(1, MAX_AGE)
            price = float(weighted(market.weights.sum(), sites.loss(wait)) / np.float64(budget))
    return (price if 1e-200 < price < 1e200 else float(market.weights.max()) or 1.0), elasticity


def _enclose(
    market: Market, budget: float, price: float, elasticity: float, near: Response | None
) -> tuple[Response, Response | None]:
    """Step away from the guess until spending crosses the budget; at last, step all the way."""
    last = market.at(price, near)
    over = last.spending > budget
    for boldness in (1.25, 3.0, 10.0, math.inf):
        miss = abs(math.log(last.spending / budget)) if last.spending > 0 < budget else 1.0
        step = boldness * max(miss / elasticity, 1e-4 * boldness**2)
        factor = math.exp(step) if step < _LONGEST_STEP else math.inf
        trial = market.at(last.price * factor if over else last.price / factor, last)
        if (trial.spending > budget) != over:
            return (trial, last) if over else (last, trial)
        last = trial
        if math.isinf(factor):
            break
    return last, None


def _secant(poor: Response, rich: Response, budget: float) -> float | None:
    """Where a straight line through the logarithms meets the budget, if that is between them."""
    if not (poor.spending > 0 and rich.price > 0 and poor.price < math.inf):
        return None
    part = math.log(rich.spending / budget) / math.log(rich.spending / poor.spending)
    price = rich.price * (poor.price / rich.price) ** part
    return price if rich.price < price < poor.price else None
