"""Andrew's monotone chain: a lower convex hull from points that come in the order of success.

The hull of all sets of types grows one type at a time, as the hull of the old vertices with and
without the new type. `vertices` has the columns of a row.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats
from hdmap_gym.solvers.jit import add_type, compiled, in_place, inlined, weigh_money
from hdmap_gym.solvers.vertices import FAIL, MONEY, PAY, SAME, SLOPE, SUCCESS

Point = tuple[float, float, float]  # money, success, fail
Words = NDArray[np.uint64]  # a row for each vertex: its mask, 64 bits at a time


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
def enlarged(bench: Workbench, count: int) -> Workbench:
    larger = empty_bench(4 * count, bench.words.shape[1])
    _copy(bench, larger.vertices, larger.words, 0, count)
    return larger


@inlined
def start_hull(bench: Workbench) -> int:
    """Make it the hull of nobody, and return its number of vertices."""
    for column in range(5):
        bench.vertices[0, column] = 1.0 if column == FAIL else 0.0
    for word in range(bench.words.shape[1]):
        bench.words[0, word] = 0
    return 1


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
