"""The only actions worth taking: the lower convex hull of the points (success, pay).

The best action at age d minimises pay(a) + fail(a) * stake(d), where the stake is what a failure
to update would cost. So it is the hull's vertex whose incoming edge is the steepest one below the
stake. The stake rises with age and is at least beta * loss(d), which gives the paper's orders and
its bounds on the thresholds.

A hull is an array with a row for each vertex, and the columns in `vertices`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.limits import MAX_LISTED_TYPES
from hdmap_gym.core.loss import Loss
from hdmap_gym.core.model import Effects
from hdmap_gym.core.problem import Problem
from hdmap_gym.solvers.jit import compiled, inlined, weigh_money
from hdmap_gym.solvers.moments import passing_age
from hdmap_gym.solvers.monotone_chain import (
    Words,
    Workbench,
    empty_bench,
    enlarged,
    first_of_use,
    grow,
    point_at,
    push,
    start_hull,
)
from hdmap_gym.solvers.vertices import FAIL, MONEY, SAME, SLOPE, SUCCESS

_SURELY = 0.999  # a margin, so that rounding never skips a vertex that could change
_STRUCTURES = {(0, 1, 2, 3): "LH", (0, 2, 1, 3): "HL", (0, 2, 3): "None-L", (0, 1, 3): "None-H"}


class Hull(NamedTuple):
    vertices: Floats
    actions: list[int]


def hulls(problem: Problem) -> list[Hull]:
    """The hull of all actions, in each traffic state."""
    qualities, costs = problem.qualities, problem.costs
    found = []
    for arrivals in problem.arrivals:
        vertices, words = fleet_hull(problem.beta, arrivals, qualities, costs)
        if words.shape[1] == 1:
            actions = words.ravel().tolist()
        else:
            rows = words.astype("<u8").view(f"V{8 * words.shape[1]}").ravel().tolist()
            actions = [int.from_bytes(row, "little") for row in rows]
        found.append(Hull(vertices, actions))
    return found


def padded(found: Sequence[Hull]) -> tuple[Floats, Ints]:
    """The hulls in one array, filled with vertices that no stake reaches, and each one's last."""
    last = np.array([len(hull.actions) - 1 for hull in found])
    table = np.zeros((len(found), last.max() + 1, 5))
    table[:, :, SLOPE] = np.inf
    for rows, hull in zip(table, found, strict=True):
        rows[: len(hull.vertices)] = hull.vertices
    return table, last


def hull_among(beta: float, actions: Sequence[int], effects: Effects) -> Hull:
    """The hull of some actions only. They must start with nobody and rise in success."""
    points = np.zeros((len(actions), 5))
    points[:, MONEY], points[:, SUCCESS], points[:, FAIL] = effects
    kept = [actions[0]]
    for index in range(1, len(actions)):
        if row := push(beta, points, len(kept) - 1, point_at(points, index), False):
            kept[row:] = [actions[index]]
    return Hull(points[: len(kept)], kept)


def structure(problem: Problem, hull: Hull) -> str | None:
    """The name that Theorem 1 gives the order, reading the first type as L and the second as H."""
    return _STRUCTURES.get(tuple(hull.actions)) if len(problem.vehicles) == 2 else None


def threshold_bounds(beta: float, loss: Loss, hull: Hull) -> list[tuple[float, int]]:
    """For each action after nobody, (an age by which it or a later one is taken, the action)."""
    ages = edge_ages(hull.vertices, beta, loss).tolist()
    pairs = zip(ages[1:], hull.actions[1:], strict=True)
    return [(int(age) if math.isfinite(age) else age, action) for age, action in pairs]


@inlined
def edge_age(slope: float, beta: float, loss: Loss) -> float:
    """The age by which an edge has been passed. Under a bounded loss it may be inf."""
    return passing_age(loss, slope * (1 + SAME) / beta)


@compiled
def edge_ages(hull: Floats, beta: float, loss: Loss) -> Floats:
    """That age for the edge into each vertex, and 1 for nobody."""
    ages = np.ones(len(hull))
    for vertex in range(1, len(hull)):
        ages[vertex] = edge_age(hull[vertex, SLOPE], beta, loss)
    return ages


@compiled
def best_vertex(hull: Floats, near: int, stake: float) -> int:
    """The vertex for that stake, found by walking from `near`. A tie goes to the lower pay."""
    while near > 0 and stake <= hull[near, SLOPE]:
        near -= 1
    while near + 1 < len(hull) and stake > hull[near + 1, SLOPE]:
        near += 1
    return near


@compiled
def fleet_hull(
    beta: float, arrivals: Floats, qualities: Floats, costs: Floats
) -> tuple[Floats, Words]:
    """The hull of all sets of types, and each vertex's mask in 64-bit words.

    Many types are added in the order of their price, which is pay over -log(fail). Then only the
    hull's end changes: a type is in no best set while stake * fail has stayed under its price.
    """
    types = len(costs)
    if types <= MAX_LISTED_TYPES:
        bench = empty_bench(1 << types, 1)
        count = small_hull(beta, arrivals, qualities, costs, bench)
        return bench.vertices[:count].copy(), bench.words[:count].copy()
    prices = np.full(types, np.inf)
    for new in range(types):
        chance = arrivals[new] * qualities[new]
        if chance > 0:
            prices[new] = weigh_money(beta, arrivals[new] * costs[new]) / -np.log1p(-chance)
    bench = empty_bench(2 * types, (types + 63) // 64)
    count, final = start_hull(bench), 0
    for new in np.argsort(prices, kind="mergesort"):
        if 2 * count > len(bench.vertices):
            bench = enlarged(bench, count)
        hull, price = bench.vertices, prices[new] * _SURELY
        final = min(final, count - 1)
        while final + 1 < count and hull[final + 1, SLOPE] * hull[final, FAIL] < price:
            final += 1
        # The rest of a set that has the new type is the best set at the stake that it leaves.
        first, stake = final, hull[final, SLOPE] * (1 - arrivals[new] * qualities[new]) * _SURELY
        while first > 0 and not hull[first, SLOPE] < stake:
            first -= 1
        first = first_of_use(beta, hull, first, count, arrivals[new], qualities[new], costs[new])
        count = grow(beta, bench, first, count, new, arrivals[new], qualities[new], costs[new])
    return bench.vertices[:count].copy(), bench.words[:count].copy()


@inlined
def small_hull(
    beta: float, arrivals: Floats, qualities: Floats, costs: Floats, bench: Workbench
) -> int:
    """Build the hull on a bench that has room for every set, and return its number of vertices."""
    count = start_hull(bench)
    for new in range(len(costs)):
        count = grow(beta, bench, 0, count, new, arrivals[new], qualities[new], costs[new])
    return count
