"""The least cost that keeps one figure of a site within a limit, for many sites at once.

Put a multiplier m on the figure, and the site minimises cost + m * figure. Hold one policy that
meets the limit and one that misses it, and try the m at which they tie. A policy that does better
there replaces one of them; if none does, m is the best multiplier (Kelley's cutting planes).

The two that are left may lie far apart: on a busy road, all thresholds past a deadline tie. So the
thresholds between them are searched last.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.kinds.site.sites import PAYMENT, Choices
from hdmap_gym.kinds.site.solvers.moments import NEVER

_MOST_STEPS = 100
_NEAR_STEPS, _FIRST_STEP = 4, 0.06  # the step is in the logarithm of a multiplier


class Measurable(Protocol):
    """Sites at which any threshold policy can be measured."""

    tolerance: float  # a relative gain that is not worth searching for

    def measure(self, rows: Ints, firsts: Ints) -> Choices: ...


class Goal(NamedTuple):
    """The least `cost` at which one figure stays within the `limit`.

    Attributes:
        cost: Takes some sites' places in the search and their choices, and gives each one's cost.
        figure: The column of `Choices.figures` that is limited.
        limit: One for all sites, or one for each.
    """

    cost: Callable[[Ints, Choices], Floats]
    figure: int
    limit: float | Floats

    def limit_at(self, places: Ints) -> float | Floats:
        return self.limit[places] if isinstance(self.limit, np.ndarray) else self.limit


def least_loss_within(payment: float) -> Goal:
    """The goal of a site that may spend that much a slot."""
    return Goal(lambda _, choices: choices.loss, PAYMENT, payment)


def find_multipliers(
    goal: Goal,
    respond: Callable[[Ints, Floats, Choices], Choices],
    meets: Choices,
    misses: Choices,
    tolerance: float,
    guess: float = 1.0,
    near: Floats | None = None,
) -> Floats:
    """Bring `meets` and `misses` together, in place, and return the multipliers at which they tie.

    `respond(places, multipliers, meets)` minimises cost + multiplier * figure. The `guess` is only
    for where one of the two has an infinite cost or figure. Multipliers that are `near` the right
    ones are tried first, and left by growing steps until they have been passed.
    """
    multipliers = np.zeros(len(meets))
    places = np.arange(len(meets))
    stepping = np.zeros(len(meets), bool) if near is None else near > 0
    met = np.zeros(len(meets), bool)
    for step in range(_MOST_STEPS):
        if not places.size:
            break
        good, bad = meets[places], misses[places]
        cost, figure = goal.cost(places, good), good.figures[:, goal.figure]
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            tie = (cost - goal.cost(places, bad)) / (bad.figures[:, goal.figure] - figure)
        # Nothing ties with an infinite cost or figure, so the multiplier moves away from it.
        endless = np.isinf(cost) | np.isinf(bad.figures[:, goal.figure])
        last = multipliers[places]
        further = np.where(last > 0, last * np.where(np.isinf(cost), 4, 1 / 4), guess)
        tie = np.where(endless, further, np.maximum(tie, 0.0))
        if near is not None and step < _NEAR_STEPS:
            stepped = last * np.exp(
                np.where(met[places], -_FIRST_STEP, _FIRST_STEP) * 3 ** (step - 1)
            )
            tie = np.where(stepping[places], stepped if step else near[places], tie)
        multipliers[places] = tie
        trial = respond(places, tie, good)
        reached = trial.figures[:, goal.figure]
        with np.errstate(over="ignore", invalid="ignore"):
            gain = cost - goal.cost(places, trial) + tie * (figure - reached)
        better, within = endless | (gain > 0), reached <= goal.limit_at(places)
        meets[places[better & within]] = trial[better & within]
        misses[places[better & ~within]] = trial[better & ~within]
        going = endless | stepping[places] | (gain > tolerance * cost)
        stepping[places] &= (step == 0) | (within == met[places]) & (step + 1 < _NEAR_STEPS)
        met[places], places = within, places[going]
    return multipliers


def search_between(
    goal: Goal, sites: Measurable, rows: Ints, meets: Choices, misses: Choices
) -> Choices:
    """The cheapest policy found on the way from `meets` to `misses` that still meets the limit."""
    best, good, bad = meets.copy(), meets.copy(), misses.copy()
    low, high = np.zeros(len(rows)), np.ones(len(rows))
    places = np.arange(len(rows))
    for step in range(_MOST_STEPS):
        inside, outside = (end.figures[places, goal.figure] for end in (good, bad))
        cost = goal.cost(places, good[places])
        with np.errstate(invalid="ignore", divide="ignore"):
            room = (goal.limit_at(places) - inside) / (outside - inside)
            saving = room * (cost - goal.cost(places, bad[places]))
        apart = np.abs(good.firsts[places] - bad.firsts[places]).sum(axis=(1, 2), dtype=float) > 1
        going = apart & ~(saving < sites.tolerance * cost) & (high - low > 1e-13)[places]
        places, room = places[going], np.nan_to_num(room[going], nan=0.5)
        if not places.size:
            break
        # False position, with a halving now and then in case one end stays put.
        move = 0.5 if step % 3 == 2 else room.clip(0.02, 0.98)
        part = low[places] + move * (high - low)[places]
        firsts = _blend(meets.firsts[places], misses.firsts[places], part)
        trial = _measured(sites, rows[places], firsts, good[places], bad[places])
        within = trial.figures[:, goal.figure] <= goal.limit_at(places)
        good[places[within]], low[places[within]] = trial[within], part[within]
        bad[places[~within]], high[places[~within]] = trial[~within], part[~within]
        cheaper = within & (
            goal.cost(places, trial) < goal.cost(places, best[places]) * (1 - 1e-12)
        )
        best[places[cheaper]] = trial[cheaper]
    return best


def _measured(sites: Measurable, rows: Ints, firsts: Ints, good: Choices, bad: Choices) -> Choices:
    """The figures of `firsts`, which are often those of one of the two ends."""
    is_good, is_bad = ((firsts == end.firsts).all(axis=(1, 2)) for end in (good, bad))
    new = ~(is_good | is_bad)
    good[is_bad] = bad[is_bad]
    if new.any():
        good[new] = sites.measure(rows[new], firsts[new])
    return good


def _blend(one: Ints, other: Ints, part: Floats) -> Ints:
    """For each site, the thresholds that lie `part` of the way from `one` to `other`.

    They move evenly in 1 / age, as spending roughly does, which puts "never" within reach. Each
    state rounds at another point, so that states with the same thresholds step one by one.
    """
    part = part[:, None, None]
    rounding = (np.arange(one.shape[1])[:, None] + 0.5) / one.shape[1]
    ages = np.floor(1 / ((1 - part) / one + part / other) + rounding)
    return np.where(ages > MAX_AGE, NEVER, np.minimum(ages, MAX_AGE).astype(np.int64))
