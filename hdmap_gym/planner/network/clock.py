"""Sites whose traffic follows the real daily clock, rather than a Markov chain of hours.

`thresholds` chooses a policy, `figures` measures it exactly, and `bound` certifies how much better
any policy could be. The period is the number of slots after which the clock repeats, and a cycle is
the time from one update of the map to the next.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.jit import compiled
from hdmap_gym.base.units import DAY, HOUR
from hdmap_gym.kinds.site.loss import Loss
from hdmap_gym.kinds.site.solvers.hull import FAIL, MONEY, SLOPE, SUCCESS
from hdmap_gym.kinds.site.solvers.moments import NEVER
from hdmap_gym.planner.network.sites import log_of_missing

# The hour in which each slot starts.

HOURS = DAY // HOUR
_LONGEST_PERIOD = DAY  # slots; any whole number of seconds is within it


def hours_of_slots(slot_seconds: float) -> Ints:
    """From a slot that starts at midnight up to the next that does, which may be days later."""
    slot = Fraction(str(float(f"{slot_seconds:.12g}")))
    period = (DAY / slot).numerator
    if period > _LONGEST_PERIOD:
        raise InputError(
            f"slots of {slot_seconds:g} s meet midnight only every {period:,} slots; to plan by "
            "the hour, fit again with a whole number of seconds"
        )
    return np.arange(period) * slot.numerator // (slot.denominator * HOUR) % HOURS


# At what time of day a policy updates the map, in the long run.
#
# Let u(s) be the rate of cycles that start in slot s of the clock's period. A cycle passes through
# a few stages: one for each vertex of the hull, and a last one in which no threshold is left to
# pass. All cycles in stage v at slot t fail with the same chance, so their mass obeys
#
#     m(v, t + 1) = fail(v, t) * (m(v, t) + those that enter - those that leave),
#
# and what does not fail is u(t + 1). One sweep of this round the clock is a linear map whose fixed
# point is u. Busy roads keep their rhythm for hundreds of days, so GMRES finds it, not repetition.

_NEGLIGIBLE = 1e-18  # of a cycle's chance of lasting
_RESIDUAL = 1e-10
_MOST_VECTORS, _MOST_RESTARTS = 500, 40


class Moves(NamedTuple):
    """Cycles entering and leaving stages, as one linked list for each slot.

    Attributes:
        links: For each move: the next in its slot, its stage, and the slot in which its cycle
            started, plus the period if that was in an earlier one.
        amounts: The chance that the cycle lasts until then; negative where it leaves.
        carried: Shape (stages, period): what a unit of u(s) leaves in each stage at midnight.
    """

    heads: Ints
    links: Ints
    amounts: Floats
    carried: Floats


def update_times(hours: Ints, firsts: Ints, success: Floats) -> tuple[Floats, Floats]:
    """u, and the mass by slot and stage, on one arbitrary scale. `success` is by hour and stage."""
    by_slot = success[hours]
    logs = np.zeros((success.shape[1], len(hours) + 1))
    np.cumsum(log_of_missing(by_slot.T), axis=1, out=logs[:, 1:])
    ends = np.append(np.flatnonzero(np.diff(hours)) + 1, len(hours))
    slots_left = np.repeat(ends, np.diff(ends, prepend=0)) - np.arange(len(hours))
    settled = firsts[firsts < NEVER].max()
    padded = np.column_stack([firsts, np.full(len(firsts), NEVER)])
    spans = np.array([padded.min(axis=0), padded.max(axis=0)])
    room, needed = 0, 16 * len(hours)
    while room < needed:
        room, carried = needed, np.zeros(by_slot.shape[::-1])
        moves = Moves(np.full(len(hours), -1), np.empty((room, 3), int), np.empty(room), carried)
        needed = _list_moves(hours, slots_left, padded, spans, settled, logs, moves)
    updates, masses = np.ones(len(hours)), np.empty_like(by_slot)
    basis = np.empty((min(len(hours), _MOST_VECTORS) + 1, len(hours)))
    for _ in range(_MOST_RESTARTS):
        residual = _sweep(moves, by_slot, updates, masses) - updates
        goal = _RESIDUAL * float(np.sqrt(updates @ updates))
        if residual @ residual <= (10 * goal) ** 2:
            break
        updates += _correction(moves, by_slot, residual, goal, basis, masses)
    else:
        raise ArithmeticError("the times of the updates did not settle")
    return np.maximum(updates, 0.0), np.maximum(masses, 0.0)


@compiled
def _list_moves(
    hours: Ints,
    slots_left: Ints,
    firsts: Ints,
    spans: Ints,
    settled: int,
    logs: Floats,
    moves: Moves,
) -> int:
    """Follow the cycle from each slot, and count its moves, even those that do not fit.

    `spans` has the least and the most of each threshold over the day.
    """
    period, last = len(hours), len(logs) - 1
    heads, links, amounts, carried = moves
    count = 0
    for start in range(period):
        age, alive, held, entered = 1, 1.0, 0, 0.0
        while held < last and alive > _NEGLIGIBLE:
            turns, slot = divmod(start + age - 1, period)
            vertex = 0
            while firsts[hours[slot], vertex + 1] <= age:
                vertex += 1
            stage = last if age >= settled else vertex
            if stage != held:
                alive *= np.exp(turns * logs[held, period] + logs[held, slot] - entered)
                for changed, amount in ((held, -alive), (stage, alive)):
                    if logs[changed, period] < 0 and count >= len(amounts):
                        count += 1
                    elif logs[changed, period] < 0:  # idling leads to no update
                        links[count, 0], heads[slot] = heads[slot], count
                        links[count, 1], links[count, 2] = changed, start + period * (turns > 0)
                        amounts[count], count = amount, count + 1
                        to_midnight = np.exp(logs[changed, period] - logs[changed, slot])
                        leaving = -np.expm1(logs[changed, period])
                        carried[changed, start] += amount * to_midnight / leaving
                held, entered = stage, turns * logs[stage, period] + logs[stage, slot]
            if spans[1, vertex] <= age < spans[0, vertex + 1]:  # all hours agree until then
                age = min(spans[0, vertex + 1], settled)
            else:
                age = min(age + slots_left[slot], firsts[hours[slot], vertex + 1], settled)
    return count


@compiled
def _sweep(moves: Moves, success: Floats, updates: Floats, masses: Floats) -> Floats:
    """The updates of one period, given those of all periods before it. Fills in `masses`."""
    period, stages = success.shape
    starts, mass = np.concatenate((updates, updates)), np.zeros(stages)
    for stage in range(1, stages):
        mass[stage] = np.dot(moves.carried[stage], updates)
    for slot in range(period):
        move = moves.heads[slot]
        while move >= 0:
            mass[moves.links[move, 1]] += moves.amounts[move] * starts[moves.links[move, 2]]
            move = moves.links[move, 0]
        updated = 0.0
        for stage in range(stages):
            masses[slot, stage] = mass[stage]
            updated += mass[stage] * success[slot, stage]
            mass[stage] *= 1 - success[slot, stage]
        starts[slot + 1 if slot + 1 < period else 0] = updated
    return starts[:period]


@compiled
def _correction(
    moves: Moves, success: Floats, residual: Floats, goal: float, basis: Floats, masses: Floats
) -> Floats:
    """GMRES for (I - sweep) x = residual. SciPy's spends far longer in Python than in sweeps."""
    most, period = len(basis) - 1, len(residual)
    upper, turns = np.empty((most, most + 1)), np.empty((most, 2))  # `upper` is by column
    wanted, size = np.zeros(most + 1), 0
    wanted[0] = length = np.sqrt(np.dot(residual, residual))
    vector = residual
    while size < most and abs(wanted[size]) > goal and length > 1e-14:
        for slot in range(period):
            basis[size, slot] = vector[slot] / length
        vector, column = _sweep(moves, success, basis[size], masses), upper[size]
        for slot in range(period):
            vector[slot] = basis[size, slot] - vector[slot]
        for row in range(size + 1):
            column[row] = along = np.dot(basis[row], vector)
            for slot in range(period):
                vector[slot] -= along * basis[row, slot]
        length = np.sqrt(np.dot(vector, vector))
        for row in range(size):
            cos, sin, top, bottom = turns[row, 0], turns[row, 1], column[row], column[row + 1]
            column[row], column[row + 1] = cos * top + sin * bottom, cos * bottom - sin * top
        diagonal = np.hypot(column[size], length)
        cos, sin = column[size] / diagonal, length / diagonal
        turns[size, 0], turns[size, 1], column[size] = cos, sin, diagonal
        wanted[size], wanted[size + 1] = cos * wanted[size], -sin * wanted[size]
        size += 1
    correction = np.zeros(period)
    for row in range(size - 1, -1, -1):
        weight = wanted[row] / upper[row, row]
        for above in range(row):
            wanted[above] -= weight * upper[row, above]
        for slot in range(period):
            correction[slot] += weight * basis[row, slot]
    return correction


# The exact long-run figures of an hourly threshold policy on the real clock.
#
# Given the times at which cycles start, each cycle is a plain product of chances of failing. Once
# every threshold and every run of the loss has been passed, a whole period multiplies all cycles by
# one chance F, so the ages beyond one more period are a geometric series.

_NEGLIGIBLE_SHARE = 1e-17  # of the cycles, under a loss that does not compound
_UNDERFLOW = 1e-290  # below this, arithmetic is slow and adds nothing


class LossTable:
    """A loss at ages 0, 1, 2, ..., listed as far as has been asked for. It is 0 at age 0."""

    def __init__(self, loss: Loss) -> None:
        self.loss, self._listed = loss, np.zeros(1)

    def up_to(self, age: int) -> Floats:
        listed = self._listed
        if len(listed) <= age:
            listed = self._listed = np.append(0.0, self.loss(np.arange(1, 2 * age + 1)))
        return listed[: age + 1]


def clock_figures(
    hours: Ints, hulls: Floats, firsts: Ints, losses: LossTable, overdue_after: int
) -> tuple[tuple[float, float, float, float], Floats]:
    """The figures as `Choices` has them, and the share of time at each hour's paying vertices."""
    every_hour, period, loss = np.arange(len(hulls)), len(hours), losses.loss
    last = (firsts < NEVER).sum(axis=1) - 1
    if not last.any():
        return (0.0, loss.limit, math.inf, 1.0), np.zeros(firsts.shape)
    success = np.column_stack([hulls[:, :, SUCCESS], hulls[every_hour, last, SUCCESS]])
    updates, masses = update_times(hours, _evened(hulls, firsts), success)
    visits = np.array([np.bincount(hours, mass, len(hulls)) for mass in masses.T]).T
    visits[every_hour, last] += visits[:, -1]
    visits = visits[:, :-1] / updates.sum()

    first = int(firsts[:, 1].min())
    steady_from = int(max(firsts[firsts < NEVER].max(), loss.starts[-1], overdue_after))
    failed = np.zeros(steady_from + period)  # by age: the chance that a cycle fails at it
    failed[:first] = 1.0
    stop_from = NEVER if loss.rate > 0 else int(loss.starts[-1])
    fail = np.ascontiguousarray(hulls[:, :, FAIL])
    count = _fill_failures(hours, fail, firsts, updates / updates.sum(), first, stop_from, failed)
    failed, ages = failed[:count], np.arange(count)
    length, older, overdue = failed.sum(), (failed * ages).sum(), failed[overdue_after:].sum()
    lost = (failed * losses.up_to(count - 1)).sum()
    if count == steady_from + period:
        with np.errstate(divide="ignore"):
            log_fail = float(np.log1p(-success[hours, -1]).sum())
        tail, ages = failed[steady_from:], ages[steady_from:]
        again = math.exp(log_fail) / -math.expm1(log_fail)  # the mean number of further periods
        length += again * tail.sum()
        overdue += again * tail.sum()
        older += again * (tail * (ages + period * (1 + again))).sum()
        lost += _later_loss(loss, tail @ loss.basis(ages), log_fail, period)
    payment = (visits * hulls[:, :, MONEY]).sum() / length
    return (payment, lost / length, 1 + older / length, overdue / length), visits / length


def _evened(hulls: Floats, firsts: Ints) -> Ints:
    """The same policy, but an hour without traffic keeps in step with the others."""
    empty = hulls[:, 1, SLOPE] == np.inf
    return np.where(empty[:, None], firsts[~empty].max(axis=0), firsts)


def _later_loss(loss: Loss, moments: Floats, log_fail: float, period: int) -> float:
    """The loss in all periods after the one in which the failures' basis sums to `moments`."""
    if log_fail + loss.rate * period >= 0 or not np.isfinite(moments).all():
        return math.inf
    onward = np.linalg.matrix_power(math.exp(log_fail / period) * loss.step, period)
    system = -onward
    growth = np.where(np.arange(len(system)) > 0, loss.rate * period, 0.0)
    np.fill_diagonal(system, -np.expm1(log_fail + growth))
    sums = onward @ moments
    for row in range(len(sums)):  # the system is triangular, and nothing in it cancels
        sums[row] = (sums[row] - system[row, :row] @ sums[:row]) / system[row, row]
    return float(loss.weights[-1] @ sums)


@compiled
def _fill_failures(
    hours: Ints, fail: Floats, firsts: Ints, alive: Floats, first: int, stop_from: int, out: Floats
) -> int:
    """Age all cycles together from `first` on. Returns the age from which none is left to count."""
    period, ones = len(hours), np.ones(len(hours))
    chances = np.ones(2 * period)  # by slot, twice round, at the present age
    held, change = np.zeros(len(fail), np.int64), first
    for age in range(first, len(out)):
        if age == change:
            change = NEVER
            for hour in range(len(fail)):
                for vertex in range(firsts.shape[1]):
                    if firsts[hour, vertex] <= age:
                        held[hour] = vertex
                    else:
                        change = min(change, firsts[hour, vertex])
            for slot in range(period):
                chances[slot] = chances[slot + period] = fail[hours[slot], held[hours[slot]]]
        ahead = chances[(age - 1) % period :]
        for start in range(period):
            left = alive[start] * ahead[start]
            alive[start] = left if left > _UNDERFLOW else 0.0
        out[age] = np.dot(alive, ones)
        if out[age] == 0 or (age >= stop_from and out[age] < _NEGLIGIBLE_SHARE * out[stop_from]):
            return age
    return len(out)


# Good thresholds for each hour, by policy iteration on a coarse grid of the real clock.
#
# Let V(t) be the relative value of a map that is fresh at time t, and g the average cost. Along the
# cycle that starts at t, age and time advance together, and one backward pass gives the best
# actions and the stakes: what failing to update costs. The times at which that policy's cycles end
# give the next V and g. Here V is kept for every half hour, and ages advance in strides.
#
# An hour's threshold for a vertex is the age at which the hour's mean stake passes its slope. This
# only chooses the policy: no figure is taken from the grid.

NODES = 2 * HOURS
_STRIDES, _MOST_PASSES, _SETTLED = 200, 12, 1e-4
_VISITS, _STAY, _DELAY = range(3)


def hourly_thresholds(
    hulls: Floats, losses: Floats, day: float, cost: float
) -> tuple[Ints, Floats, float]:
    """`firsts` by hour, with `NEVER` for those past the ages of `losses`; then V and g.

    `losses` is in money, by age from 0. `day` is in slots, and `cost` is a first guess at g.
    """
    stride = max(1, min(math.ceil(len(losses) / _STRIDES), int(day / HOURS)))
    stakes = np.empty(((len(losses) - 2) // stride, HOURS))
    lasting = hulls[:, :, FAIL, None] ** np.arange(stride)
    visits = lasting.sum(axis=2)
    runs = np.stack([visits, hulls[:, :, FAIL] ** stride, lasting @ np.arange(stride) / visits], 2)
    values = np.zeros(NODES)
    cycles = np.empty((NODES, NODES + 2))
    for _ in range(_MOST_PASSES):
        cycles[:], stakes[:] = 0.0, 0.0
        _improve(hulls, runs, losses, stride, day, values, cost, stakes, cycles)
        # The first value is 0, and g takes its place among the unknowns. The slight discount keeps
        # a policy that locks into one of several daily rhythms solvable.
        system = np.eye(NODES) - (1 - 1e-9) * cycles[:, :NODES]
        system[:, 0] = cycles[:, NODES + 1]
        values[:] = np.linalg.solve(system, cycles[:, NODES])
        before, cost, values[0] = cost, float(values[0]), 0.0
        if abs(before - cost) <= _SETTLED * cost:
            break
    return _crossings(stakes, hulls[:, :, SLOPE], stride), values, cost


def _crossings(stakes: Floats, slopes: Floats, stride: int) -> Ints:
    """By hour and vertex, the age at which the stake passes the slope, between two strides."""
    passed = stakes[:, :, None] > slopes * (1 + 1e-9)
    after = np.maximum(passed.argmax(axis=0), 1)
    low, high = (stakes[step, np.arange(HOURS)[:, None]] for step in (after - 1, after))
    with np.errstate(divide="ignore", invalid="ignore"):
        part = np.nan_to_num((slopes - low) / (high - low)).clip(0, 1 - 1e-9)
    ages = (stride * (after - 1 + part)).astype(np.int64) + 1
    return np.where(slopes == 0, 1, np.where(passed.any(axis=0), ages, NEVER))


@compiled
def _improve(
    hulls: Floats,
    runs: Floats,
    losses: Floats,
    stride: int,
    day: float,
    values: Floats,
    cost: float,
    stakes: Floats,
    cycles: Floats,
) -> None:
    """Add up the stakes, and for each node where its cycle ends, its cost and its length."""
    steps, pace = len(stakes), NODES / day
    taken = np.empty((steps, 4))  # a stride's cost, length, chance of no update, and time of one
    oldest = losses[steps * stride + 1]
    ending, ending_length = cheapest_ending(hulls, oldest, cost)
    for node in range(NODES):
        end = node + steps * stride * pace
        value = ending - cost * ending_length + _value_at(values, end)
        for step in range(steps - 1, -1, -1):
            age, time, least = step * stride + 1, node + step * stride * pace, np.inf
            hour = int(time + stride * pace / 2) % NODES * HOURS // NODES
            for vertex in range(hulls.shape[1]):
                visits, stay = runs[hour, vertex, _VISITS], runs[hour, vertex, _STAY]
                delay, action = runs[hour, vertex, _DELAY], hulls[hour, vertex]
                spent = visits * (action[MONEY] + action[FAIL] * losses[age + int(delay + 0.5)])
                updated = time + (delay + 1) * pace
                total = spent - visits * cost + stay * value
                if stay < 1:
                    total += (1 - stay) * _value_at(values, updated)
                if total < least:
                    least, taken[step, 0], taken[step, 1] = total, spent, visits
                    taken[step, 2], taken[step, 3] = stay, updated
            value = least
            stake = losses[age - 1] + value - _value_at(values, time)
            hour = int(time + NODES - pace / 2) % NODES * HOURS // NODES
            stakes[step, hour] += stake * HOURS / NODES
        alive = 1.0
        for step in range(steps):
            cycles[node, NODES] += alive * taken[step, 0]
            cycles[node, NODES + 1] += alive * taken[step, 1]
            _add_at(cycles[node], taken[step, 3], alive * (1 - taken[step, 2]))
            alive *= taken[step, 2]
            if alive < 1e-200:
                break
        cycles[node, NODES] += alive * ending
        cycles[node, NODES + 1] += alive * ending_length
        _add_at(cycles[node], end, alive)


@compiled
def cheapest_ending(hulls: Floats, loss: float, cost: float) -> tuple[float, float]:
    """The cost and length of the best wait for an update, at a fixed loss and in the best hour."""
    spent, length, least = 0.0, 0.0, np.inf
    for hour in range(len(hulls)):
        for vertex in range(1, hulls.shape[1]):
            action = hulls[hour, vertex]
            per_slot = action[MONEY] + action[FAIL] * loss
            if action[SUCCESS] > 0 and (per_slot - cost) / action[SUCCESS] < least:
                spent, length = per_slot / action[SUCCESS], 1 / action[SUCCESS]
                least = (per_slot - cost) / action[SUCCESS]
    return spent, length


@compiled
def _value_at(values: Floats, time: float) -> float:
    node = int(time)
    return float(
        (node + 1 - time) * values[node % NODES] + (time - node) * values[(node + 1) % NODES]
    )


@compiled
def _add_at(chances: Floats, time: float, chance: float) -> None:
    node = int(time)
    chances[node % NODES] += (node + 1 - time) * chance
    chances[(node + 1) % NODES] += (time - node) * chance


# A certified lower bound on the real clock, for policies that may change at every slot.
#
# For any values V(t) of a fresh map and any g, let W(t) be the least that a cycle from t can cost,
# less g for each of its slots, plus V where it ends. If W >= V at every t, then no policy costs
# less than g in the long run. W takes one backward pass over the ages, from a bound on all that
# follows the oldest. Moving V toward W a few times first makes the bound tighter.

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
