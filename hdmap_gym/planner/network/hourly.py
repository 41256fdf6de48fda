"""Sites whose traffic changes by the hour. Every figure holds on the real daily clock."""

import math
from functools import cached_property

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.base.units import DAY
from hdmap_gym.kinds.site.loss import Loss
from hdmap_gym.kinds.site.solvers.hull import SLOPE, SUCCESS
from hdmap_gym.kinds.site.solvers.moments import NEVER
from hdmap_gym.planner.multipliers import Choices, weighted
from hdmap_gym.planner.network.clock import (
    NODES,
    LossTable,
    clock_bound,
    clock_figures,
    hourly_thresholds,
    hours_of_slots,
)
from hdmap_gym.planner.network.sites import Fleets, Sites, log_of_missing
from hdmap_gym.planner.network.steady import SteadySites

_MOST_DAYS, _MOST_AGES = 60, 20_000  # if a wait outlasts both, the hour hardly matters


class HourlySites(Sites):
    """Sites by the hour. `mean_day` has their traffic spread evenly, and gives first guesses."""

    tolerance, sample_size, _chunk = 2e-4, 500, 4

    def __init__(self, fleets: Fleets, loss: Loss, overdue_after: int, slot_seconds: float) -> None:
        super().__init__(fleets, loss, overdue_after)
        self._hours, self._day = hours_of_slots(slot_seconds), DAY / slot_seconds
        self._losses, self._most_ages = LossTable(loss), max(_MOST_DAYS * self._day, _MOST_AGES)
        self.mean_day = self._steady(fleets.arrivals.mean(axis=1, keepdims=True))

    def best(self, rows: Ints, worth: Floats, urgency: Floats, near: Choices | None) -> Choices:
        rough, costs, oldest = self._first_guess(rows, worth, urgency)
        found = self.blank(len(rows))

        def work(part: slice) -> None:
            for place, row in enumerate(rows[part], part.start):
                firsts = self._all_day(row, rough[place])
                if oldest[place] <= self._most_ages and worth[place] + urgency[place] > 0:
                    losses = self._in_money(worth[place], urgency[place], oldest[place])
                    passed = hourly_thresholds(self.hulls[row], losses, self._day, costs[place])[0]
                    later = np.maximum(firsts, min(len(losses), MAX_AGE))
                    firsts = np.where(passed <= MAX_AGE, passed, later)
                found.firsts[place] = firsts = np.maximum.accumulate(firsts, axis=1)
                found.figures[place] = self._figures(row, firsts)[0]

        self.in_chunks(len(rows), work)
        return found

    def floor(self, rows: Ints, worth: Floats, urgency: Floats, near: Choices) -> Floats:
        # With peak traffic all day, a site could copy any hour by passing vehicles over at random.
        peak = self._peak_day
        floors = peak.floor(rows, worth, urgency, peak.best(rows, worth, urgency, None))
        floors = np.maximum(floors, self.everybody(rows).harm(worth, urgency) * (1 - 1e-8))
        _, costs, oldest = self._first_guess(rows, worth, urgency)
        times = np.arange(len(self._hours)) * NODES / self._day

        def work(part: slice) -> None:
            for place, row in enumerate(rows[part], part.start):
                if oldest[place] <= self._most_ages and worth[place] + urgency[place] > 0:
                    losses = self._in_money(worth[place], urgency[place], oldest[place])
                    hulls = self.hulls[row]
                    _, values, cost = hourly_thresholds(hulls, losses, self._day, costs[place])
                    values = np.interp(times, np.arange(NODES), values, period=NODES)
                    bound = clock_bound(self._hours, hulls, losses, values, cost)
                    floors[place] = np.fmax(floors[place], bound)

        self.in_chunks(len(rows), work)
        return floors

    def least_overdue(self, rows: Ints, arrivals: Floats) -> Floats:
        period = len(self._hours)
        turns, rest = divmod(self.overdue_after, period)
        success = arrivals * self.fleets.qualities[rows, None]
        shares = np.empty(len(rows))
        for place, by_hour in enumerate(log_of_missing(success).sum(axis=2)):
            logs = np.append(0.0, np.tile(by_hour[self._hours], 2).cumsum())
            windows = turns * logs[period] + logs[rest : rest + period] - logs[:period]
            shares[place] = np.exp(windows).mean()
        return shares

    @cached_property
    def _peak_day(self) -> SteadySites:
        return self._steady(self.fleets.arrivals.max(axis=1, keepdims=True))

    def _steady(self, arrivals: Floats) -> SteadySites:
        return SteadySites(self.fleets._replace(arrivals=arrivals), self.loss, self.overdue_after)

    def _all_day(self, row: int, steady: Ints) -> Ints:
        """A steady policy by the hour: a vertex gets the threshold of the one nearest in slope."""
        slopes, known = self.hulls[row, :, :, SLOPE], self.mean_day.hulls[row, 0, :, SLOPE]
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = np.nan_to_num(np.abs(np.log(slopes[..., None] / known)), posinf=1e300)
        firsts = np.where(slopes == 0, 1, steady[distance.argmin(axis=2)])
        if not (slopes[:, 1] == 0).any():
            firsts[:, 1] = np.where(firsts[:, 1].min() < NEVER, firsts[:, 1], steady[1])
        return np.where(slopes < np.inf, firsts, NEVER)

    def _first_guess(
        self, rows: Ints, worth: Floats, urgency: Floats
    ) -> tuple[Ints, Floats, Floats]:
        """The thresholds and the costs on the mean day, and ages that few cycles will reach."""
        rough = self.mean_day.best(rows, worth, urgency, None)
        firsts, slopes = rough.firsts[:, 0], self.mean_day.hulls[rows, 0, :, SLOPE]
        wait = np.where(slopes > 0, firsts, NEVER).min(axis=1)
        wait = np.minimum(wait, 10 * rough.age)  # free vehicles may leave the others little to do
        wait = np.maximum(wait, np.where(urgency > 0, self.overdue_after, 0))
        success = self.hulls[rows, :, -1, SUCCESS]
        with np.errstate(divide="ignore"):
            lull = np.minimum(8 / success.min(axis=1), self._day + 8 / success.mean(axis=1))
        costs = rough.payment + rough.harm(worth, urgency)
        return firsts, costs, 2 * wait + 4 * rough.age + lull + 4

    def _in_money(self, worth: float, urgency: float, oldest: float) -> Floats:
        """What each age from 0 to `oldest` costs in money, at those multipliers."""
        losses = weighted(worth, self._losses.up_to(math.ceil(oldest)))
        losses[self.overdue_after :] += urgency
        return np.minimum(losses, 1e250)

    def _figures(self, row: int, firsts: Ints) -> tuple[tuple[float, ...], Floats]:
        return clock_figures(self._hours, self.hulls[row], firsts, self._losses, self.overdue_after)

    def _measured(self, rows: Ints, firsts: Ints) -> tuple[Choices, Floats]:
        found, shares = Choices(firsts, np.empty((len(rows), 4))), np.empty(firsts.shape)

        def work(part: slice) -> None:
            for place in range(part.start, part.stop):
                found.figures[place], shares[place] = self._figures(rows[place], firsts[place])

        self.in_chunks(len(rows), work)
        return found, shares
