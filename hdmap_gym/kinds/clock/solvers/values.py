"""What is still to come from each age under the best rule of all, and so a bound on every rule.

Let w(t, d) be that value at age d in slot t. Backward induction gives

    w(t, d) = w(t + 1, 1) + min over actions of  money + fail * stake,
    stake = loss(d) + w(t + 1, d + 1) - w(t + 1, 1).

Whatever w a lap round the timetable starts from, the least and the most that it adds at any age
bracket the least cost of a lap (Odoni's bounds). That holds against every rule, even one that
changes at each slot or tosses coins. Mixing the laps closes the bracket.

The stake rises with the age, so each vertex of the hull is best in one band of ages. The code holds
z = w + the loss of all younger ages, which idling leaves as it is.

Only so many ages are listed. One age more than the last is charged what it would add to the loss if
everybody were recruited from then on. No rule gets by with less, so the lower bound holds.

Here an update is sure and costs 9 in every slot, so it is best to buy one at age 3:

    >>> from hdmap_gym.kinds.site.loss import loss_of
    >>> timetable = Timetable.of_slots(np.array([0]), state_of_row=np.array([0]))
    >>> effects = np.array([[[0.0, 0, 1], [9, 1, 0]]])  # money, success and fail of two vertices
    >>> round(Values(timetable, effects, loss_of("square"), ages=8).settle(1e-9).lower, 6)
    4.666667
"""

from typing import NamedTuple, Self

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.jit import compiled, inlined, variable
from hdmap_gym.kinds.clock.solvers.mixing import mix, room_to_mix
from hdmap_gym.kinds.clock.solvers.timetable import Timetable, basis_at, loss_to_come
from hdmap_gym.kinds.site.loss import Loss
from hdmap_gym.kinds.site.solvers.hull import FAIL, MONEY, SUCCESS
from hdmap_gym.kinds.site.solvers.moments import NEVER

# Two more columns of an action that is held for a step of several slots.
LATE, AGED = 3, 4  # the parts of the step that lie before an update, and after it
LARGEST_LOSS = 1e250  # a loss that stops here is only lower, and keeps every sum finite

_ROUNDING = 2e-15  # of the largest value: more than a slot's few operations can lose
_MOST_LAPS = 2_000


class Grid(NamedTuple):
    """A site in money, in steps of `stride` slots. At a stride of 1 it is the site itself.

    Attributes:
        lengths, traffic, states: Its timetable, in steps.
        actions: Shape (traffic, vertices, columns), from nobody on: the first three columns of a
            hull, or all five for actions that are held.
        sums: For each listed age and one more, the loss of all younger ages.
        surcharges: For each step, what failing at the last listed age is charged.
    """

    lengths: Ints
    traffic: Ints
    states: Ints
    actions: Floats
    sums: Floats
    surcharges: Floats
    stride: float


class Found(NamedTuple):
    """What a lap can note down. An array with no rows is passed over.

    Attributes:
        stakes: By step and age.
        firsts: By step and vertex: the steps of age before it or a later one is best.
        gains: By state, vertex and age: what holding it saves over idling, summed over steps.
    """

    stakes: Floats
    firsts: Ints
    gains: Floats


class Values:
    """One site's values, slot by slot. No rule costs less than `lower`.

    Args:
        effects: Shape (traffic, vertices, 3): the money, success and fail of each row's hull.
        loss: In money.
        ages: How many are listed.
        start: A guess at z for the youngest ages.
    """

    def __init__(
        self,
        timetable: Timetable,
        effects: Floats,
        loss: Loss,
        ages: int,
        start: Floats | None = None,
    ) -> None:
        self.timetable, self.effects, self.loss, self.ages = timetable, effects, loss, ages
        sums = np.append(0, np.minimum(loss(np.arange(1, ages + 1)), LARGEST_LOSS).cumsum())
        extra = surcharges(timetable.lengths, timetable.traffic, effects, loss, ages)
        self._grid = Grid(*timetable, effects, sums, extra, 1.0)
        self._values, self.lower, self.laps = np.zeros(ages), 0.0, 0
        if start is not None:
            self._values[: len(start)] = start[:ages]

    @property
    def cells(self) -> int:
        """The work of a lap."""
        return self.timetable.period * (self.ages + 100)

    @property
    def rounding(self) -> float:
        """How far rounding may keep `lower` under the least cost."""
        return float(4 * _ROUNDING * (abs(self._values).max() + self._grid.sums[-1]))

    def settle(self, tolerance: float, work: float = np.inf) -> Self:
        """Close the bracket to that relative width, unless it takes more cells than `work`."""
        laps = int(np.clip(work / self.cells, 2, _MOST_LAPS))
        lower, _, laps = settle(self._grid, self._values, tolerance, laps)
        self.lower, self.laps = max(self.lower, lower), self.laps + laps
        return self

    def tightened(self, tolerance: float, work: float) -> "Values":
        """Settle, and list twice as many ages for as long as that raises the bound."""
        best = self.settle(tolerance, work)
        while 8 * best.cells < work and not best._lists_enough():
            wider = Values(self.timetable, self.effects, self.loss, 2 * best.ages, best._values)
            if not wider.settle(tolerance, work).lower > best.lower * (1 + 2 * tolerance):
                break
            best = wider
        return best

    def best_rule(self) -> Ints:
        """`firsts` with a state for each slot. What is not best by the last listed age is never."""
        firsts = np.zeros((self.timetable.period, self.effects.shape[1]), np.int64)
        self._lap(firsts=firsts)
        return np.where(firsts < self.ages, firsts + 1, NEVER)

    def stakes(self) -> Floats:
        """Shape (slots, listed ages)."""
        stakes = np.empty((self.timetable.period, self.ages))
        self._lap(stakes=stakes)
        return stakes

    def _lists_enough(self) -> bool:
        """Whether the last listed age stands for all older ones exactly."""
        if len(self.loss.step) == 1:
            return bool(self.ages >= self.loss.starts[-1])
        taken = (self.best_rule() < NEVER).sum(axis=1) - 1
        rows = np.repeat(self.timetable.traffic, self.timetable.lengths)
        everybody = (self.effects[rows, taken, SUCCESS] == self.effects[rows, -1, SUCCESS]).all()
        return bool(everybody and self.ages >= self.loss.starts[-1])

    def _lap(self, **wanted: Floats | Ints) -> None:
        nothing = Found(np.empty((0, 0)), np.empty((0, 0), np.int64), np.empty((0, 0, 0)))
        lap_back(self._grid, self._values.copy(), nothing._replace(**wanted))  # type: ignore[arg-type]


@compiled
def surcharges(lengths: Ints, traffic: Ints, actions: Floats, loss: Loss, age: int) -> Floats:
    """After each slot, what one age more than that adds to the loss if everybody is recruited."""
    added, success, fail = np.zeros(lengths.sum()), np.empty(len(lengths)), np.empty(len(lengths))
    if age >= loss.starts[-1] and len(loss.step) > 1:
        for span in range(len(lengths)):
            everybody = actions[traffic[span], -1]
            success[span], fail[span] = everybody[SUCCESS], everybody[FAIL]
        terms = loss_to_come(lengths, success, fail, loss)
        for term in range(1, terms.shape[1]):
            rise = basis_at(loss, term, age + 1.0) - basis_at(loss, term, float(age))
            for slot in range(len(terms) if rise < LARGEST_LOSS else 0):
                added[slot - 1] += min(terms[slot, term] * rise, LARGEST_LOSS)
    return added


@compiled
def settle(grid: Grid, values: Floats, tolerance: float, laps: int) -> tuple[float, float, int]:
    """Bring `values`, which are z at the timetable's start, nearer to their fixed point.

    Returns the bracket on the cost of a slot, once it is within the tolerance or the laps are up,
    and the laps that it took.
    """
    size, sums, slots = len(values), grid.sums, grid.lengths.sum() * grid.stride
    nothing = Found(np.empty((0, 0)), np.empty((0, 0), np.int64), np.empty((0, 0, 0)))
    (residuals, images), image = room_to_mix(size, laps), np.empty(size)
    lower, upper, count, least = -np.inf, np.inf, variable(0), np.inf
    for lap in range(laps):
        image[0] = values[0]
        for index in range(
            1, size
        ):  # mixing may leave a w that falls, which bands do not allow for
            risen = values[index - 1] + (sums[index] - sums[index - 1])
            image[index] = values[index] = max(values[index], risen)
        lap_back(grid, image, nothing)
        low, high, mean = np.inf, -np.inf, 0.0
        for index in range(size):
            added = (image[index] - values[index]) / slots
            low, high, mean = min(low, added), max(high, added), mean + added * slots / size
        rounding = _ROUNDING * (max(abs(image[-1]), abs(values[-1])) + abs(values[0]) + sums[-1])
        lower, upper = max(lower, low - rounding), min(upper, high + rounding)
        if not high - low > tolerance * high + rounding or lap == laps - 1:
            break
        miss = 0.0
        for index in range(size):
            image[index] -= mean
            miss += (image[index] - values[index]) ** 2
        if miss > 4 * least:  # the best actions have changed, and the earlier laps mislead
            count, least = variable(0), miss
        count, least = mix(residuals, images, count, values, image), min(least, miss)
    return lower, upper, lap + 1


@compiled
def lap_back(grid: Grid, values: Floats, found: Found) -> None:
    """Take `values` once round the timetable, backward."""
    lengths, traffic, states, actions, sums, surcharges, _ = grid
    step, size, width = lengths.sum(), len(values), actions.shape[1]
    # A cycle keeps its place in the line, so age 1 moves up a place with each step back.
    line, start, firsts, room = np.empty(step + size), 0, np.zeros(width, np.int64), np.empty(size)
    for index in range(size):
        line[index] = values[index]
    for span in range(len(lengths) - 1, -1, -1):
        offered = actions[traffic[span]]
        for _ in range(lengths[span]):
            step -= 1
            older = sums[size] - sums[size - 1] + surcharges[step]
            line[start + size] = line[start + size - 1] + older
            after, start = line[start : start + size + 1], start + 1
            for at in range(size if len(found.stakes) else 0):
                found.stakes[step, at] = after[at + 1] - sums[at] - after[0]
            if offered.shape[1] > AGED:
                _step_back(offered, sums, after, room, found.gains, states[span])
            else:
                _slot_back(offered, sums, after, firsts)
            for vertex in range(width if len(found.firsts) else 0):
                found.firsts[step, vertex] = firsts[vertex]
    for index in range(size):
        values[index] = line[start + index]


@inlined
def _slot_back(hull: Floats, sums: Floats, after: Floats, firsts: Ints) -> None:
    """From z after a slot to z before it, one place on. Each band is sought near where it was."""
    fresh, ahead, end = after[0], after[1:], len(after) - 1
    for vertex in range(len(hull) - 1, 0, -1):
        money, success, fail = hull[vertex, MONEY], hull[vertex, SUCCESS], hull[vertex, FAIL]
        more, first = success - hull[vertex - 1, SUCCESS], end
        if more > 0:
            level = fresh + (money - hull[vertex - 1, MONEY]) / more
            first = min(firsts[vertex], end)
            while first < end and ahead[first] - sums[first] <= level:
                first += 1
            while first and ahead[first - 1] - sums[first - 1] > level:
                first -= 1
        band, younger, rest = ahead[first:end], sums[first:], money + success * fresh
        for at in range(len(band)):
            band[at] = fail * band[at] + (success * younger[at] + rest)
        firsts[vertex] = end = first


@inlined
def _step_back(
    held: Floats, sums: Floats, after: Floats, before: Floats, gains: Floats, state: int
) -> None:
    """The same for actions that are held for a while, and so need not come in a hull's order."""
    fresh, aged, ahead, later = after[0], after[1], after[1:], sums[1:]
    for at in range(len(before)):
        before[at] = ahead[at]
    for vertex in range(1, len(held)):
        success, late = held[vertex, SUCCESS], held[vertex, LATE]
        now, then = success * (1 - late), success * late
        rest = held[vertex, MONEY] + success * (fresh + held[vertex, AGED] * (aged - fresh))
        for at in range(len(before)):
            gain = success * before[at] - (now * sums[at] + then * later[at] + rest)
            ahead[at] = min(ahead[at], before[at] - gain)
        for at in range(len(before) if len(gains) else 0):
            gain = success * before[at] - (now * sums[at] + then * later[at] + rest)
            gains[state, vertex, at] += gain
