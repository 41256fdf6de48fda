"""Python's ways into the steady solver: each goes from numbers to a policy in one compiled call.

A steady solve takes about a microsecond, so making arrays and objects is most of what it costs.
"""

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.core.loss import Loss
from hdmap_gym.solvers.certificate import Figures, solve_steady
from hdmap_gym.solvers.hull import small_hull
from hdmap_gym.solvers.jit import compiled, inlined
from hdmap_gym.solvers.moments import NEVER
from hdmap_gym.solvers.monotone_chain import empty_bench
from hdmap_gym.solvers.renewal import room_for


@compiled
def solve_fleet(
    beta: float,
    discount: float,
    fleet: Floats,
    starts: Ints,
    weights: Floats,
    rate: float,
    actions: Ints,
) -> tuple[Figures, list[int]]:
    """The figures and the policy's first ages. Its actions go into the column `actions`.

    `fleet` has each type's arrival, quality and cost in turn. The loss comes in parts, which
    Numba takes in faster; its `step` plays no part.
    """
    types = len(fleet) // 3
    bench, room = empty_bench(1 << types, 1), room_for(1 << types)
    count = small_hull(beta, fleet[0::3], fleet[1::3], fleet[2::3], bench)
    firsts, loss = np.empty(count, np.int64), Loss(starts, weights, weights, rate)
    figures = solve_steady(bench.vertices[:count], beta, loss, discount, types, firsts, room)
    ages: list[int] = []
    for vertex in range(count):
        if _is_taken(firsts, vertex):
            actions[len(ages), 0] = bench.words[vertex, 0]
            ages.append(int(firsts[vertex]))
    return figures, ages


@compiled
def solve_hull(
    hull: Floats, beta: float, loss: Loss, discount: float, types: int, firsts: Ints
) -> Figures:
    """Fill in the optimal `firsts` on any hull, and return its figures."""
    return solve_steady(hull, beta, loss, discount, types, firsts, room_for(len(hull)))


@compiled
def solve_rows(
    loss: Loss,
    beta: Floats,
    arrival: Floats,
    quality: Floats,
    cost: Floats,
    figures: Floats,
    thresholds: NDArray[np.int32],
    actions: NDArray[np.int16],
) -> int:
    """Fill the outputs, and return the most steps that a policy has, even if they do not fit."""
    most, types = 0, cost.shape[1]
    bench, room = empty_bench(1 << types, 1), room_for(1 << types)
    every_first = np.empty(1 << types, np.int64)
    for row in range(len(beta)):
        count = small_hull(beta[row], arrival[row], quality[row], cost[row], bench)
        firsts = every_first[:count]
        found = solve_steady(bench.vertices[:count], beta[row], loss, 1.0, types, firsts, room)
        for column in range(len(found)):
            figures[row, column] = found[column]
        steps = 0
        for vertex in range(count):
            if _is_taken(firsts, vertex):
                if steps < thresholds.shape[1]:
                    thresholds[row, steps] = firsts[vertex]
                    actions[row, steps] = bench.words[vertex, 0]
                steps += 1
        most = max(most, steps)
    return most


@inlined
def _is_taken(firsts: Ints, vertex: int) -> bool:
    return bool(firsts[vertex] < (firsts[vertex + 1] if vertex + 1 < len(firsts) else NEVER))
