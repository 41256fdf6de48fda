"""The renewal solver for changing traffic.

The argument of `renewal` holds with vectors over the traffic state. With v = h(1, .),

    h(d, s) = min over a of  pay + fail * stake(d, s) + gamma (P v)(s) - g,
    stake(d, s) = beta d^2 + gamma (P (h(d + 1, .) - v))(s).

One backward pass gives the best cycle for a trial (g, v). That policy's own (g, v) solve the linear
system v = cycle cost - g * cycle length + following @ v, and are the next trial.
"""

from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.core.markov import closed_classes
from hdmap_gym.core.model import Effects
from hdmap_gym.solvers import renewal
from hdmap_gym.solvers.chains.chain import Chain
from hdmap_gym.solvers.chains.cycles import Edges, Road, Schedule, Tail, cycles_of, expect, powers
from hdmap_gym.solvers.hull import FAIL, MONEY, SLOPE, SUCCESS, Hull, best_vertex, padded
from hdmap_gym.solvers.jit import compiled, square_slot_cost
from hdmap_gym.solvers.renewal import NEVER, TIE, rounded_backup

_MIXING = 1e-12


class Trial(NamedTuple):
    cost: float
    start_values: Floats


def solve_markov(
    road: Road, hulls: list[Hull], discount: float, types: int
) -> tuple[Ints, Floats, Floats]:
    """The optimal `firsts` by state, its figures as `solve_steady` gives them, and h(1, .)."""
    solver = _Solver(road, hulls, discount)
    trial = Trial(0.0, np.zeros(road.states))
    seen: set[bytes] = set()
    figures = np.full(6, np.nan)
    for passes in range(1, renewal.MAX_PASSES + 1):
        figures[renewal.PASSES] = passes
        firsts = solver.improve(trial)
        schedule = solver.schedule(firsts)
        if firsts.tobytes() in seen:  # rounding may alternate between equally good policies
            break
        seen.add(firsts.tobytes())
        trial = solver.evaluate(schedule)
    else:
        return firsts, figures, trial.start_values

    chain = Chain(road, schedule)
    cost, figures[renewal.MEAN_AGE], figures[renewal.MEAN_PAYMENT] = chain.long_run()
    if discount < 1:
        sound = solver.horizon < MAX_AGE or chain.occupancy(MAX_AGE).older[2].sum() < 1e-15
    else:
        slack = renewal.rounding_slack(types + int(np.bincount(road.edges[0]).max()))
        lower, upper = (solver.bound(trial, side * slack) for side in (-1, 1))
        figures[renewal.LOWER], figures[renewal.UPPER] = (
            np.minimum(lower, cost),
            np.maximum(upper, cost),
        )
        sound = np.isfinite(lower + upper)
    if sound:
        figures[renewal.COST] = cost
    return firsts, figures, trial.start_values


class _Solver:
    def __init__(self, road: Road, hulls: list[Hull], discount: float) -> None:
        self.road, self.discount = road, discount
        self.states = np.arange(road.states)
        self.hulls, self.last = padded(hulls)
        self.horizon = max(renewal.horizon_of(hull.vertices, road.beta) for hull in hulls)
        self.last_tail = Tail(road, self._effects(self.last), discount)

    def improve(self, trial: Trial) -> Ints:
        vertices, values, _ = self._best_tail(trial)
        return self._sweep(trial, vertices, values, 0.0)[0]

    def schedule(self, firsts: Ints) -> Schedule:
        starts = np.unique(firsts[firsts < NEVER])
        vertices = [np.searchsorted(row, starts, side="right") - 1 for row in firsts]
        return Schedule(starts, *self._effects(np.transpose(vertices)))

    def evaluate(self, schedule: Schedule) -> Trial:
        tail = Tail.of(self.road, schedule, self.discount)
        cost, length, following = cycles_of(self.road, schedule, tail, self.discount)
        if len(closed_classes(following > _MIXING)) > 1:
            # The policy locks into one of several phases. A trace of mixing makes them comparable.
            following = (1 - _MIXING) * following + _MIXING * following.mean(axis=1, keepdims=True)
        system = np.eye(self.road.states) - following
        system[:, 0] = length  # v[0] is 0, and g takes its place among the unknowns
        values = np.linalg.solve(system, cost)
        return Trial(float(values[0]), np.concatenate([[0.0], values[1:]]))

    def bound(self, trial: Trial, slack: float) -> float:
        """A certified bound on the optimum, by the argument of `renewal._bound`; else NaN."""
        cost, start_values = trial
        size = cost + np.abs(start_values).max()
        margin, widest = 16 * abs(slack) * size, max(1e-9 * cost, 1e-12 * size * self.horizon**0.5)
        while margin <= widest:
            shifted = Trial(cost + np.sign(slack) * margin, start_values)
            if shifted.cost <= 0 and slack < 0:
                return 0.0
            vertices, values, settled = self._best_tail(shifted)
            values += (
                4 * slack * (np.abs(values) + self.last_tail.total(np.full_like(values, size)))
            )
            if slack < 0 and not settled:
                if self.road.beta * self.horizon**2 < cost:
                    break
                values[:] = start_values.min() - shifted.cost
            residual = self._sweep(shifted, vertices, values, slack)[1] - start_values
            if (slack * residual <= 0).all():
                return float(shifted.cost)
            margin *= 4
        return np.nan

    def _effects(self, vertices: Ints) -> Effects:
        columns = (self.hulls[self.states, vertices, part] for part in (MONEY, SUCCESS, FAIL))
        return Effects(*(np.ascontiguousarray(column) for column in columns))

    def _best_tail(self, trial: Trial) -> tuple[Ints, Floats, bool]:
        """The vertices to hold from the horizon on, h there, and whether they are all the last."""
        transition = self.road.transition
        renewed = transition @ trial.start_values
        vertices, tail = self.last, self.last_tail
        terms = tail.values(trial.cost, renewed)
        for _ in range(20 if self.horizon == MAX_AGE else 0):
            ahead = transition @ (powers(self.horizon + 1) @ terms) - renewed
            stakes = self.road.beta * self.horizon**2 + self.discount * ahead
            greedy = (self.hulls[:, 1:, SLOPE] < stakes[:, None]).sum(axis=1)
            if (greedy == vertices).all() or not greedy.any():
                break
            vertices, tail = greedy, Tail(self.road, self._effects(greedy), self.discount)
            terms = tail.values(trial.cost, renewed)
        steepest = self.hulls[self.states, self.last, SLOPE]
        values = powers(self.horizon) @ terms
        stakes = self.road.beta * self.horizon**2 + transition @ values - renewed
        settled = self.horizon < MAX_AGE or (tail is self.last_tail and (stakes > steepest).all())
        return vertices.copy(), values, bool(settled)

    def _sweep(
        self, trial: Trial, vertices: Ints, values: Floats, slack: float
    ) -> tuple[Ints, Floats]:
        road = self.road
        return _sweep(
            self.hulls,
            road.edges,
            road.beta,
            self.discount,
            self.horizon,
            *trial,
            vertices,
            values,
            slack,
        )


@compiled
def _sweep(
    hulls: Floats,
    edges: Edges,
    beta: float,
    discount: float,
    horizon: int,
    cost: float,
    start_values: Floats,
    vertices: Ints,
    values: Floats,
    slack: float,
) -> tuple[Ints, Floats]:
    """From h(horizon) back to h(1), with the greedy `firsts`. A slack makes it a certificate."""
    states = len(values)
    firsts = np.full(hulls.shape[:2], NEVER)
    for state in range(states):
        firsts[state, : vertices[state] + 1] = 1
    renewed, ahead = np.empty(states), np.empty(states)
    expect(edges, start_values, renewed)
    rounding = 4 * slack * np.abs(start_values).max()
    for age in range(horizon - 1, 0, -1):
        expect(edges, values, ahead)
        for state in range(states):
            hull, vertex = hulls[state], vertices[state]
            stake = square_slot_cost(
                beta, discount * (ahead[state] - renewed[state]), 1.0, float(age)
            )
            if slack != 0:
                vertex = best_vertex(hull, vertex, stake)
            else:
                while vertex > 0 and stake <= hull[vertex, SLOPE] * (1 + TIE):
                    firsts[state, vertex] = age + 1
                    vertex -= 1
            vertices[state] = vertex
            value = rounded_backup(hull, vertex, cost, stake, slack)
            values[state] = value + discount * renewed[state] + rounding
    return firsts, values
