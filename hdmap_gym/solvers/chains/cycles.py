"""Cycles, which run from age 1 to the next update, followed from all traffic states at once."""

from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.solvers.chains.road import Moves, Road, times_matrix, times_vector
from hdmap_gym.solvers.chains.schedule import Schedule
from hdmap_gym.solvers.chains.tail import Tail
from hdmap_gym.solvers.jit import compiled
from hdmap_gym.solvers.stretches import stretches

NEGLIGIBLE = 1e-280  # a chance below which arithmetic is slow


class Cycles(NamedTuple):
    """Row s is about a cycle that starts in state s.

    Attributes:
        visits: Its expected slots in each state.
        following: The chance that the next one starts in each state.
        stalled: The chance that it reaches a last row that never updates.
    """

    visits: Floats
    following: Floats
    stalled: Floats


def cycles_of(
    road: Road, schedule: Schedule, tail: Tail, discount: float = 1.0, spent: float = NEGLIGIBLE
) -> Cycles:
    """Chances below `spent` are dropped."""
    alive = np.eye(road.states)  # [state now, state at the start]
    visits, updated = np.zeros_like(alive), np.zeros_like(alive)
    success, stay = schedule.success, discount * schedule.fail
    rows = schedule.rows_at(schedule.starts[-1] - 1)
    for low, high in stretches(0, len(rows), road.states * (road.move_count + 3 * road.states)):
        if not _follow(
            road.transposed, rows[low:high], success, stay, spent, alive, visits, updated
        ):
            break
    if not tail.idle:
        later = tail.visits(alive)
        visits += later
        updated += success[-1, :, None] * later
    return Cycles(visits.T, discount * updated.T @ road.transition, tail.idle * alive.sum(axis=0))


def can_reach(road: Road, schedule: Schedule, targets: Mask) -> Mask:
    """The states from which a cycle can be in one of `targets` when the last row starts.

    It is decided on what is possible, since a product of chances may underflow.
    """
    if not targets.any() or (targets.all() and schedule.fail.all()):
        return targets
    possible = targets.astype(float)
    rows = schedule.rows_at(schedule.starts[-1] - 1)
    for low, high in reversed(stretches(0, len(rows), road.move_count)):
        _trace_back(road.moves, rows[low:high], schedule.fail, possible)
    return possible > 0


@compiled
def _follow(
    transposed: Moves,
    rows: Ints,
    success: Floats,
    stay: Floats,
    spent: float,
    alive: Floats,
    visits: Floats,
    updated: Floats,
) -> bool:
    """Advance `alive`, `visits` and `updated` one age for each row. False if no cycle is left."""
    staying = np.empty_like(alive)
    for row in rows:
        left = False
        for state in range(len(alive)):
            here, seen, ended, kept = alive[state], visits[state], updated[state], staying[state]
            ending, going_on = success[row, state], stay[row, state]
            for start in range(len(here)):
                seen[start] += here[start]
                ended[start] += ending * here[start]
                mass = going_on * here[start]
                kept[start] = mass if mass > spent else 0.0
                left |= mass > spent
        times_matrix(transposed, staying, alive)
        if not left:
            return False
    return True


@compiled
def _trace_back(moves: Moves, rows: Ints, fail: Floats, possible: Floats) -> None:
    ahead = np.empty_like(possible)
    for row in rows[::-1]:
        times_vector(moves, possible, ahead)
        for state in range(len(possible)):
            possible[state] = ahead[state] > 0 and fail[row, state] > 0
