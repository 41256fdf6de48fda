"""The exact long-run figures of a rule on a timetable.

Let m(t, d) be the chance that the map has age d in slot t. A slot moves it one age on,

    m(t + 1, d + 1) = fail(t, d) m(t, d),    m(t + 1, 1) = sum over d of success(t, d) m(t, d),

so a lap round the timetable is a linear map of m(0, .), and the long run is its fixed point.

A rule cuts the ages into a few bands, each with one action. Within a span all of a band fails
alike, so a slot needs only each band's total, and the one age that leaves it. A lap then costs
about slots x bands. Ages past every threshold are one number, the tail, whose loss has a closed
form. Ages past a lap follow from those a lap younger, so only the youngest are unknown. Whole
laps of waiting before anybody is paid change nothing of when the updates fall, and are skipped.

Here one sure, free type passes in every other slot, and is always recruited:

    >>> effects = np.array([[[0.0, 1, 0]], [[0, 0, 1]]])  # money, success and fail, in two rows
    >>> timetable = Timetable.of_slots(np.array([0, 1]), state_of_row=np.array([0, 0]))
    >>> long_run(timetable, np.array([[1]]), effects, loss_of("square"), overdue_after=1).age
    1.5
"""

from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.jit import compiled, in_place, inlined, variable
from hdmap_gym.kinds.clock.solvers.mixing import mix, room_to_mix
from hdmap_gym.kinds.clock.solvers.timetable import (
    Timetable,
    basis_at,
    log_of_lasting,
    loss_to_come,
)
from hdmap_gym.kinds.site.loss import Loss, loss_of
from hdmap_gym.kinds.site.sites import AGE, LOSS, OVERDUE, PAYMENT
from hdmap_gym.kinds.site.solvers.hull import FAIL, MONEY, SUCCESS
from hdmap_gym.kinds.site.solvers.moments import NEVER, at_age, form_of, hold, loss_at, loss_limit

_MOST_LAPS = 20_000
_UNDERFLOW = 1e-280

# The relative residual at which the long run is found, and a chance of lasting that is taken as 0.
FINE = (1e-12, 1e-45)
QUICK = (1e-7, 1e-15)  # for a rule that recruits ever more as the age rises: about eight digits


class LongRun(NamedTuple):
    """Means per slot.

    Attributes:
        overdue: The share of time past the age that was asked about.
        stall: The chance that a cycle from a random slot gets to a last band that never updates.
            It is NaN if none can.
        shares: Shape (traffic, bands): the share of time in each band in which anybody is paid.
        skipped, listed: So many of the youngest ages are left out of the share of time by age.
        updates: The chance that each slot of the timetable updates the map. Start a cycle after a
            slot drawn by these, long enough ago, and a simulation is in the long run.
    """

    payment: float
    loss: float
    age: float
    overdue: float
    stall: float
    shares: Floats
    skipped: int
    listed: Floats
    updates: Floats

    @property
    def by_age(self) -> Floats:
        """The share of time at ages 1, 2, ... Its last entry is that of all older ones."""
        return np.append(np.full(self.skipped, self.listed[0]), self.listed)


def long_run(
    timetable: Timetable,
    firsts: Ints,
    effects: Floats,
    loss: Loss,
    overdue_after: int,
    precision: tuple[float, float] = FINE,
) -> LongRun:
    """The figures in the long run, from a fresh map in a random slot.

    Args:
        firsts: Shape (states, bands): each band's first age, from 1 up; `NEVER` if it has none.
        effects: Shape (traffic, bands, 3): each band's money, success and fail in a slot.
    """
    figures, shares = np.empty(4), np.zeros(effects.shape[:2])
    rule = np.ascontiguousarray(firsts, np.int64), np.ascontiguousarray(effects, float)
    losses = loss, loss_of("linear")
    stall, *arrays = measure(*timetable, *rule, *losses, overdue_after, *precision, figures, shares)
    return LongRun._make([*figures.tolist(), stall, shares, *arrays])


class _Walk(NamedTuple):
    """A rule on a timetable, with each span's last band, and the oldest age that is listed."""

    lengths: Ints
    traffic: Ints
    states: Ints
    firsts: Ints
    effects: Floats
    lasts: Ints
    oldest: int
    negligible: float


class _Tally(NamedTuple):
    """By slot, the fresh mass and what enters the tail; then the time by age and by band."""

    updates: Floats
    late: Floats
    by_age: Floats
    shares: Floats


@compiled
def measure(
    lengths: Ints,
    traffic: Ints,
    states: Ints,
    firsts: Ints,
    effects: Floats,
    loss: Loss,
    linear: Loss,
    overdue_after: int,
    residual: float,
    negligible: float,
    figures: Floats,
    shares: Floats,
) -> tuple[float, int, Floats, Floats]:
    """`long_run` for compiled callers. It fills in `figures`, and `shares`, which start as 0."""
    spans, period, oldest = len(lengths), lengths.sum(), max(loss.starts[-1], overdue_after)
    lasts, success, fail = np.zeros(spans, np.int64), np.empty(spans), np.empty(spans)
    sure, unpaid = False, NEVER
    for span in range(spans):
        for band in range(firsts.shape[1]):
            if firsts[states[span], band] < NEVER:
                lasts[span], oldest = band, max(oldest, firsts[states[span], band])
                effect = effects[traffic[span], band]
                success[span], fail[span] = effect[SUCCESS], effect[FAIL]
                sure = sure or effect[FAIL] == 0
                unpaid = min(unpaid, firsts[states[span], band] - 1) if _is_paid(effect) else unpaid
    skipped = min(unpaid, oldest - 1) // period * period
    firsts, oldest = firsts.copy(), oldest - skipped
    for state in range(len(firsts)):
        for band in range(firsts.shape[1]):
            if firsts[state, band] < NEVER:
                firsts[state, band] = max(firsts[state, band] - skipped, 1)
    leak = -np.expm1(log_of_lasting(lengths, success, fail))
    negligible = _UNDERFLOW if loss.rate > 0 or leak == 0 else negligible  # where any chance tells
    walk = _Walk(lengths, traffic, states, firsts, effects, lasts, oldest, negligible)
    updates, late, by_age = np.zeros(period), np.zeros(period), np.zeros(oldest + 1)
    by_slot = _Tally(updates, late, by_age[:0], shares)

    # With an update in every slot, the mass at each age is the chance of lasting until then.
    ratios = np.ones(oldest + 1)
    _lap(walk, ratios, 0.0, 1.0, by_slot)
    mass, kept = ratios.copy(), oldest
    _extend(mass, ratios, period, 1.0)
    while kept > 1 and mass[kept - 1] < negligible:
        kept -= 1
    mass = mass[: kept + 1]
    mass[-1] = 0.0
    if leak == 0:
        _lap(walk, mass.copy(), 0.0, 1.0, by_slot)
        if late.sum() > 0 or not sure:
            for span in range(spans):
                shares[traffic[span], lasts[span]] += lengths[span] / period
            figures[PAYMENT], figures[LOSS] = _payment(effects, shares), loss_limit(loss)
            figures[AGE], figures[OVERDUE], by_age[-1] = np.inf, 1.0, 1.0
            return late.sum() / period, skipped, by_age, np.zeros(period)
    if sure:  # there may be several rhythms that never meet, and then the start decides
        _scale(mass, 0.0)
        _lap(walk, mass, 1.0, 1.0, by_slot)

    _settle(walk, mass, ratios, leak if leak else 1.0, residual, by_slot)
    total = period * mass.sum()
    _lap(walk, mass, 1.0, 0.0, _Tally(updates, late, by_age, shares))
    total += skipped * by_age[0]
    _scale(updates, period / total)
    for sums in (late, by_age, shares.reshape(shares.size)):
        _scale(sums, 1 / total)
    figures[PAYMENT] = _payment(effects, shares)
    ages = skipped, by_age, late, lengths, success, fail, sure
    figures[LOSS], figures[AGE] = _mean_loss(loss, *ages), 1 + _mean_loss(linear, *ages)
    older = by_age[max(overdue_after - skipped, 0) :].sum()
    figures[OVERDUE] = min(older + max(skipped - overdue_after, 0) * by_age[0], 1.0)
    return np.nan, skipped, by_age, updates


@compiled
def _settle(
    walk: _Walk, mass: Floats, ratios: Floats, leak: float, residual: float, tally: _Tally
) -> None:
    """Mix laps until `mass` is the fixed point. It starts as `_lap` leaves it."""
    period = len(tally.updates)
    size = min(period, len(mass) - 1) + 1
    residuals, images = room_to_mix(size, variable(_MOST_LAPS))
    point, image, count = np.empty(size), np.empty(size), variable(0)
    for lap in range(_MOST_LAPS):
        _copy(mass[: size - 1], image)
        image[-1] = mass[-1]
        if lap:
            count = mix(residuals, images, count, point, image)
        else:
            _copy(image, point)
        _copy(point[:-1], mass)
        mass[-1] = point[-1]
        _extend(mass, ratios, period, leak)
        if lap and np.dot(residuals[0], residuals[0]) <= residual**2 * np.dot(point, point):
            for index in range(len(mass)):
                mass[index] = max(mass[index], 0.0)
            return
        _lap(walk, mass, 1.0, 0.0, tally)
    raise ArithmeticError("the long run did not settle")


@in_place
def _extend(mass: Floats, ratios: Floats, period: int, leak: float) -> None:
    """Fill in the ages past a lap, and turn what a lap adds to the tail into the whole tail."""
    for index in range(period, len(mass) - 1):
        mass[index] = mass[index - period] * ratios[index]
    mass[-1] /= leak


@compiled
def _mean_loss(
    loss: Loss,
    skipped: int,
    by_age: Floats,
    late: Floats,
    lengths: Ints,
    success: Floats,
    fail: Floats,
    sure: bool,
) -> float:
    """A failure at one age is a slot at the next. Those in the tail are summed as they enter it."""
    oldest, entering = skipped + len(by_age) - 1, late.sum()
    young = at_age(form_of(loss), 1, by_age[0])
    total = hold(loss, 1.0, 0.0, variable(1), skipped + 1, young)[0]
    for age in range(skipped + 1, oldest + 1):
        if failures := by_age[age - skipped] if age < oldest else entering:
            total += failures * loss_at(loss, age)
    if entering == 0 and (sure or loss.rate <= 0):
        return total
    terms = loss_to_come(lengths, success, fail, loss)
    if not len(terms):
        return np.inf
    for term in range(terms.shape[1]):
        weight = 0.0
        for slot in range(len(late)):
            weight += late[slot - 1] * terms[slot, term]
        if weight:
            total += weight * basis_at(loss, term, oldest + 1.0)
    return total


@in_place
def _payment(effects: Floats, shares: Floats) -> float:
    total = 0.0
    for row in range(len(shares)):
        for band in range(shares.shape[1]):
            total += shares[row, band] * effects[row, band, MONEY]
    return total


@compiled
def _lap(walk: _Walk, mass: Floats, reborn: float, added: float, tally: _Tally) -> None:
    """Carry `mass`, which is by age and ends with the tail, once round the timetable.

    It then ends with what this lap added to the tail. A fresh map gets `reborn` times the updates,
    and `added` more. The time by age and by band is tallied unless `by_age` is empty.
    """
    longest, width, timed = walk.lengths.max(), walk.firsts.shape[1], len(tally.by_age) > 0
    line = np.zeros(len(tally.updates) + walk.oldest + 1)
    room = np.ones((4 if timed else 1, walk.oldest + 2 * longest))
    bands, numbers = np.zeros((2, width + 1), np.int64), np.empty((3, width))
    _walk(walk, mass, reborn, added, tally, line, room, bands, numbers)


@in_place
def _walk(
    walk: _Walk,
    mass: Floats,
    reborn: float,
    added: float,
    tally: _Tally,
    line: Floats,
    room: Floats,
    bands: Ints,
    numbers: Floats,
) -> None:
    """`_lap`, in memory that it lends."""
    lengths, traffic, states, firsts, effects, lasts, oldest, negligible = walk
    updates, late, by_age, shares = tally
    held, ends = bands[0], bands[1]  # of the bands that have any age in a span
    totals, powers, times = numbers[0], numbers[1], numbers[2]
    # A cycle keeps its place in the line, so age 1 is at `start`, which moves down a place a slot.
    slot, start, top, tail, gained = 0, len(updates), len(mass) - 1, mass[-1], 0.0
    ones = room[0]
    _copy(mass[:top], line[start:])
    young = _first_update(walk) if len(by_age) else 1
    for span in range(len(lengths)):
        length, effect, ages = lengths[span], effects[traffic[span]], firsts[states[span]]
        while top and abs(line[start + top - 1]) < negligible:
            top -= 1
            line[start + top] = 0.0
        top, count = min(top + length, oldest), 0
        for band in range(lasts[span] + 1):
            end = min(ages[band + 1] - 1 if band < lasts[span] else top, top)
            if end > ends[count]:
                part, paid = line[start + ends[count] : start + end], _is_paid(effect[band])
                totals[count] = np.dot(part, ones[: len(part)]) if paid else 0.0
                held[count], ends[count + 1], powers[count], times[count] = band, end, 1.0, 0.0
                count += 1
        if len(by_age):
            skipped = max(young - length, 0)
            _copy(line[start + skipped : start + top], room[1, length - 1 + skipped :])

        # Only totals move here, and an age is brought up to date as it leaves its band. Fresh maps
        # wait a while before anybody is paid, and for so long each band can go on by itself.
        stretch, in_tail = 1 if _is_paid(effect[held[0]]) else ends[1], 0.0
        for done in range(0, length, stretch):
            steps = min(stretch, length - done)
            updated, moving = updates[slot : slot + steps], late[slot : slot + steps]
            for step in range(steps):
                updated[step] = moving[step] = 0.0
            for index in range(count):
                success, fail = effect[held[index], SUCCESS], effect[held[index], FAIL]
                end, width = start + ends[index + 1], ends[index + 1] - ends[index]
                leaving = line[end - steps : end]
                if not _is_paid(effect[held[index]]):
                    for step in range(steps):
                        moving[step] = leaving[steps - 1 - step]
                    continue
                total, power, time = totals[index], powers[index], times[index]
                for step in range(steps):
                    power *= fail if done + step < width else 1.0
                    left = leaving[steps - 1 - step] = leaving[steps - 1 - step] * power
                    updated[step] += total * success
                    time += total
                    total, moving[step] = total * fail + (moving[step] - left), left
                totals[index], powers[index], times[index] = total, power, time
            success, fail = effect[lasts[span], SUCCESS], effect[lasts[span], FAIL]
            for step in range(steps):
                fresh = reborn * (updated[step] + tail * success) + added
                line[start - 1 - step] = updated[step] = fresh
                in_tail += tail
                tail, gained = tail * fail + moving[step], gained * fail + moving[step]
            totals[0] += updated[0]
            slot, start = slot + steps, start - steps
        for index in range(count):
            if effect[held[index], SUCCESS]:
                part = line[start + ends[index] : start + ends[index + 1]]
                _catch_up(part, effect[held[index], FAIL], length)

        if len(by_age):  # `room` has the span's first masses and their chances of failing
            for step in range(length - 1):
                room[1, length - 2 - step] = updates[slot - length + step]
                room[2, step] = 1.0
            for index in range(count):
                fails = room[2, length - 1 + max(ends[index], young - length) :]
                for age in range(ends[index + 1] - max(ends[index], young - length)):
                    fails[age] = effect[held[index], FAIL]
                shares[traffic[span], held[index]] += max(times[index], 0.0)
            shares[traffic[span], lasts[span]] += in_tail
            by_age[oldest] += in_tail
            before, fails = room[1, young - 1 : top + length - 1], room[2, young - 1 :]
            _add_time(before, fails, room[3, :length], by_age[young - 1 :])
    for index in range(young - 1):
        by_age[index] = by_age[young - 1]
    _copy(line[: len(mass) - 1], mass)
    mass[-1] = gained


@in_place
def _first_update(walk: _Walk) -> int:
    """The first age at which the map can be updated. All up to it are as common as age 1."""
    young = walk.oldest
    for span in range(len(walk.lengths)):
        for band in range(walk.lasts[span] + 1):
            if walk.effects[walk.traffic[span], band, SUCCESS]:
                young = min(young, walk.firsts[walk.states[span], band])
    return young


@in_place
def _catch_up(band: Floats, fail: float, length: int) -> None:
    """At a span's end, let each age fail once for each slot that it has spent in its band."""
    power = 1.0
    for index in range(min(length, len(band))):
        band[index] *= power
        power *= fail
    _scale(band[length:], power)


@in_place
def _add_time(mass: Floats, fail: Floats, behind: Floats, by_age: Floats) -> None:
    """Add a span's time at each age: the sum, over as many younger ones, of what lasts until it.

    Each such window is the end of one block and the start of the next. Sliding it would subtract,
    and so lose small chances.
    """
    length = len(behind)
    if length == 1:
        for index in range(len(mass)):
            by_age[index] += mass[index]
        return
    for first in range(0, len(mass) - length + 1, length):
        masses, fails, times = mass[first:], fail[first:], by_age[first:]
        total, lasting = masses[length - 1], 1.0
        for index in range(length - 1, 0, -1):
            behind[index], lasting = total, lasting * fails[index - 1]
            total += masses[index - 1] * lasting
        times[0] += total
        masses, fails, total, lasting = masses[length - 1 :], fails[length - 2 :], 0.0, 1.0
        for index in range(1, min(length, len(masses))):
            total, lasting = total * fails[index] + masses[index], lasting * fails[index]
            times[index] += total + lasting * behind[index]


@inlined
def _is_paid(effect: Floats) -> bool:
    return bool(effect[SUCCESS] or effect[MONEY])


@in_place
def _copy(source: Floats, target: Floats) -> None:
    for index in range(len(source)):
        target[index] = source[index]


@in_place
def _scale(values: Floats, factor: float) -> None:
    for index in range(len(values)):
        values[index] *= factor
