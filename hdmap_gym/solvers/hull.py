"""The only actions worth taking: the lower convex hull of the points (success, pay).

The best action at age d minimises pay(a) + fail(a) * stake(d), where the stake is what a failure
to update would cost. So it is the hull's vertex whose incoming edge is the steepest one below the
stake. The stake rises with age and is at least beta * loss(d), which gives the paper's orders and
its bounds on the thresholds.

A hull is an array with one row per vertex, starting from "nobody", and the columns below.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.core.loss import Loss
from hdmap_gym.core.model import Effects
from hdmap_gym.core.problem import Problem
from hdmap_gym.solvers.jit import add_type, compiled, weigh_money
from hdmap_gym.solvers.moments import passing_age

MONEY, SUCCESS, FAIL, PAY, SLOPE = range(5)
SAME = 4e-15  # relative difference within which two points, or two slopes, are one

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
            actions = [int.from_bytes(row.astype("<u8").tobytes(), "little") for row in words]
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
    kept = _convex_chain(beta, points, np.arange(len(actions)))
    return Hull(points[kept], [actions[index] for index in kept])


def structure(problem: Problem, hull: Hull) -> str | None:
    """The name that Theorem 1 gives the order, reading the first type as L and the second as H."""
    return _STRUCTURES.get(tuple(hull.actions)) if len(problem.vehicles) == 2 else None


def threshold_bounds(beta: float, loss: Loss, hull: Hull) -> list[tuple[float, int]]:
    """For each action after nobody, (an age by which it or a later one is taken, the action)."""
    ages = edge_ages(hull.vertices, beta, loss).tolist()
    pairs = zip(ages[1:], hull.actions[1:], strict=True)
    return [(int(age) if math.isfinite(age) else age, action) for age, action in pairs]


@compiled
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
def bound_ages(beta: float, hull: Floats) -> Floats:
    """The first whole age above sqrt(slope / beta), for each vertex."""
    ages: Floats = np.floor(np.sqrt(hull[:, SLOPE] * (1 + SAME) / beta)) + 1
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
) -> tuple[Floats, NDArray[np.uint64]]:
    """The hull of all sets of types, and each vertex's mask in 64-bit words.

    It grows one type at a time, as the hull of the old vertices with and without the new type.
    """
    hull = np.zeros((1, 5))
    hull[0, FAIL] = 1.0
    words = np.zeros((1, (len(costs) + 63) // 64), np.uint64)
    for new in range(len(costs)):
        count = len(hull)
        points = np.empty((2 * count, 5))
        for old in range(count):
            money, success, fail = hull[old, MONEY], hull[old, SUCCESS], hull[old, FAIL]
            points[old, MONEY], points[old, SUCCESS], points[old, FAIL] = money, success, fail
            grown = add_type(money, success, fail, arrivals[new], qualities[new], costs[new])
            points[count + old, MONEY], points[count + old, SUCCESS] = grown[0], grown[1]
            points[count + old, FAIL] = grown[2]
        kept = _convex_chain(beta, points, _merge_halves(points))
        hull = np.empty((len(kept), 5))
        before, words = words, np.empty((len(kept), words.shape[1]), np.uint64)
        for row, point in enumerate(kept):
            for column in range(5):
                hull[row, column] = points[point, column]
            for word in range(words.shape[1]):
                words[row, word] = before[point % count, word]
            if point >= count:
                words[row, new // 64] |= np.uint64(1) << np.uint64(new % 64)
    return hull, words


@compiled
def _gain(points: Floats, low: int, high: int) -> float:
    """How much likelier `high` is to update, from the more exact column; 0 within rounding."""
    if points[high, SUCCESS] < 0.5:
        gain, size = points[high, SUCCESS] - points[low, SUCCESS], points[high, SUCCESS]
    else:
        gain, size = points[low, FAIL] - points[high, FAIL], points[low, FAIL]
    return 0.0 if abs(gain) <= SAME * size else float(gain)


@compiled
def _merge_halves(points: Floats) -> Ints:
    """The order by success of points whose two halves are each in that order."""
    order = np.empty(len(points), np.int64)
    half = len(points) // 2
    left, right = 0, half
    for place in range(len(points)):
        if right == len(points) or (left < half and _gain(points, left, right) >= 0):
            order[place], left = left, left + 1
        else:
            order[place], right = right, right + 1
    return order


@compiled
def _convex_chain(beta: float, points: Floats, order: Ints) -> Ints:
    """Andrew's monotone chain. Fills in pay and slope; of equal points, keeps the first."""
    kept = np.zeros(len(order), np.int64)
    points[0, PAY] = points[0, SLOPE] = 0.0
    top = 0
    for point in order[1:]:
        pay = points[point, PAY] = weigh_money(beta, points[point, MONEY])
        while True:
            last = kept[top]
            gain = _gain(points, last, point)
            if gain > 0:
                points[point, SLOPE] = (pay - points[last, PAY]) / gain
                if top == 0 or points[point, SLOPE] > points[last, SLOPE] * (1 + SAME):
                    top += 1
                    kept[top] = point
                    break
            elif top == 0 or pay >= points[last, PAY] * (1 - SAME):
                break
            top -= 1
    return kept[: top + 1]
