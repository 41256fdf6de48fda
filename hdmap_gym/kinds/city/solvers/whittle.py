"""Whittle indices: the charge x at which idling and recruiting tie, at each age of a site.

Stakes rise with age, so at a tie at age d the site idles before d and recruits after it. Write s
for the stake at d, g for the site's cost a slot, and L for beta * loss. The idle ages give

    s = d * g - (the sum of L before d).

The charge is what the set that ties saves: x = q * s - pay, for its success q. Let each older age
take a set that pays `more_pay` and succeeds `more_success` more than that one. Then they give

    g = the mean of (L + more_pay)  -  s * the mean of more_success,

where the means are over the slots from age d to the next update. For given sets, that is two linear
equations in s and g. Their s gives better sets, until it stays the same (Newton's method). The
means are of terms that are never negative, so they keep their digits however rare the updates are.

Every site has an index. Let U be the mean number of slots from age d + 1 to an update. Older ages
use stronger sets, so q * U <= 1. At a tie, the saving grows with x at the rate
q * d * U / (d + U) < 1. So the charge overtakes it once, and for good.

With one sure, free type the index is d * L(d) less the sum of L before d:

>>> site = {"beta": 1, "vehicles": [{"name": "bus", "arrival": 1, "quality": 1, "cost": 0}]}
>>> index_table(City(sites=[site], cap=1, max_age=4))[0].tolist()
[[1.0, 7.0, 22.0, 50.0]]
"""

import math

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.jit import compiled, inlined
from hdmap_gym.kinds.city.problem import City
from hdmap_gym.kinds.city.solvers.relaxation import FAIL, PAY, SUCCESS, menus_of, weighted_losses

_STEPS_PER_CALL = 5_000_000  # compiled code hears no Ctrl-C until it returns
_NEGLIGIBLE = 1e-30  # a chance of living to an age, below which that age's action cannot matter
_SETTLED = 1e-13  # a stake that moves by a smaller share has converged


def index_table(city: City) -> tuple[Floats, Ints]:
    """The indices and the sets that tie, each of shape (sites, max_age)."""
    menus, stakes = menus_of(city), weighted_losses(city)
    for menu, row in zip(menus.figures, stakes, strict=True):
        loss = row.copy()
        # Where the loss has stopped rising, the tie is with giving the site up.
        rising = int(np.searchsorted(loss, loss[-1]))
        row[rising:] = loss[-1] + (loss[-1] - loss).sum()
        done = 0
        while done < rising:
            done = _stakes_at_ties(menu, loss, done, row[:rising])
    return menus.best(stakes)


@compiled
def _stakes_at_ties(menu: Floats, loss: Floats, first: int, stakes: Floats) -> int:
    """Fill in the stakes from index `first` until one call's work is spent. Returns the next."""
    pay, success, fail = menu[-1, PAY], menu[-1, SUCCESS], menu[-1, FAIL]
    tail = loss.copy()  # the mean loss until the update, under the strongest set
    for age in range(len(loss) - 2, -1, -1):
        tail[age] = success * loss[age] + fail * tail[age + 1]
    strongest_from = 0.0  # the stake from which the strongest set is best
    for row in range(len(menu)):
        if menu[row, SUCCESS] < success:
            slope = (pay - menu[row, PAY]) / (success - menu[row, SUCCESS])
            strongest_from = max(strongest_from, slope)
    horizon = math.log(_NEGLIGIBLE) / min(math.log(max(menu[0, FAIL], 1e-300)), -1e-300)

    stake, before, steps = 0.0, 0.0, 0
    for age in range(first):
        stake, before = stakes[age], before + loss[age]
    for age in range(first, len(stakes)):
        low, high = 0.0, np.inf
        for _ in range(200):
            tie, gain = _best_row(menu, stake), (stake + before) / (age + 1)
            # From the age `last` on, the strongest set is best, or no choice can matter.
            base = gain - (pay - menu[tie, PAY]) + stake * (success - menu[tie, SUCCESS])
            last, enough = age, base + success * (strongest_from - stake)
            while last < len(loss) - 1 and last - age < horizon and tail[last] < enough:
                last += 1
            steps += 1 + last - age
            cost, more_success = _means(menu, loss, tail[last], age, last, tie, stake, gain)

            found = ((age + 1) * cost - before) / (1 + (age + 1) * more_success)
            if stake <= found <= stake * (1 + 2 * _SETTLED):
                stake = found
                break
            low, high = (stake, high) if found > stake else (low, stake)
            if high - low <= _SETTLED * stake:
                break
            # From just below, since above it rounding can make a set that hardly updates seem best.
            found *= 1 - _SETTLED
            stake = found if low < found < high else (low + high) / 2
        stakes[age], before = stake, before + loss[age]
        if steps > _STEPS_PER_CALL:
            return age + 1
    return len(stakes)


@inlined
def _means(
    menu: Floats,
    loss: Floats,
    tail: float,
    age: int,
    last: int,
    tie: int,
    stake: float,
    gain: float,
) -> tuple[float, float]:
    """The two means, under the sets that are best for that stake and gain at the tie.

    They are built up from the age `last`, where the mean loss to come is `tail`.
    """
    cost = more_success = rate = 0.0  # the rate is 1 over the mean slots to come
    least = np.inf  # the excess of an older age's stake over the tie's
    for row in range(tie if last == len(loss) - 1 else len(menu) - 1, len(menu)):
        held = tail + (menu[row, PAY] - menu[tie, PAY])
        more, chance = menu[row, SUCCESS] - menu[tie, SUCCESS], menu[row, SUCCESS]
        excess = (held - gain - stake * more) / chance
        if chance > 0 and excess <= least:
            cost, more_success, rate, least = held, more, chance, excess
    for older in range(last, age, -1):
        excess = (cost - gain - stake * more_success) / rate
        row = max(tie, _best_row(menu, min(stake + excess, 1e300)))
        weight = 1 / (rate + menu[row, FAIL])
        rate, later = rate * weight, menu[row, FAIL] * weight
        cost = rate * (loss[older - 1] + (menu[row, PAY] - menu[tie, PAY])) + later * cost
        more_success = rate * (menu[row, SUCCESS] - menu[tie, SUCCESS]) + later * more_success
    return cost, more_success


@inlined
def _best_row(menu: Floats, stake: float) -> int:
    best, most = 0, -np.inf
    for row in range(len(menu)):
        if menu[row, SUCCESS] * stake - menu[row, PAY] > most:
            best, most = row, menu[row, SUCCESS] * stake - menu[row, PAY]
    return best
