"""Sites on the real clock: the one mechanism behind `solve`, a plan and a target for the age.

`best` takes its thresholds from `thresholds`, `measure` its exact figures from `long_run`, and
`floor` its bound from `values`. A state's hull is that of its mean traffic, and what its vertices
do is worked out for each hour.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.jit import compiled
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.base.units import HOUR
from hdmap_gym.kinds.clock.hours import DAY_HOURS, hours_of_slots
from hdmap_gym.kinds.clock.solvers.long_run import QUICK, LongRun, long_run
from hdmap_gym.kinds.clock.solvers.thresholds import descend, draft, plainest
from hdmap_gym.kinds.clock.solvers.timetable import Timetable
from hdmap_gym.kinds.clock.solvers.values import Values
from hdmap_gym.kinds.site.loss import Loss
from hdmap_gym.kinds.site.model import Effects, effects_at
from hdmap_gym.kinds.site.sites import (
    Choices,
    Fleets,
    Masks,
    Sites,
    hulls_of,
    log_of_missing,
)
from hdmap_gym.kinds.site.solvers.hull import SLOPE, add_type, hull_among
from hdmap_gym.kinds.site.solvers.moments import NEVER
from hdmap_gym.kinds.site.steady_sites import SteadySites

_LONGEST_DRAFT = 60 * DAY_HOURS  # hours; in a longer wait, the hour hardly matters
_LULL = 6.0  # updates that are due in a wait which few outlast
_NEAR_ENOUGH = 1e-3, 1e-2  # to the least cost, for a draft to stand: among few sites, and many
_BOUND_TOLERANCE, _BOUND_WORK = 1e-4, 3e8  # of each site's, and the cells that it may take
_LARGEST_LAP = 2e10  # cells; past that, a site gets only the bounds that take no lap
_EFFORT = 1e6  # the slots, over all sites, that a call of `best` may spend on trials
_FEW_TRIALS = 10


class _Scale(NamedTuple):
    """A site on its mean day: its thresholds and their last, its cost and its usual wait.

    Ages are listed up to `oldest`.
    """

    firsts: Ints
    everybody: int
    cost: float
    wait: float
    oldest: int


class ClockSites(Sites):
    """The arrivals of `fleets` are by the hour of the day, or of the week.

    Args:
        state_of_hour: What a policy sees in each of those hours.
        effort: The work that `best` may spend on bettering its drafts.
        among: The only actions that may be taken, from nobody up, if not all may.
    """

    tolerance, sample_size, _chunk = 2e-4, 500, 8
    rough: SteadySites

    def __init__(
        self,
        fleets: Fleets,
        loss: Loss,
        overdue_after: int,
        slot_seconds: float,
        state_of_hour: Ints,
        effort: float = _EFFORT,
        among: Sequence[int] | None = None,
    ) -> None:
        super().__init__(fleets, loss, overdue_after)
        self._state_of_hour, self._per_hour = state_of_hour, HOUR / slot_seconds
        self._hours = hours_of_slots(slot_seconds, len(state_of_hour))
        self.timetable = Timetable.of_slots(self._hours, state_of_hour)
        in_state = state_of_hour == np.arange(state_of_hour.max() + 1)[:, None]
        self._in_state = in_state.astype(float)
        by_state = fleets._replace(arrivals=in_state / in_state.sum(1)[:, None] @ fleets.arrivals)
        self.hulls, self.actions = hulls_of(by_state) if among is None else _among(by_state, among)
        self.rough = self._steady(_mean_day(fleets))
        work = len(self._hours) + 20 * len(self.timetable.lengths) + 1_000  # of one, in slots
        self._effort = int(effort / len(self) / work)  # in trials for each site
        self._is_few = self._effort >= 2 * _FEW_TRIALS

    @property
    def _trials(self) -> int:
        # A draft is poor for a rule of one state, or under a loss with a step in it.
        poor = len(self._in_state) == 1 or len(self.loss.starts) > 1
        return max(self._effort, _FEW_TRIALS * poor)

    def best(self, rows: Ints, worth: Floats, urgency: Floats, near: Choices | None) -> Choices:
        found, scales = self.blank(len(rows)), self._scales(rows, worth, urgency)

        def work(place: int) -> None:
            prices = float(worth[place]), float(urgency[place])
            found.firsts[place], found.figures[place] = self._best(
                rows[place], *prices, scales[place]
            )

        self._for_each(len(rows), work)
        return found

    def measure(self, rows: Ints, firsts: Ints) -> Choices:
        found = Choices(firsts, np.empty((len(rows), 4)))

        def work(place: int) -> None:
            found.figures[place] = self.run(rows[place], firsts[place])[:4]

        self._for_each(len(rows), work)
        return found

    def floor(self, rows: Ints, worth: Floats, urgency: Floats, near: Choices) -> Floats:
        floors = self.quick_floor(rows, worth, urgency)
        scales = self._scales(rows, worth, urgency)

        def work(place: int) -> None:
            prices = float(worth[place]), float(urgency[place])
            if values := self.values(rows[place], *prices, scales[place]):
                floors[place] = max(
                    floors[place], values.settle(_BOUND_TOLERANCE, _BOUND_WORK).lower
                )

        self._for_each(len(rows), work)
        return floors

    def quick_floor(self, rows: Ints, worth: Floats, urgency: Floats) -> Floats:
        """The greater of two bounds: what everybody would lose, and the least cost if it were
        always the peak hour, in which a site could copy any other by passing vehicles over.
        """
        peak = self._steady(self.fleets.arrivals.max(axis=1, keepdims=True))
        floors = peak.floor(rows, worth, urgency, peak.best(rows, worth, urgency, None))
        return np.maximum(floors, self.everybody(rows).harm(worth, urgency) * (1 - 1e-7))

    def plainest(self, rows: Ints, choices: Choices) -> Choices:
        found = self.blank(len(rows))

        def measure(row: int, firsts: Ints) -> tuple[Floats, Floats]:
            run = self.run(row, firsts)
            return np.array(run[:4]), self._in_state @ run.shares

        def work(place: int) -> None:
            row, firsts = rows[place], choices.firsts[place]
            possible = np.where(self.hulls[row, ..., SLOPE] < np.inf, 1, NEVER)
            found.firsts[place], found.figures[place] = plainest(
                partial(measure, row), firsts, possible
            )

        self._for_each(len(rows), work)
        return found

    def spending_by_type(self, rows: Ints, firsts: Ints) -> Floats:
        money, bits = self.fleets.costs[rows], np.arange(self.fleets.costs.shape[1])

        def work(place: int) -> None:
            row = rows[place]
            paid = self.actions[row, self._state_of_hour, :, None] >> bits & 1
            shares = self.run(row, firsts[place]).shares
            money[place] *= np.einsum("hv,hvk,hk->k", shares, paid, self.fleets.arrivals[row])

        self._for_each(len(rows), work)
        return np.asarray(money.sum(axis=0))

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

    def updates(self, row: int, firsts: Ints) -> Floats:
        return self.run(row, firsts).updates

    def effects_of(self, row: int, actions: Sequence[int] | Masks) -> Floats:
        """Shape (hours, actions, 3): the money, success and fail of actions, or of each state's."""
        arrivals, qualities, costs = (np.array(part[row], float) for part in self.fleets)
        by_state = np.broadcast_to(actions, (len(self._in_state), np.shape(actions)[-1]))
        return _effects_of(
            arrivals, qualities, costs, by_state[self._state_of_hour].astype(np.int16)
        )

    def run(self, row: int, firsts: Ints, precision: tuple[float, float] = QUICK) -> LongRun:
        """One site's long run under those thresholds."""
        effects = self.effects_of(row, self.actions[row])
        return long_run(self.timetable, firsts, effects, self.loss, self.overdue_after, precision)

    def values(
        self, row: int, worth: float, urgency: float, scale: _Scale | None = None
    ) -> Values | None:
        """One site's values under the best rule of all, yet to be settled; None if too many."""
        scale = scale or self._scales(np.array([row]), np.array([worth]), np.array([urgency]))[0]
        if not worth + urgency or len(self._hours) * scale.oldest > _LARGEST_LAP:
            return None
        one = Fleets(*(part[row : row + 1] for part in self.fleets))
        effects = np.ascontiguousarray(hulls_of(one)[0][0, ..., :3])
        ages = np.arange(scale.oldest, dtype=float)
        start = scale.cost * ages
        if scale.wait <= _LONGEST_DRAFT * self._per_hour:
            _, _, coarse, stride = self._draft(effects, worth, urgency, scale)
            start = np.interp(ages, np.arange(len(coarse)) * stride, coarse)
        loss = self.loss._replace(weights=worth * self.loss.weights)
        loss = loss.plus_deadline(self.overdue_after, urgency) if urgency else loss
        return Values(self.timetable, effects, loss, scale.oldest, start)

    def _best(self, row: int, worth: float, urgency: float, scale: _Scale) -> tuple[Ints, Floats]:
        effects, runs = self.effects_of(row, self.actions[row]), {}

        def cost(firsts: Ints) -> float:
            if (key := firsts.tobytes()) not in runs:
                runs[key] = long_run(
                    self.timetable, firsts, effects, self.loss, self.overdue_after, QUICK
                )[:4]
            payment, loss, _, overdue = runs[key]
            return float(payment + (worth * loss if worth else 0.0) + urgency * overdue)

        slopes = self.hulls[row, ..., SLOPE]
        if not worth + urgency or scale.wait > _LONGEST_DRAFT * self._per_hour:
            cost(firsts := self._all_day(row, scale.firsts))
            return firsts, np.array(runs[firsts.tobytes()])
        firsts, least, *_ = self._draft(effects, worth, urgency, scale)
        if worth and len(self.loss.step) > 1:  # past the listed ages, the loss goes on rising
            firsts[firsts > MAX_AGE] = max(scale.everybody, min(scale.oldest, MAX_AGE))
        firsts[(slopes == np.inf) | (firsts > MAX_AGE)], firsts[slopes == 0] = NEVER, 1
        firsts = np.maximum.accumulate(firsts, axis=1)
        near = _NEAR_ENOUGH[not self._is_few]
        if cost(firsts) > least * (1 + near) and self._trials >= _FEW_TRIALS:
            firsts = min(firsts, self._all_day(row, scale.firsts), key=cost)
            firsts = descend(cost, firsts, self._trials, self.tolerance / 20)[1]
        if cost(firsts) > (worth * self.loss.limit if worth else 0.0) + urgency:
            firsts = min(firsts, np.where(slopes == 0, 1, NEVER), key=cost)
        return firsts, np.array(runs[firsts.tobytes()])

    def _draft(
        self, effects: Floats, worth: float, urgency: float, scale: _Scale
    ) -> tuple[Ints, float, Floats, float]:
        """The thresholds, the cost and the values of `draft`, and its stride."""
        # A loss with a step in it needs finer strides than a smooth one.
        in_a_wait = 120 if len(self.loss.starts) > 1 else 60 if urgency else 20
        in_a_wait = 400 if self._is_few else in_a_wait
        steps = int(np.clip(np.ceil(self._per_hour * in_a_wait / scale.wait), 1, self._per_hour))
        stride, prices = self._per_hour / steps, (worth, urgency, self.overdue_after)
        firsts = np.full((len(self._in_state), effects.shape[1]), NEVER)
        padded = int((effects[:, 1:] == effects[:, -1:]).all(axis=(0, 2)).sum()) - 1
        effects = np.ascontiguousarray(effects[:, : effects.shape[1] - padded])
        site = *self.timetable[:2], self._state_of_hour, effects, self.loss, prices
        cost, values = draft(*site, steps, stride, scale.oldest, scale.cost, firsts)
        return firsts, cost, values, stride

    def _scales(self, rows: Ints, worth: Floats, urgency: Floats) -> list[_Scale]:
        """Guesses from the mean day. A poor one costs time or loosens the bound, and no more."""
        rough, loss = self.rough.best(rows, worth, urgency, None), self.loss
        firsts, hulls = rough.firsts[:, 0], self.rough.hulls[rows, 0]
        costs = rough.payment + rough.harm(worth, urgency)
        last_step = np.maximum((worth > 0) * loss.starts[-1], (urgency > 0) * self.overdue_after)
        # Idling may be best on the mean day and yet not on the clock. The loss then sets the wait.
        paying = np.where(hulls[..., SLOPE] > 0, firsts, NEVER).min(axis=1)
        paying = np.where(paying < NEVER, paying, np.maximum(last_step, -3 / (loss.rate or -3)))
        paying = np.minimum(paying, 10 * rough.age)  # free types may leave the others little to do
        everybody = np.where(hulls[..., SLOPE] < np.inf, firsts, 1).max(axis=1)
        missing = log_of_missing(self.fleets.arrivals[rows] * self.fleets.qualities[rows, None])
        rates, night = -missing.sum(axis=2), DAY_HOURS / 2 * self._per_hour
        with np.errstate(divide="ignore", invalid="ignore"):
            lull = np.minimum(_LULL / abs(rates.min(axis=1)), night + _LULL / rates.mean(axis=1))
            oldest = np.minimum(2 * paying + lull, 4.0 * everybody)
            if loss.rate > 0:  # far dearer ages would drown the others in rounding
                oldest = np.fmin(oldest, np.log1p(1e6 * costs / worth) / loss.rate)
        rising = (worth > 0) & (len(loss.step) > 1)
        oldest = np.maximum(rising * oldest, last_step).clip(max=2 * MAX_AGE).astype(int) + 4
        waits = np.minimum(np.where(rough.age < np.inf, 2 * rough.age, paying), oldest).clip(min=1)
        numbers = (one.tolist() for one in (everybody, costs, waits, oldest))
        return list(map(_Scale, firsts, *numbers))

    def _all_day(self, row: int, steady: Ints) -> Ints:
        """A steady policy in every state: a vertex starts where the one nearest in slope does."""
        slopes, known = self.hulls[row, :, :, SLOPE], self.rough.hulls[row, 0, :, SLOPE]
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = np.nan_to_num(np.abs(np.log(slopes[..., None] / known)), posinf=1e300)
        firsts = np.where(slopes == 0, 1, steady[distance.argmin(axis=2)])
        if not (slopes[:, 1] == 0).any():
            firsts[:, 1] = np.where(firsts[:, 1].min() < NEVER, firsts[:, 1], steady[1])
        return np.maximum.accumulate(np.where(slopes < np.inf, firsts, NEVER), axis=1)

    def _steady(self, arrivals: Floats) -> SteadySites:
        return SteadySites(self.fleets._replace(arrivals=arrivals), self.loss, self.overdue_after)

    def _for_each(self, count: int, work: Callable[[int], None]) -> None:
        self.in_chunks(count, lambda part: list(map(work, range(part.start, part.stop))))


@compiled
def _effects_of(arrivals: Floats, qualities: Floats, costs: Floats, actions: Masks) -> Floats:
    """Shape (hours, vertices, 3): the money, success and fail of each hour's actions."""
    effects = np.empty((len(actions), actions.shape[1], 3))
    for hour in range(len(actions)):
        for vertex in range(actions.shape[1]):
            money, success, fail = 0.0, 0.0, 1.0
            for index in range(len(costs)):
                if actions[hour, vertex] >> index & 1:
                    vehicle = arrivals[hour, index], qualities[index], costs[index]
                    money, success, fail = add_type(money, success, fail, *vehicle)
            effect = effects[hour, vertex]
            effect[0], effect[1], effect[2] = money, success, fail
    return effects


def _mean_day(fleets: Fleets) -> Floats:
    """Steady chances at which each type is as likely as on the clock to bring no update all day."""
    qualities = np.where(fleets.qualities > 0, fleets.qualities, 1.0)[:, None]
    missing = log_of_missing(fleets.arrivals * qualities).mean(axis=1, keepdims=True)
    return np.asarray(np.minimum(-np.expm1(missing) / qualities, 1.0))


def _among(fleets: Fleets, among: Sequence[int]) -> tuple[Floats, Masks]:
    """As `hulls_of`, but of some actions only."""
    shape = (*fleets.arrivals.shape[:2], len(among))
    hulls, actions = np.empty((*shape, 5)), np.empty(shape, np.int16)
    for site, fleet in enumerate(zip(*fleets, strict=True)):
        for state, effects in enumerate(zip(*effects_at(*fleet, among), strict=True)):
            vertices, masks = hull_among(0.0, among, Effects(*effects))
            kept = np.minimum(np.arange(len(among)), len(masks) - 1)
            hulls[site, state], actions[site, state] = vertices[kept], np.array(masks)[kept]
            hulls[site, state, len(masks) :, SLOPE] = np.inf
    return hulls, actions
