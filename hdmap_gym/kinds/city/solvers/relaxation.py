"""The Lagrangian bound: let the cap hold only on average, and charge for each place under it.

With a charge x on every slot in which it recruits, site n alone has the optimum g_n(x), and

    bound = max over x >= 0 of  sum of g_n(x)  -  x * cap.

No policy costs less. The sum is concave and piecewise linear in x, and its slope is the mean number
of sites that recruit. So each next x is where the tangents on either side of the top meet.

A site's stake is what a failure to update would cost. Against idling, a set of types saves

    saving(a) = success(a) * stake - pay(a),

and the site recruits the set that saves most, if that is more than the charge.

g_n comes from Dinkelbach's method: given g, a backward pass over the ages finds the cycle between
updates that has the least cost - g * length, and its cost / length is the next g. Since ages stop,
a site may also be given up, at a cost of beta * loss(max_age) a slot.

>>> from hdmap_gym.kinds.city.scenarios import named_city
>>> relaxed = relax(named_city("pair"))
>>> round(relaxed.lower_bound, 4), round(relaxed.charge, 4)
(2.5076, 1.1283)
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.jit import compiled
from hdmap_gym.kinds.city.problem import City

PAY, SUCCESS, FAIL = range(3)

_ROUNDING = 1e-14
_NEARLY = 0.999
_AGES_PER_CALL = 2_000_000  # compiled code hears no Ctrl-C until it returns


class Menus(NamedTuple):
    """Each site's sets that no cheaper one outdoes, by rising pay and success.

    Unlike the hull, a menu leaves out "nobody", since a negative charge can make it best to recruit
    a set that saves less than nothing. A site with few sets repeats its last.

    Attributes:
        actions: Shape (sites, sets).
        figures: Shape (sites, sets, 3), with the columns above.
    """

    actions: Ints
    figures: Floats

    def best(self, stakes: Floats) -> tuple[Floats, Ints]:
        """The greatest saving and its cheapest set, for stakes of shape (sites, ages)."""
        most, chosen = np.full(stakes.shape, -np.inf), np.zeros(stakes.shape, np.uint16)
        for actions, figures in zip(self.actions.T, self.figures.swapaxes(0, 1), strict=True):
            saving = figures[:, SUCCESS, None] * stakes - figures[:, PAY, None]
            np.copyto(chosen, actions[:, None], "unsafe", saving > most)
            np.maximum(most, saving, out=most)
        return most, np.asarray(chosen)


def menus_of(city: City) -> Menus:
    arrays = city.arrays
    figures = np.stack([arrays.pay, arrays.effects.success, arrays.effects.fail], axis=-1)
    sites = np.arange(len(figures))[:, None]
    order = np.lexsort((-figures[:, 1:, SUCCESS], figures[:, 1:, PAY])) + 1
    record = np.maximum.accumulate(figures[sites, order, SUCCESS], axis=1)
    kept = np.diff(record, prepend=-1.0) > 0
    counts = kept.sum(axis=1, keepdims=True)
    places = np.minimum(np.arange(counts.max()), counts - 1)
    actions = order[sites, np.argsort(~kept, kind="stable")[sites, places]]
    return Menus(actions, figures[sites, actions])


def weighted_losses(city: City) -> Floats:
    """beta * loss, shape (sites, max_age)."""
    arrays = city.arrays
    return arrays.betas[:, None] * arrays.losses[arrays.loss_rows]


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The sites, each solved alone at the best charge.

    Attributes:
        site_costs: g_n at that charge, which they include.
    """

    city: City
    menus: Menus
    lower_bound: float
    charge: float
    site_costs: Floats

    @cached_property
    def stakes(self) -> Floats:
        """beta * loss(d) + h(d + 1) - h(1), shape (sites, max_age)."""
        stakes = weighted_losses(self.city)
        for menu, cost, row in zip(self.menus.figures, self.site_costs, stakes, strict=True):
            if cost < _NEARLY * row[-1]:
                _best_cycle(menu, 1.0, row.copy(), self.charge, cost, row)
            else:
                row[:] = _stakes_of_an_old_site(menu, row, self.charge)
        return stakes

    @cached_property
    def surplus(self) -> Floats:
        """What the best action saves over idling, after the charge. Shape (sites, max_age)."""
        return np.asarray(np.maximum(self.menus.best(self.stakes)[0] - self.charge, 0.0))

    def site_advantages(self, ages: Ints, served: Ints) -> Floats:
        """What each site loses by its action, charge included. All of shape (..., sites)."""
        arrays, sites = self.city.arrays, np.arange(ages.shape[-1])
        by_age = sites * self.city.max_age - 1 + ages
        by_action = sites * self.city.action_count + served
        saving = arrays.effects.success.take(by_action) * self.stakes.take(by_age)
        saving -= arrays.pay.take(by_action)
        return np.asarray(self.surplus.take(by_age) - (saving - self.charge * (served > 0)))


class _Tangent(NamedTuple):
    """Each site's optimum at one charge, and the share of the slots in which it recruits."""

    charge: float
    costs: Floats
    usage: Floats

    def costs_at(self, charge: float) -> Floats:
        return self.costs + self.usage * (charge - self.charge)

    def bound(self, cap: int) -> float:
        return float(self.costs.sum() - self.charge * cap)


@lru_cache(maxsize=8)
def relax(city: City) -> Relaxation:
    """The bound, at the charge that makes it greatest."""
    menus, arrays, cap = menus_of(city), city.arrays, min(city.cap, len(city.sites))
    every = np.arange(len(city.sites))

    def solved(charge: float, guesses: Floats, usage: Floats, sites: Ints) -> _Tangent:
        found = _Tangent(charge, guesses.copy(), usage.copy())
        cells = len(sites) * city.max_age * menus.actions.shape[1]
        for part in np.array_split(sites, 1 + cells // _AGES_PER_CALL):
            _solve_sites(part, menus.figures, arrays.betas, arrays.losses, arrays.loss_rows, *found)
        return found

    freshest = arrays.betas * arrays.losses[arrays.loss_rows, 0]
    low = high = solved(0.0, freshest, np.zeros(len(every)), every)
    while high.usage.sum() > cap * (1 + _ROUNDING):
        low = high
        charge = 8 * low.charge or float(low.costs.mean() or arrays.betas.min())
        high = solved(charge, low.costs_at(charge), low.usage, every)
    best = max(low, high, key=lambda tangent: tangent.bound(cap))
    while low is not high:
        above = float((high.costs_at(low.charge) - low.costs).sum())
        charge = low.charge + above / float((low.usage - high.usage).sum())
        if not low.charge < charge < high.charge:
            break
        # A site with one slope at both ends is linear between them.
        bending = np.flatnonzero(low.usage != high.usage)
        guesses = np.minimum(low.costs_at(charge), high.costs_at(charge))
        best = solved(charge, guesses, low.usage, bending)
        if low.costs_at(charge).sum() <= best.costs.sum() * (1 + _ROUNDING):
            break
        low, high = (best, high) if best.usage.sum() > cap * (1 + _ROUNDING) else (low, best)
    return Relaxation(city, menus, best.bound(cap), best.charge, best.costs)


def _stakes_of_an_old_site(menu: Floats, loss: Floats, charge: float) -> Floats:
    """For a site whose cost is nearly or just that of giving it up.

    The stakes turn on the difference over the chance of an update, and both may be tiny. So the
    site is solved again for that difference, with the oldest loss taken from every loss.
    """
    stakes, difference = np.empty_like(loss), 0.0
    while True:
        cost, length, _ = _best_cycle(menu, 1.0, loss - loss[-1], charge, difference, stakes)
        found = (cost - loss[-1]) / length
        if not found < difference * (1 + _ROUNDING):
            return stakes if difference else loss + np.cumsum(loss[-1] - loss)
        difference = found


@compiled
def _solve_sites(
    sites: Ints,
    menus: Floats,
    betas: Floats,
    losses: Floats,
    loss_rows: Ints,
    charge: float,
    costs: Floats,
    usage: Floats,
) -> None:
    """Replace those sites' `costs`, which are guesses, and their `usage`."""
    stakes = np.empty(losses.shape[1])
    for site in sites:
        menu, beta, loss = menus[site], betas[site], losses[loss_rows[site]]
        given_up = beta * loss[-1]
        guess, first = min(costs[site], given_up), True
        while True:
            ages = _ages_that_matter(menu[0, FAIL], loss, guess / beta)
            cost, length, used = _best_cycle(menu, beta, loss[:ages], charge, guess, stakes[:ages])
            found = min(cost / length, given_up)
            if found >= guess * (1 - _ROUNDING) and (not first or found <= guess):
                break
            guess, first = found, False
        costs[site] = min(found, guess)
        usage[site] = used / length if costs[site] < given_up else 0.0


@compiled
def _ages_that_matter(fail: float, loss: Floats, gain: float) -> int:
    """The age at which the loss may be taken to stop, with an error smaller than rounding.

    A site idles only while its loss is below the gain, and from then on fails at most so often.
    """
    if gain <= 0 or fail >= 1:
        return len(loss)
    lasting = np.log(1e-17 * gain / loss[-1] * (1 - fail)) / np.log(max(fail, 1e-300))
    return int(min(np.searchsorted(loss, gain, side="right") + lasting + 2, len(loss)))


@compiled
def _best_cycle(
    menu: Floats, beta: float, loss: Floats, charge: float, gain: float, stakes: Floats
) -> tuple[float, float, float]:
    """The best cycle's mean cost, length and slots that recruit. Fills in the stakes."""
    oldest = beta * loss[-1]
    stakes[-1], cost, length = np.inf, 0.0, 0.0
    for row in range(len(menu)):
        pay, success = menu[row, PAY] + charge, menu[row, SUCCESS]
        if success > 0 and (oldest - gain + pay) / success < stakes[-1]:
            stakes[-1] = (oldest - gain + pay) / success
            cost, length = (pay + menu[row, FAIL] * oldest) / success, 1 / success
    used = length
    for age in range(len(loss) - 2, -1, -1):
        cost += beta * loss[age]
        stake = stakes[age] = cost - gain * length
        least, best = stake - charge, -1
        for row in range(len(menu)):
            if menu[row, PAY] + menu[row, FAIL] * stake < least:
                least, best = menu[row, PAY] + menu[row, FAIL] * stake, row
        if best >= 0:
            fail = menu[best, FAIL]
            cost = menu[best, PAY] + charge + fail * cost
            length, used = fail * length, 1 + fail * used
        length += 1
    return cost, length, used
