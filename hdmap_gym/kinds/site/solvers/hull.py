"""The only actions worth taking: the lower convex hull of the points (success, pay).

The best action at age d minimises pay(a) + fail(a) * stake(d), where the stake is what a failure
to update would cost. So it is the hull's vertex whose incoming edge is the steepest one below the
stake. The stake rises with age and is at least beta * loss(d), which gives the paper's orders and
its bounds on the thresholds.

The hull of all sets of types grows one type at a time, as the hull of the old vertices with and
without the new type. Both come in the order of success, so Andrew's monotone chain builds it.

Here type L is never worth paying alone, so its action, 1, is not on the hull:

>>> from hdmap_gym import scenario
>>> (hull,) = hulls(scenario("none-l"))
>>> hull.actions, hull.vertices[:, SLOPE].round(1).tolist()
([0, 2, 3], [0.0, 12.2, 43.9])
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.jit import compiled, in_place, inlined, variable
from hdmap_gym.base.limits import MAX_LISTED_TYPES
from hdmap_gym.kinds.site import model
from hdmap_gym.kinds.site.loss import Loss
from hdmap_gym.kinds.site.model import Effects
from hdmap_gym.kinds.site.problem import Problem
from hdmap_gym.kinds.site.solvers.moments import passing_age

# A hull has a row for each vertex, starting from "nobody". Its first four columns are those of the
# vertex's action, as in `model`. SLOPE is that of the edge into it: extra pay over extra success.
MONEY, SUCCESS, FAIL, PAY, SLOPE = range(5)

SAME = 4e-15  # relative difference within which two points, or two slopes, are one
_SURELY = 0.999  # a margin, so that rounding never skips a vertex that could change
_STRUCTURES = {(0, 1, 2, 3): "LH", (0, 2, 1, 3): "HL", (0, 2, 3): "None-L", (0, 1, 3): "None-H"}

Point = tuple[float, float, float]  # money, success, fail
Words = NDArray[np.uint64]  # a row for each vertex: its mask, 64 bits at a time

add_type, weigh_money = inlined(model.add_type), inlined(model.weigh_money)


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


def hull_among(beta: float, actions: Sequence[int], effects: Effects) -> Hull:
    """The hull of some actions only. They must start with nobody and rise in success."""
    points = np.zeros((len(actions), 5))
    points[:, MONEY], points[:, SUCCESS], points[:, FAIL] = effects
    kept = [actions[0]]
    for index in range(1, len(actions)):
        if row := push(beta, points, len(kept) - 1, point_at(points, index), False):
            kept[row:] = [actions[index]]
    return Hull(points[: len(kept)], kept)


def padded(found: Sequence[Hull]) -> tuple[Floats, Ints]:
    """The hulls in one array, filled with vertices that no stake reaches, and each one's last."""
    last = np.array([len(hull.actions) - 1 for hull in found])
    table = np.zeros((len(found), last.max() + 1, 5))
    table[:, :, SLOPE] = np.inf
    for rows, hull in zip(table, found, strict=True):
        rows[: len(hull.vertices)] = hull.vertices
    return table, last


# What a hull says about the optimum.


def structure(problem: Problem, hull: Hull) -> str | None:
    """The name that Theorem 1 gives the order, reading the first type as L and the second as H."""
    return _STRUCTURES.get(tuple(hull.actions)) if len(problem.vehicles) == 2 else None


def threshold_bounds(beta: float, loss: Loss, hull: Hull) -> list[tuple[float, int]]:
    """For each action after nobody, (an age by which it or a later one is taken, the action)."""
    ages = edge_ages(hull.vertices, beta, loss).tolist()
    pairs = zip(ages[1:], hull.actions[1:], strict=True)
    return [(int(age) if math.isfinite(age) else age, action) for age, action in pairs]


@compiled
def edge_ages(hull: Floats, beta: float, loss: Loss) -> Floats:
    """That age for the edge into each vertex, and 1 for nobody."""
    ages = np.ones(len(hull))
    for vertex in range(1, len(hull)):
        ages[vertex] = edge_age(hull[vertex, SLOPE], beta, loss)
    return ages


@inlined
def edge_age(slope: float, beta: float, loss: Loss) -> float:
    """The age by which an edge has been passed. Under a bounded loss it may be inf."""
    return passing_age(loss, slope * (1 + SAME) / beta)


@compiled
def best_vertex(hull: Floats, near: int, stake: float) -> int:
    """The vertex for that stake, found by walking from `near`. A tie goes to the lower pay."""
    while near > 0 and stake <= hull[near, SLOPE]:
        near -= 1
    while near + 1 < len(hull) and stake > hull[near + 1, SLOPE]:
        near += 1
    return near


# Building a hull.


class Workbench(NamedTuple):
    """A hull that is being built, and a copy of it as it was before the newest type."""

    vertices: Floats
    words: Words
    old_vertices: Floats
    old_words: Words


@compiled
def empty_bench(rows: int, words: int) -> Workbench:
    vertices, masks = np.empty((2, rows, 5)), np.empty((2, rows, words), np.uint64)
    return Workbench(vertices[0], masks[0], vertices[1], masks[1])


@compiled
def _enlarged(bench: Workbench, count: int) -> Workbench:
    larger = empty_bench(4 * count, bench.words.shape[1])
    _copy(bench, larger.vertices, larger.words, 0, count)
    return larger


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
        bench = empty_bench(1 << types, variable(1))
        count = small_hull(beta, arrivals, qualities, costs, bench)
        return bench.vertices[:count].copy(), bench.words[:count].copy()
    prices = np.full(types, np.inf)
    for new in range(types):
        chance = arrivals[new] * qualities[new]
        if chance > 0:
            prices[new] = weigh_money(beta, arrivals[new] * costs[new]) / -np.log1p(-chance)
    bench = empty_bench(2 * types, (types + 63) // 64)
    count, final = start_hull(bench), 0
    added = np.zeros(types)
    for _ in range(types):
        new = _take_cheapest(prices, added)
        if 2 * count > len(bench.vertices):
            bench = _enlarged(bench, count)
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
def _take_cheapest(prices: Floats, taken: Floats) -> int:
    """The first of least price that is not yet taken. Numba takes a second to compile a sort."""
    best, least = -1, np.inf
    for index in range(len(prices) - 1, -1, -1):
        if prices[index] <= least and not taken[index]:
            best, least = index, prices[index]
    taken[best] = 1
    return best


@inlined
def small_hull(
    beta: float, arrivals: Floats, qualities: Floats, costs: Floats, bench: Workbench
) -> int:
    """Build the hull on a bench that has room for every set, and return its number of vertices."""
    first, count = variable(0), start_hull(bench)
    for new in range(len(costs)):
        count = grow(beta, bench, first, count, new, arrivals[new], qualities[new], costs[new])
    return count


@inlined
def start_hull(bench: Workbench) -> int:
    """Make it the hull of nobody, and return its number of vertices."""
    for column in range(5):
        bench.vertices[0, column] = 1.0 if column == FAIL else 0.0
    for word in range(bench.words.shape[1]):
        bench.words[0, word] = 0
    return variable(1)


@in_place
def grow(
    beta: float,
    bench: Workbench,
    first: int,
    count: int,
    new: int,
    arrival: float,
    quality: float,
    cost: float,
) -> int:
    """Let the type `new` join the vertices from `first` on. Returns the number of vertices."""
    hull, words, old, old_words = bench
    _copy(bench, old, old_words, first, count)
    top, without, joined = first, first + 1, first
    for _ in range(2 * (count - first) - 1):
        source = min(joined, count - 1)
        money, success, fail = point_at(old, source)
        point = add_type(money, success, fail, arrival, quality, cost)
        added = new
        if joined == count or (without < count and _gain(point_at(old, without), point) >= 0):
            source, added, point = without, -1, point_at(old, without)
            without += 1
        else:
            joined += 1
        row = push(beta, hull, top, point, _is_lower(old_words, source, added, words, top))
        if row:
            top = row
            for word in range(words.shape[1]):
                words[top, word] = _word(old_words, source, added, word)
    return top + 1


@inlined
def first_of_use(
    beta: float, hull: Floats, first: int, count: int, arrival: float, quality: float, cost: float
) -> int:
    """Pass over the vertices from `first` on that, with the new type, lie well above the hull."""
    below = first
    while first + 1 < count:
        money, success, fail = point_at(hull, first)
        point = add_type(money, success, fail, arrival, quality, cost)
        while below + 1 < count and _gain(point_at(hull, below + 1), point) > 0:
            below += 1
        if below + 1 == count:
            break
        edge = hull[below, PAY] + hull[below + 1, SLOPE] * _gain(point_at(hull, below), point)
        if not weigh_money(beta, point[MONEY]) > edge * (1 + 1e-9):
            break
        first += 1
    return first


@inlined
def push(beta: float, hull: Floats, top: int, point: Point, wins_tie: bool) -> int:
    """Put a point on the hull, over the vertices that it makes useless. Returns its row, or 0."""
    pay = weigh_money(beta, point[MONEY])
    while True:
        gain = _gain(point_at(hull, top), point)
        if gain > 0:
            slope = (pay - hull[top, PAY]) / gain
            if top == 0 or slope > hull[top, SLOPE] * (1 + SAME):
                break
        elif (
            top == 0
            or pay > hull[top, PAY] * (1 + SAME)
            or (pay >= hull[top, PAY] * (1 - SAME) and not (wins_tie and gain == 0))
        ):
            return 0
        top -= 1
    top += 1
    hull[top, MONEY], hull[top, SUCCESS], hull[top, FAIL] = point
    hull[top, PAY], hull[top, SLOPE] = pay, slope
    return top


@inlined
def point_at(hull: Floats, vertex: int) -> Point:
    return hull[vertex, MONEY], hull[vertex, SUCCESS], hull[vertex, FAIL]


@inlined
def _gain(low: Point, high: Point) -> float:
    """How much likelier `high` is to update, from the more exact column; 0 within rounding."""
    if high[SUCCESS] < 0.5:
        gain, size = high[SUCCESS] - low[SUCCESS], high[SUCCESS]
    else:
        gain, size = low[FAIL] - high[FAIL], low[FAIL]
    return 0.0 if abs(gain) <= SAME * size else gain


@inlined
def _word(words: Words, row: int, added: int, word: int) -> np.uint64:
    """A word of the row's mask, with the type `added` if that is not -1."""
    return np.uint64(words[row, word] | np.uint64(added >> 6 == word) << np.uint64(added & 63))


@inlined
def _is_lower(words: Words, row: int, added: int, others: Words, other: int) -> bool:
    for word in range(words.shape[1] - 1, -1, -1):
        if _word(words, row, added, word) != others[other, word]:
            return bool(_word(words, row, added, word) < others[other, word])
    return False


@inlined
def _copy(bench: Workbench, vertices: Floats, words: Words, first: int, end: int) -> None:
    for row in range(first, end):
        for column in range(5):
            vertices[row, column] = bench.vertices[row, column]
        for word in range(words.shape[1]):
            words[row, word] = bench.words[row, word]
