"""The renewal solver for changing traffic: policy iteration on whole cycles.

Write w(d, s) = h(d, s) - h(1, s), and give each traffic state a gain of its own,
gains = g + h(1, .) - discount * P h(1, .). The optimality equation is then that of steady traffic:

    w(d, s) = min over a of  pay + fail * stake(d, s) - gains(s),    w(1, s) = 0,
    stake(d, s) = beta loss(d) + discount * (P w(d + 1, .))(s),

and g is the mean of the gains under the stationary traffic. Where traffic hardly ever changes,
h(1, .) is huge and has lost its digits, but the gains and w are still of the size of the costs.

`Backward` gives the best policy for trial gains, and its w(1) = cycle cost - N @ gains, where
N[s, t] counts the slots in state t of a cycle that starts in s. That policy's own gains make w(1)
zero, and are the next trial. This is Newton's method, and with one state it is Dinkelbach's.

N is singular if the policy locks into one of several phases of a periodic road. A trace of
(I - 0.9999 P)^-1 is added to it. Phases that cost the same then keep their relative values, and a
dearer phase looks so bad that the next policy leaves it.

Most thresholds on a long horizon are never reached. So the gains are first found with everybody
recruited from a young age on, and that age is then raised in stages.

For the certificate, take any gains, and round every step of the recursion down. If w(1) is then at
least 0 in every state, no policy costs less than the gains' stationary mean. If it is at most 0
with every step rounded up, the greedy policy costs no more. So the solver's gains are moved a
little each way until the test is passed.

A policy here is `firsts`: by state, the age from which each vertex of the hull, or a later one, is
taken.

>>> from hdmap_gym import scenario
>>> from hdmap_gym.kinds.site.solvers.hull import hulls
>>> problem = scenario("drift")
>>> firsts, figures, gains = solve_markov(Road(problem), hulls(problem), 1.0, 2)
>>> firsts[:, 1].tolist()  # it starts to recruit earlier where vehicles are scarce
[9, 5]
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from hdmap_gym.base.arrays import Floats, Ints, rows_in_force
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.jit import compiled, inlined, stretches
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.kinds.site.loss import OUTGROWS_UPDATES
from hdmap_gym.kinds.site.model import Effects, weigh_money
from hdmap_gym.kinds.site.solvers import renewal
from hdmap_gym.kinds.site.solvers.certificate import rounding_slack
from hdmap_gym.kinds.site.solvers.chain import NEGLIGIBLE, Chain, cycles_of
from hdmap_gym.kinds.site.solvers.hull import (
    FAIL,
    MONEY,
    PAY,
    SAME,
    SLOPE,
    SUCCESS,
    Hull,
    best_vertex,
    edge_age,
    padded,
)
from hdmap_gym.kinds.site.solvers.moments import NEVER
from hdmap_gym.kinds.site.solvers.renewal import TIE, flat_age
from hdmap_gym.kinds.site.solvers.road import Moves, Road, Schedule, Tail, times_vector

WIDEST = 1e-7  # the relative distance from the cost beyond which a bound backs no answer

_STAGES = (4_096, 32_768, 262_144)
_TRACE = 1e-12
_USUAL_POLICIES = 15  # in one stage
_MOST_RETURNS = 20  # to one policy
_SPENT = 1e-20  # Newton's method needs N only roughly


def solve_markov(
    road: Road, hulls: list[Hull], discount: float, types: int
) -> tuple[Ints, Floats, Floats]:
    """The optimal `firsts` by state, its figures as `solve_steady` gives them, and the gains."""
    backward = Backward(road, hulls, discount)
    slack = rounding_slack(types + int(np.diff(road.moves[0]).max()))
    figures = np.full(6, np.nan)
    if backward.last_tail.endless.any():
        raise InputError(f"loss: {OUTGROWS_UPDATES}; lower the rate")
    if _never_pays(backward):
        firsts = np.full(backward.hulls.shape[:2], NEVER)
        firsts[:, 0], cost = 1, road.idle_cost
        figures[:] = cost, cost * (1 - 2 * TIE - slack), cost * (1 + slack), math.inf, 0.0, 1
        return firsts, figures, np.full(road.states, cost)

    newton = _Newton(backward, slack)
    ages = [age for age in _STAGES if road.last_run <= age <= backward.horizon / 2]
    stages = [newton.converge(age) for age in [*ages, backward.horizon]]
    _, gains, firsts, error = stages[-1]
    chain = Chain(road, backward.schedule(firsts))
    cost, figures[renewal.MEAN_AGE], figures[renewal.MEAN_PAYMENT] = chain.long_run()
    figures[renewal.PASSES] = newton.passes
    if discount < 1:
        sound = error <= WIDEST and _within_the_limit(backward, chain, firsts, cost)
    else:
        bounds = _bounds(backward, stages, cost, slack, newton.noise)
        figures[[renewal.LOWER, renewal.UPPER]] = bounds
        sound = bounds[1] - bounds[0] <= max(4 * WIDEST * cost, NEGLIGIBLE) < math.inf
    if sound:
        figures[renewal.COST] = cost
    elif (backward.final or error > WIDEST) and math.isfinite(cost):
        raise InputError(
            f"problem: rounding keeps its optimum from being certified to {WIDEST:g}; its costs or "
            "chances span too many orders of magnitude"
        )
    return firsts, figures, gains


# The recursion, from old ages back to age 1.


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
            values[state] = _rounded_backup(hull, vertex, gains[state], stake, slack)


@inlined
def _rounded_backup(hull: Floats, vertex: int, cost: float, stake: float, slack: float) -> float:
    """pay + fail * stake - cost, pushed past its rounding error in the direction of `slack`."""
    pay, risk = hull[vertex, PAY], hull[vertex, FAIL] * stake
    # The last term covers the vertices that the hull merged as equal.
    return float(pay - cost + risk + slack * (cost + abs(risk) + pay * (1 + SAME * 2.0**52)))


def _never_pays(backward: Backward) -> bool:
    """Whether no update is worth its price, even to a map that is infinitely old.

    It saves this slot's loss, and then what a fresh map's loss falls short of the limit.
    """
    road, discount = backward.road, backward.discount
    if math.isinf(road.idle_cost):
        return False
    saved = (road.idle_cost - road.staleness(road.last_run)) * discount ** np.arange(
        1.0, road.last_run + 1
    )
    if road.loss.rate:  # the shortfall is geometric from there on
        first = road.beta * road.loss.weights[-1, -1] * math.exp(road.loss.rate * road.last_run)
        leak = (1 - discount) - discount * math.expm1(road.loss.rate)
        saved[-1] = first * discount**road.last_run / leak
    return bool(road.idle_cost + saved.sum() <= backward.hulls[:, 1, SLOPE].min() * (1 + TIE))


# Newton's method on the gains.


class _Found(NamedTuple):
    age: int  # where the recursion started
    gains: Floats
    firsts: Ints
    error: float  # the largest w(1), relative to its cycle's cost


class _Newton:
    """The iteration, which keeps its gains from one stage to the next."""

    def __init__(self, backward: Backward, slack: float) -> None:
        self._backward, self._slack, self._road = backward, slack, backward.road
        states = self._road.states
        self._gains, self._length, self._visits = np.zeros(states), np.ones(states), np.eye(states)
        self._trace = _TRACE * np.linalg.inv(np.eye(states) - 0.9999 * self._road.transition)
        self.passes = 0

    @property
    def noise(self) -> float:
        """The most that rounding can add to the error."""
        return self._slack * (4 + min(float(self._length.max()), self._backward.horizon))

    def converge(self, age: int) -> _Found:
        """The trial of least error. It need not be the last, since ties magnify rounding."""
        met: Counter[bytes] = Counter()
        best, previous = None, None
        while True:
            self.passes += 1
            firsts, residual = self._improve(age)
            found = _Found(age, self._gains, firsts, self._error(residual))
            was_close = best is not None and best.error <= self.noise + 4 * TIE
            best = found if best is None or found.error <= best.error else best
            policy = firsts.tobytes()
            met[policy] += 1
            spent = met[policy] > _MOST_RETURNS or self.passes >= renewal.MAX_PASSES
            if was_close or spent or found.error <= self.noise / 16 or math.isnan(found.error):
                self._gains = best.gains
                return best
            if policy != previous:
                self._count_visits(firsts)
            step = lu_solve(self._factors, residual / self._length, check_finite=False)
            # Among phases that cost the same, whole steps can circle for ever. Half steps settle.
            circling = policy != previous and (met[policy] > 1 or len(met) > _USUAL_POLICIES)
            self._gains, previous = self._gains + (step / 2 if circling else step), policy

    def _error(self, residual: Floats) -> float:
        if not np.isfinite(residual).all():
            return math.nan
        sizes = np.abs(self._gains)
        cycle_costs = self._visits @ (sizes + 1e-3 * self._road.stationary @ sizes)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            return float(np.abs(residual / cycle_costs)[residual != 0].max(initial=0.0))

    def _count_visits(self, firsts: Ints) -> None:
        schedule, discount = self._backward.schedule(firsts), self._backward.discount
        tail = Tail(self._road, schedule.effects(-1), discount)
        self._visits = cycles_of(self._road, schedule, tail, discount, _SPENT).visits
        self._length = self._visits.sum(axis=1)
        system = self._visits / self._length[:, None] + self._trace
        self._factors = lu_factor(system, check_finite=False)

    def _improve(self, age: int) -> tuple[Ints, Floats]:
        backward, road = self._backward, self._road
        if age < backward.horizon:
            return backward.sweep(self._gains, age, backward.hold_last(self._gains, age))
        if backward.discount == 1 and road.stationary @ self._gains > road.idle_cost:
            # Against a dearer trial, idling for ever would seem to gain without end.
            self._gains = np.full(road.states, road.idle_cost)
        return backward.sweep(self._gains, age, backward.hold_best(self._gains, age))


# The certificate.


def _bounds(
    backward: Backward, stages: list[_Found], cost: float, slack: float, noise: float
) -> tuple[float, float]:
    """Bounds that hold the cost, from the earliest stage that had already found it."""
    if cost < NEGLIGIBLE:  # its digits may have been lost to underflow
        return 0.0, NEGLIGIBLE
    for age, gains, _, error in stages:
        margin = min(4 * (noise + error), WIDEST)
        if age < backward.horizon and abs(backward.road.stationary @ gains / cost - 1) > margin:
            continue
        lower, upper = (
            certified_bound(backward, gains, age, side * slack, margin) for side in (-1, 1)
        )
        if math.isfinite(lower + upper) and (
            age == backward.horizon or upper - lower < 1e-9 * cost
        ):
            return min(lower, cost), max(upper, cost)
    return math.nan, math.nan


def certified_bound(
    backward: Backward, gains: Floats, age: int, slack: float, margin: float
) -> float:
    """A bound from above for a positive slack, and else from below; NaN if none is found.

    `margin` is the relative distance to try first, and `age` where the recursion starts. From
    there on, the upper bound holds some vertices for ever. The lower bound lets the loss rise no
    further, which can only lower the optimum.
    """
    stationary, gains = backward.road.stationary, np.maximum(gains, 0.0)
    shift = math.copysign(0.5, slack) * (gains + stationary @ gains)
    while margin <= WIDEST:
        trial = gains + margin * shift
        held = backward.hold_best(trial, age) if slack > 0 else _least_from(backward, trial, age)
        if held is not None and (slack * backward.sweep(trial, age, held, slack)[1] <= 0).all():
            return float(stationary @ trial * (1 + slack * len(gains)))
        margin = WIDEST if margin < WIDEST < 8 * margin else 8 * margin
    return math.nan


def _least_from(backward: Backward, gains: Floats, age: int) -> Holding | None:
    """Values at that age which no policy undercuts."""
    held = backward.hold_last(gains, age)
    if held.greedy or (backward.passed and age == backward.horizon):
        return held  # the stakes only rise, so the last vertices stay best
    held = backward.hold_best(gains, age, frozen=True)
    return held if held.greedy else None


def _within_the_limit(backward: Backward, chain: Chain, firsts: Ints, cost: float) -> bool:
    """Whether no threshold past the limit on ages could change a discounted policy's cost."""
    road = backward.road
    if not math.isfinite(cost):
        return False
    if backward.final or (firsts[np.arange(road.states), backward.last] < NEVER).all():
        return True
    older = chain.occupancy(MAX_AGE).older.sum(axis=1)
    return bool(older[0] + road.beta * road.loss.weights[-1] @ older / cost <= 1e-15)
