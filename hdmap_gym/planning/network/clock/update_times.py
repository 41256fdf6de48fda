"""At what time of day a policy updates the map, in the long run.

Let u(s) be the rate of cycles that start in slot s of the clock's period. A cycle passes through a
few stages: one for each vertex of the hull, and a last one in which no threshold is left to pass.
All cycles in stage v at slot t fail with the same chance, so their mass obeys

    m(v, t + 1) = fail(v, t) * (m(v, t) + those that enter - those that leave),

and what does not fail is u(t + 1). One sweep of this round the clock is a linear map whose fixed
point is u. Busy roads keep their rhythm for hundreds of days, so GMRES finds it, not repetition.
"""

from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.planning.network.fleets import log_of_missing
from hdmap_gym.solvers.jit import compiled
from hdmap_gym.solvers.moments import NEVER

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
