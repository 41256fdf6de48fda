"""The best actions for a trial, from old ages back to age 1.

Write w(d, s) = h(d, s) - h(1, s), and give each traffic state a gain of its own,
gains = g + h(1, .) - discount * P h(1, .). The optimality equation is then that of steady traffic:

    w(d, s) = min over a of  pay + fail * stake(d, s) - gains(s),    w(1, s) = 0,
    stake(d, s) = beta loss(d) + discount * (P w(d + 1, .))(s),

and g is the mean of the gains under the stationary traffic. Where traffic hardly ever changes,
h(1, .) is huge and has lost its digits, but the gains and w are still of the size of the costs.

A policy here is `firsts`: by state, the age from which each vertex of the hull, or a later one, is
taken.
"""

from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, rows_in_force
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.core.model import Effects, weigh_money
from hdmap_gym.solvers.chains.road import Moves, Road, times_vector
from hdmap_gym.solvers.chains.schedule import Schedule
from hdmap_gym.solvers.chains.tail import Tail
from hdmap_gym.solvers.hull import Hull, best_vertex, edge_age, padded
from hdmap_gym.solvers.jit import compiled
from hdmap_gym.solvers.moments import NEVER
from hdmap_gym.solvers.renewal import TIE, flat_age, rounded_backup
from hdmap_gym.solvers.stretches import stretches
from hdmap_gym.solvers.vertices import FAIL, MONEY, SLOPE, SUCCESS


class Holding(NamedTuple):
    """What is done from some age on.

    Attributes:
        vertices: The vertex that is held in each state.
        values: w at that age.
        size: What w would be with every term positive, which bounds its rounding.
        greedy: Whether no other vertex is better at that age.
    """

    vertices: Ints
    values: Floats
    size: Floats
    greedy: bool


class Backward:
    """The recursion on one road.

    Attributes:
        horizon: The age from which one action holds in each state, or the limit on ages.
        passed: Whether the loss alone has passed every edge of the hulls by then.
        final: Whether it has, or else no longer rises.
    """

    def __init__(self, road: Road, hulls: list[Hull], discount: float) -> None:
        self.road, self.discount = road, discount
        self._states = np.arange(road.states)
        self.hulls, self.last = padded(hulls)
        self.last_tail = Tail(road, self._effects(self.last), discount)
        steepest = self.hulls[self._states, self.last, SLOPE].max() * (1 + 2 * TIE)
        edge = edge_age(float(steepest), road.beta, road.loss)
        age = min(edge, flat_age(road.loss))
        self.horizon = int(min(max(age, road.last_run), MAX_AGE))
        self.passed, self.final = edge <= self.horizon, age <= self.horizon

    def schedule(self, firsts: Ints) -> Schedule:
        starts = np.unique(firsts[firsts < NEVER])
        vertices = np.transpose([rows_in_force(row, starts) for row in firsts])
        return Schedule(starts, *self._effects(vertices))

    def hold_last(self, gains: Floats, age: int) -> Holding:
        """The last vertices, from that age on."""
        return self._hold(gains, age, self.last, self.last_tail, False)[0]

    def hold_best(self, gains: Floats, age: int, frozen: bool = False) -> Holding:
        """Vertices that are best at that age if held from it on, found by policy iteration.

        With `frozen`, the loss is taken to rise no further.
        """
        held, better = self._hold(gains, age, self.last, self.last_tail, frozen)
        if self.passed and age == self.horizon:
            return held._replace(greedy=True)
        seen = {held.vertices.tobytes()}
        while better.tobytes() not in seen:
            seen.add(better.tobytes())
            tail = Tail(self.road, self._effects(better), self.discount)
            if tail.endless.any():
                return held
            held, better = self._hold(gains, age, better, tail, frozen)
        # Where the loss is flat each step gains, so that only ties can bring vertices back.
        return (
            held._replace(greedy=True) if frozen or (self.final and age == self.horizon) else held
        )

    def sweep(
        self, gains: Floats, age: int, held: Holding, slack: float = 0.0
    ) -> tuple[Ints, Floats]:
        """The greedy `firsts` and w(1), going back from that age. `slack` rounds w up or down."""
        road, vertices = self.road, held.vertices.copy()
        values = held.values + (4 * slack * held.size if slack else 0.0)
        firsts = np.where(np.arange(self.hulls.shape[1]) <= vertices[:, None], 1, NEVER)
        trial = self.hulls, road.moves, road.staleness(age - 1), self.discount, gains, slack
        for low, high in reversed(stretches(1, age, road.move_count + 8 * road.states)):
            _sweep(*trial, low, high, vertices, values, firsts)
        return firsts, values

    def _effects(self, vertices: Ints) -> Effects:
        columns = (self.hulls[self._states, vertices, part] for part in (MONEY, SUCCESS, FAIL))
        return Effects(*(np.ascontiguousarray(column) for column in columns))

    def _hold(
        self, gains: Floats, age: int, vertices: Ints, tail: Tail, frozen: bool
    ) -> tuple[Holding, Ints]:
        """Holding the vertices from that age on, and the vertices that are then best at it."""
        road, stale = self.road, self.road.beta * self.road.loss(age)
        with np.errstate(over="ignore", invalid="ignore"):
            if frozen:
                money, _, fail = self._effects(vertices)
                values = ahead = tail.total(weigh_money(road.beta, money) + fail * stale - gains)
            else:
                values, ahead = road.loss.basis([age, age + 1]) @ tail.values(gains)
            size = np.abs(values) + 2 * tail.total(np.abs(gains))
            stakes = stale + self.discount * road.transition @ ahead
        better = (self.hulls[:, 1:, SLOPE] * (1 + TIE) < stakes[:, None]).sum(axis=1)
        return Holding(vertices, values, size, bool((better == vertices).all())), better


@compiled
def _sweep(
    hulls: Floats,
    moves: Moves,
    staleness: Floats,
    discount: float,
    gains: Floats,
    slack: float,
    low: int,
    high: int,
    vertices: Ints,
    values: Floats,
    firsts: Ints,
) -> None:
    """Update `vertices`, `values` and `firsts` in place, from age `high` back to age `low`."""
    ahead = np.empty_like(values)
    for age in range(high - 1, low - 1, -1):
        times_vector(moves, values, ahead)
        for state in range(len(values)):
            hull, vertex = hulls[state], vertices[state]
            stake = staleness[age - 1] + discount * ahead[state]
            if slack != 0:
                vertex = best_vertex(hull, vertex, stake)
            else:
                while vertex > 0 and stake <= hull[vertex, SLOPE] * (1 + TIE):
                    firsts[state, vertex] = age + 1
                    vertex -= 1
            vertices[state] = vertex
            values[state] = rounded_backup(hull, vertex, gains[state], stake, slack)
