"""Whittle indices: the charge x at which idling and recruiting tie, at each age of a site.

Stakes rise with age, so at a tie at age d the site idles before d and recruits after it. With g its
cost a slot and y = x - g, the stake at d is then known from both sides, and the tie gives x:

    s = d * g - (the sum of beta * loss before d)       from the idle ages
    s = beta * loss(d) + h(d + 1; y)                    from the ages that recruit
    x = saving(s)                                       of the best set

That is one piecewise linear equation in y, which Newton's method solves.

Every site has an index. Let q be the success of the set that ties, and U the mean number of slots
from age d + 1 to an update. Older ages use stronger sets, so q * U <= 1. At a tie, the saving grows
with x at the rate q * d * U / (d + U) < 1. So the charge overtakes it once, and for good.
"""

import math

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.jit import compiled
from hdmap_gym.kinds.city.problem import City
from hdmap_gym.kinds.city.solvers.relaxation import FAIL, PAY, SUCCESS, menus_of, weighted_losses

_STEPS_PER_CALL = 5_000_000  # compiled code hears no Ctrl-C until it returns
_NEGLIGIBLE = 1e-30  # a chance of living to an age, below which that age's action cannot matter


def index_table(city: City) -> tuple[Floats, Ints]:
    """The indices and the sets that tie, each of shape (sites, max_age)."""
    menus, stakes = menus_of(city), weighted_losses(city)
    for menu, row in zip(menus.figures, stakes, strict=True):
        loss = row.copy()
        # Where the loss has stopped rising, the tie is with giving the site up.
        rising = int(np.searchsorted(loss, loss[-1]))
        row[rising:] = loss[-1] + (loss[-1] - loss).sum()
        before, done = np.cumsum(loss) - loss, 0
        while done < rising:
            done = _stakes_at_ties(menu, loss, before, done, row[:rising])
    return menus.best(stakes)


@compiled
def _stakes_at_ties(menu: Floats, loss: Floats, before: Floats, first: int, stakes: Floats) -> int:
    """Fill in the stakes from index `first` until one call's work is spent. Returns the next."""
    pay, success, fail = menu[-1, PAY], menu[-1, SUCCESS], menu[-1, FAIL]
    tail = loss.copy()  # the loss still to come under the strongest set
    tail[-1] /= success
    for age in range(len(loss) - 2, -1, -1):
        tail[age] += fail * tail[age + 1]
    strongest_from = 0.0  # the stake from which the strongest set is best
    for row in range(len(menu)):
        if menu[row, SUCCESS] < success:
            slope = (pay - menu[row, PAY]) / (success - menu[row, SUCCESS])
            strongest_from = max(strongest_from, slope)
    horizon = math.log(_NEGLIGIBLE) / min(math.log(max(menu[0, FAIL], 1e-300)), -1e-300)

    y, steps = 0.0, 0
    for age in range(first, len(stakes)):
        low, high = -np.inf, np.inf
        for _ in range(200):
            last, shift = age, (pay + y) / success
            while last < len(loss) - 1 and last - age < horizon:
                if tail[last] + shift >= strongest_from:
                    break
                last += 1
            stake, wait = tail[last] + shift, 1 / success
            for row in range(len(menu) if last == len(loss) - 1 else 0):
                chance = menu[row, SUCCESS]
                if chance > 0 and (loss[-1] + menu[row, PAY] + y) / chance < stake:
                    stake, wait = (loss[-1] + menu[row, PAY] + y) / chance, 1 / chance
            for older in range(last, age, -1):
                row = _best_row(menu, stake)
                stake = loss[older - 1] + menu[row, PAY] + y + menu[row, FAIL] * stake
                wait = 1 + menu[row, FAIL] * wait
            steps += 1 + last - age

            row, gain = _best_row(menu, stake), (stake + before[age]) / (age + 1)
            excess = menu[row, SUCCESS] * stake - menu[row, PAY] - gain - y
            step = excess / (max(1 - menu[row, SUCCESS] * wait, 0.0) + wait / (age + 1))
            if abs(excess) <= 1e-14 * (abs(y) + abs(gain) + menu[row, PAY]):
                stake += wait * step
                break
            low, high = (y, high) if excess > 0 else (low, y)
            y = y + step if low < y + step < high else (low + high) / 2
        stakes[age] = stake
        if steps > _STEPS_PER_CALL:
            return age + 1
    return len(stakes)


@compiled
def _best_row(menu: Floats, stake: float) -> int:
    best, most = 0, -np.inf
    for row in range(len(menu)):
        if menu[row, SUCCESS] * stake - menu[row, PAY] > most:
            best, most = row, menu[row, SUCCESS] * stake - menu[row, PAY]
    return best
