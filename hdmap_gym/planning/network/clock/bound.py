"""A certified lower bound on the real clock, for policies that may change at every slot.

For any values V(t) of a fresh map and any g, let W(t) be the least that a cycle from t can cost,
less g for each of its slots, plus V where it ends. If W >= V at every t, then no policy costs less
than g in the long run. W takes one backward pass over the ages, from a bound on all that follows
the oldest. Moving V toward W a few times first makes the bound tighter.
"""

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.planning.network.clock.thresholds import cheapest_ending
from hdmap_gym.solvers.jit import compiled
from hdmap_gym.solvers.vertices import FAIL, MONEY

_CLOSE_ENOUGH = 1e-3
_CELLS = 3e7  # ages x slots x passes; so a site with short waits gets more passes
_ROUNDING = 1e-9  # far more than a pass over the ages can gather


def clock_bound(hours: Ints, hulls: Floats, losses: Floats, values: Floats, cost: float) -> float:
    """The bound on one site's average cost.

    `losses` is in money, by age from 0. `values` (V, by slot) and `cost` (g) are first guesses.
    """
    money, fail = (np.tile(hulls[hours, :, part].T, 2).copy() for part in (MONEY, FAIL))

    def shortfall(trial: float) -> tuple[Floats, Floats]:
        spent, length = cheapest_ending(hulls, losses[-1], trial)
        ahead = np.full(len(hours), values.min() + spent - trial * length)
        lengths = np.full(len(hours), length)
        _go_back(money, fail, losses, np.tile(np.roll(values, -1), 2), trial, ahead, lengths)
        return ahead - values, lengths

    most = int(np.clip(_CELLS / len(hours) / len(losses), 6, 300))
    for passes in range(1, most + 1):
        cost = min(cost, losses[-1])  # or idling past the oldest age would gain without end
        excess, lengths = shortfall(cost)
        drift = excess.sum() / lengths.sum()
        if passes == most or drift - (excess / lengths).min() < _CLOSE_ENOUGH * cost:
            break
        values, cost = values + 0.7 * (excess - drift * lengths), cost + drift
    for margin in (1e-5, 1e-4, 1e-3):
        cost = min(cost + (excess / lengths).min() - margin * cost, losses[-1])
        excess, lengths = shortfall(cost)
        if excess.min() >= 0:
            break
    # Every cycle lasts at least a slot, so this holds even where W is still short of V.
    return float(cost + min(excess.min(), 0.0)) * (1 - _ROUNDING)


@compiled
def _go_back(
    money: Floats,
    fail: Floats,
    losses: Floats,
    renewed: Floats,
    cost: float,
    ahead: Floats,
    lengths: Floats,
) -> None:
    """From the oldest age to the first, for the cycles from all slots side by side."""
    period = len(ahead)
    stakes, chosen = np.empty(period), np.empty(period)
    for age in range(len(losses) - 2, 0, -1):
        now = (age - 1) % period
        fresh = renewed[now:]
        for start in range(period):
            stakes[start] = ahead[start] = losses[age] + ahead[start] - fresh[start]
            chosen[start] = 1.0
        for vertex in range(1, len(money)):
            pays, fails = money[vertex, now:], fail[vertex, now:]
            for start in range(period):
                total = pays[start] + fails[start] * stakes[start]
                chosen[start] = fails[start] if total < ahead[start] else chosen[start]
                ahead[start] = total if total < ahead[start] else ahead[start]
        for start in range(period):
            ahead[start] += fresh[start] - cost
            lengths[start] = 1 + chosen[start] * lengths[start]
