"""Good thresholds for a rule that cannot change at every slot.

No Bellman equation gives the best such rule. The `draft` starts from the best rule of all, which
`values` finds: in each state, a vertex is taken from the age at which it gains on average over that
state's slots. Steps of many slots do for this, since no figure is taken from them. Where that is
not near enough, `descend` moves thresholds while the exact cost falls. `plainest` then takes out
whatever the figures do not depend on.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.jit import compiled, inlined, variable
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.kinds.clock.solvers.values import (
    AGED,
    LARGEST_LOSS,
    LATE,
    Found,
    Grid,
    lap_back,
    settle,
    surcharges,
)
from hdmap_gym.kinds.site.loss import Loss
from hdmap_gym.kinds.site.solvers.hull import FAIL, MONEY, SUCCESS
from hdmap_gym.kinds.site.solvers.moments import NEVER, loss_at

_DRAFT_TOLERANCE, _DRAFT_LAPS = 1e-3, 100
_SCANNED = 41  # waits, of which the middle one is the given
_UNFELT = 1e-5  # a relative rise in a figure that is worth a plainer rule
_SELDOM, _PRACTICALLY_NEVER = 1e-3, 1e-8  # shares of time
_ALIKE = 0.1  # thresholds that differ by more than this part will not do as one


@compiled
def draft(
    lengths: Ints,
    traffic: Ints,
    state_of_hour: Ints,
    effects: Floats,
    loss: Loss,
    prices: tuple[float, float, int],
    steps: int,
    stride: float,
    ages: int,
    cost: float,
    firsts: Ints,
) -> tuple[float, Floats]:
    """Fill in `firsts`, with `NEVER` past the `ages` that are listed.

    `lengths` and `traffic` are the true timetable's, and `effects` is by hour. An hour is so many
    `steps` of `stride` slots. `prices` are the worth, the urgency and its age. Returns about the
    least cost of any rule, of which `cost` is a guess, and z by step of age.
    """
    (worth, urgency, overdue_after), hours = prices, len(effects)
    size = int(np.ceil(ages / stride)) + 1
    sums, values = np.zeros(size + 1), np.zeros(size)
    age, total, here = 0, 0.0, 0.0
    for index in range(1, size + 1):
        while age < index * stride:
            age += 1
            here = min(worth * loss_at(loss, age), LARGEST_LOSS) if worth else 0.0
            here += urgency if age >= overdue_after else 0.0
            total += here
        sums[index] = total - (age - index * stride) * here
        values[index - 1] = cost * stride * (index - 1)
    by_slot = surcharges(lengths, traffic, effects, loss, int((size - 1) * stride) + 1)
    by_step = np.empty(hours * steps)
    for step in range(len(by_step)):
        by_step[step] = worth * stride * by_slot[int((step + 1) * stride - 1)]
    timetable = np.full(hours, steps), np.arange(hours), state_of_hour
    grid = Grid(*timetable, _held_for(effects, stride), sums, by_step, stride)
    lower, upper, _ = settle(grid, values, _DRAFT_TOLERANCE, variable(_DRAFT_LAPS))

    gains = np.zeros((len(firsts), effects.shape[1], size))
    lap_back(grid, values, Found(np.empty((0, 0)), np.empty((0, 0), np.int64), gains))
    for state in range(len(firsts)):
        for vertex in range(effects.shape[1]):
            firsts[state, vertex] = _threshold(gains[state], vertex, stride) if vertex else 1
    return (lower + upper) / 2, values


@inlined
def _threshold(gains: Floats, vertex: int, stride: float) -> int:
    """The age from which this vertex, or a later one, gains more than those before it."""
    before = 0.0
    for at in range(gains.shape[1]):
        early, late = 0.0, -np.inf
        for other in range(1, len(gains)):
            if other < vertex:
                early = max(early, gains[other, at])
            else:
                late = max(late, gains[other, at])
        if late > early:
            # Where two steps of age are equally good to start at, the best is midway between.
            tie = at - (late - early) / (late - early - before) if at else -0.5
            return int(1.5 + (tie + 0.5) * stride)
        before = late - early
    return NEVER


@compiled
def _held_for(effects: Floats, stride: float) -> Floats:
    """What each action does if it is held for so many slots, or until the update."""
    actions = np.zeros((len(effects), effects.shape[1], 5))
    for hour in range(len(effects)):
        for vertex in range(effects.shape[1]):
            effect, held = effects[hour, vertex], actions[hour, vertex]
            held[SUCCESS] = -np.expm1(stride * np.log1p(-min(effect[SUCCESS], 1.0)))
            held[FAIL], slots, failures = 1 - held[SUCCESS], stride, (stride - 1) / 2
            if held[SUCCESS] > 1e-6:
                slots = held[SUCCESS] / effect[SUCCESS]
                failures = effect[FAIL] / effect[SUCCESS] - stride * held[FAIL] / held[SUCCESS]
            held[MONEY] = slots * effect[MONEY]
            if stride > 1:
                held[LATE], held[AGED] = failures / stride, (stride - 1 - failures) / stride
    return actions


def descend(
    cost: Callable[[Ints], float], firsts: Ints, trials: int, tolerance: float
) -> tuple[float, Ints]:
    """The least cost found in so many trials, and its thresholds.

    A move shifts one vertex, at first in all states and then in each. It goes on while it gains,
    and then turns back with half the length, until the cost no longer tells the difference. A
    wait that is the same in all hours may be in step with the day, so far ones are tried first.
    """
    states, vertices = firsts.shape
    if states == 1 and trials > 2 * _SCANNED and (wait := firsts[0, 1]) < NEVER:
        shifts = np.unique(np.round(wait * (np.geomspace(1 / 3, 3, _SCANNED) - 1)).astype(int))
        firsts = min((_shifted(firsts, slice(None), 1, shift) for shift in shifts), key=cost)
        trials -= len(shifts)
    least = cost(firsts)
    stages = [([slice(None)], 4), ([slice(state, state + 1) for state in range(states)], 32)]
    for groups, fraction in stages[: 1 + (states > 1)]:
        moves = deque(
            (group, vertex, max(int(ages.min()) // fraction, 1))
            for vertex in range(1, vertices)
            for group in groups
            if (ages := firsts[group, vertex]).min() < NEVER
        )
        while moves and trials > 0:
            group, vertex, length = moves.popleft()
            felt, before = False, least
            for shift in (length, -length):
                found, trials = cost(trial := _shifted(firsts, group, vertex, shift)), trials - 1
                felt |= abs(found - least) > tolerance * least
                if found < least * (1 - tolerance):
                    least, firsts = found, trial
                    moves.append((group, vertex, shift))
                    break
            if felt and least == before and abs(length) > 1:
                moves.append((group, vertex, int(length / 2)))
    return least, firsts


def _shifted(firsts: Ints, group: slice, vertex: int, shift: int) -> Ints:
    """The vertex so much later in those states. It pushes its neighbours along."""
    moved = firsts.copy()
    ages = moved[group]
    new = np.where(ages[:, vertex] < NEVER, (ages[:, vertex] + shift).clip(1, MAX_AGE), NEVER)
    ages[:, :vertex] = np.minimum(ages[:, :vertex], new[:, None])
    ages[:, vertex + 1 :] = np.maximum(ages[:, vertex + 1 :], new[:, None])
    ages[:, vertex] = new
    return moved


def plainest(
    measure: Callable[[Ints], tuple[Floats, Floats]], firsts: Ints, possible: Ints
) -> tuple[Ints, Floats]:
    """Plainer thresholds, at which no figure is noticeably higher; and their figures.

    `measure` gives the figures, and the share of time by state and vertex. `possible` is `NEVER`
    where a state lacks a vertex, and else 1. From the last vertex down, it is left out; or else
    taken from one age in all states; or else left out of the states that never get to it.
    """
    figures, shares = measure(firsts)
    most = figures * (1 + _UNFELT) + [0, 0, 0, _PRACTICALLY_NEVER]
    for vertex in range(firsts.shape[1] - 1, 0, -1):
        ages, reached = firsts[:, vertex], shares[:, vertex:].sum(axis=1)
        if ages.min() == NEVER:
            continue
        usual = round(np.average(ages[ages < NEVER], weights=reached[ages < NEVER] + 1e-300))
        seldom, trials = reached.sum() < _SELDOM, []
        if seldom and vertex > 1:
            trials.append(np.full(len(ages), NEVER))
        if seldom or np.ptp(ages[ages < NEVER]) < _ALIKE * usual:
            trials.append(np.maximum(usual, possible[:, vertex]))
        if vertex > 1:  # the first stays, in case the map ever is that old
            trials.append(np.where(reached < _PRACTICALLY_NEVER, NEVER, ages))
        for new in trials:
            trial = firsts.copy()
            trial[:, vertex] = new
            trial = np.maximum.accumulate(trial, axis=1)
            if (trial == firsts).all():
                break
            found, found_shares = measure(trial)
            if (found <= most).all():
                firsts, figures, shares = trial, found, found_shares
                break
    return firsts, figures
