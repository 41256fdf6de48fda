"""Many sites with steady traffic: the renewal solver, in compiled loops over the sites."""

from typing import Self

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.jit import in_place, inlined, variable
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.kinds.site.loss import Loss, loss_of
from hdmap_gym.kinds.site.sites import (
    AGE,
    LOSS,
    OVERDUE,
    PAYMENT,
    Choices,
    Fleets,
    Masks,
    Sites,
    hulls_of,
    uncompiled,
)
from hdmap_gym.kinds.site.solvers.certificate import lower_bound, policy_means
from hdmap_gym.kinds.site.solvers.hull import FAIL, MONEY, SLOPE, SUCCESS
from hdmap_gym.kinds.site.solvers.moments import NEVER, loss_limit
from hdmap_gym.kinds.site.solvers.renewal import FAR, Room, dinkelbach, room_for

# What `_priced` needs: the plan's loss; the deadline as a loss; the plan's loss with its runs cut
# at that deadline; and a copy of the last one's weights to work in.
_Losses = tuple[Loss, Loss, Loss, Floats]


class SteadySites(Sites):
    tolerance, sample_size, _chunk = 1e-11, 20_000, 8_192

    def __init__(self, fleets: Fleets, loss: Loss, overdue_after: int) -> None:
        super().__init__(fleets, loss, overdue_after)
        self.hulls, self.actions = hulls_of(fleets)

    def best(self, rows: Ints, worth: Floats, urgency: Floats, near: Choices | None) -> Choices:
        found = self.blank(len(rows))

        def work(part: slice) -> None:
            hulls, firsts = self.hulls[:, 0], found.firsts[part, 0]
            prices, trials = _prices(part, worth, urgency, near)
            _solve(hulls, rows[part], self._losses(), prices, trials, firsts, self._room().strides)
            self._measure(rows[part], firsts, found.figures[part])

        self.in_chunks(len(rows), work)
        return found

    def floor(self, rows: Ints, worth: Floats, urgency: Floats, near: Choices) -> Floats:
        floors, types = np.empty(len(rows)), self.fleets.costs.shape[1]

        def work(part: slice) -> None:
            prices, costs = _prices(part, worth, urgency, near)
            hulls, room = self.hulls[:, 0], self._room()
            _certify(hulls, rows[part], self._losses(), prices, types, costs, room)
            floors[part] = np.fmax(costs, 0.0)

        self.in_chunks(len(rows), work)
        return floors

    def measure(self, rows: Ints, firsts: Ints) -> Choices:
        return self._measured(rows, firsts)[0]

    def spending_by_type(self, rows: Ints, firsts: Ints) -> Floats:
        shares, actions = self._measured(rows, firsts)[1], self.actions[rows]
        money = self.fleets.arrivals[rows, 0] * self.fleets.costs[rows]
        paid = (np.einsum("ijk,ijk->i", shares, actions >> bit & 1) for bit in range(len(money.T)))
        return np.array(list(map(np.dot, paid, money.T)))

    def least_overdue(self, rows: Ints, arrivals: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            logs = np.log1p(-arrivals[:, 0] * self.fleets.qualities[rows]).sum(axis=1)
        return np.asarray(np.exp(self.overdue_after * logs))

    def following(self, actions: Masks) -> Self:
        other, logs = super().following(actions), np.zeros(actions.shape)
        other.hulls = np.zeros((*actions.shape, 5))
        for bit, (arrivals, qualities, costs) in enumerate(
            zip(*(one.T for one in self.fleets), strict=True)
        ):
            paid = (actions >> bit & 1) * arrivals.T[..., None]
            other.hulls[..., MONEY] += paid * costs[:, None, None]
            with np.errstate(divide="ignore"):
                logs += np.log1p(-paid * qualities[:, None, None])
        other.hulls[..., SUCCESS], other.hulls[..., FAIL] = -np.expm1(logs), np.exp(logs)
        return other

    def _room(self) -> Room:
        return uncompiled(room_for)(self.hulls.shape[2])

    def _losses(self) -> _Losses:
        cut = self.loss.plus_deadline(self.overdue_after, 0.0)
        return self.loss, loss_of(f"deadline:{self.overdue_after}"), cut, cut.weights.copy()

    def _measured(self, rows: Ints, firsts: Ints) -> tuple[Choices, Floats]:
        """With the figures comes the share of time at each vertex."""
        found, shares = Choices(firsts, np.empty((len(rows), 4))), np.empty(firsts.shape)

        def work(part: slice) -> None:
            given = np.ascontiguousarray(firsts[part, 0])
            shares[part, 0] = self._measure(rows[part], given, found.figures[part])

        self.in_chunks(len(rows), work)
        return found, shares

    def _measure(self, rows: Ints, firsts: Ints, figures: Floats) -> Floats:
        shares = np.zeros(firsts.shape)
        _measure(self.hulls[:, 0], rows, self.loss, self.overdue_after, firsts, figures, shares)
        return shares


def _prices(
    part: slice, worth: Floats, urgency: Floats, near: Choices | None
) -> tuple[tuple[Floats, Floats], Floats]:
    """The multipliers of those places, and what the policies that are near cost at them, or NaN."""
    prices, costs = (worth[part], urgency[part]), np.full(part.stop - part.start, np.nan)
    if near is not None:
        costs = near[part].payment + near[part].harm(*prices)
        costs[np.isinf(costs)] = np.nan
    return prices, costs


@inlined
def _size(hull: Floats) -> int:
    size = len(hull)
    while hull[size - 1, SLOPE] == np.inf:
        size -= 1
    return size


@inlined
def _priced(losses: _Losses, worth: float, urgency: float) -> tuple[float, Loss]:
    """A multiplier and a loss whose product is worth * loss + urgency * deadline.

    Only `in_place` functions may call it: it hands back arrays without counting references.
    """
    plain, deadline, cut, weights = losses
    if urgency == 0:
        return worth, plain
    if worth == 0:
        return urgency, deadline
    for run in range(len(weights)):
        if cut.starts[run] >= deadline.starts[-1]:
            weights[run, 0] = cut.weights[run, 0] + urgency / worth
    return worth, Loss(cut.starts, weights, cut.step, cut.rate)


@in_place
def _solve(
    hulls: Floats,
    rows: Ints,
    losses: _Losses,
    prices: tuple[Floats, Floats],
    trials: Floats,
    firsts: Ints,
    strides: Floats,
) -> None:
    oldest = variable(MAX_AGE)
    for place in range(len(rows)):
        hull, policy = hulls[rows[place], : _size(hulls[rows[place]])], firsts[place]
        scale, loss = _priced(losses, prices[0][place], prices[1][place])
        for vertex in range(len(policy)):
            policy[vertex] = NEVER
        if scale > 0:
            dinkelbach(hull, scale, loss, 1.0, oldest, trials[place], policy[: len(hull)], strides)
        for vertex in range(len(hull)):
            if hull[vertex, SLOPE] == 0:  # what is free is always taken
                policy[vertex] = 1


@in_place
def _measure(
    hulls: Floats,
    rows: Ints,
    loss: Loss,
    overdue_after: int,
    firsts: Ints,
    figures: Floats,
    shares: Floats,
) -> None:
    for place in range(len(rows)):
        hull, found = hulls[rows[place], : _size(hulls[rows[place]])], figures[place]
        policy, spent = firsts[place, : len(hull)], shares[place, : len(hull)]
        last = 0  # the vertex at which a wait ends up
        while last + 1 < len(hull) and policy[last + 1] < NEVER:
            last += 1
        if hull[last, SUCCESS] == 0:
            found[LOSS], found[AGE], found[PAYMENT] = loss_limit(loss), np.inf, hull[last, MONEY]
            found[OVERDUE] = spent[last] = 1.0
            continue
        found[LOSS], found[AGE], found[PAYMENT] = policy_means(hull, loss, policy, spent)
        found[OVERDUE] = _share_over(hull, policy, spent, overdue_after)


@inlined
def _share_over(hull: Floats, firsts: Ints, shares: Floats, age: int) -> float:
    """The share of time at ages over `age`. Within a vertex, the shares fall geometrically."""
    over = 0.0
    for vertex in range(len(hull)):
        first, end = firsts[vertex], firsts[vertex + 1] if vertex + 1 < len(hull) else NEVER
        if first > age:
            over += shares[vertex]
        elif end > age + 1:
            decay, early, late = (
                np.log1p(-min(hull[vertex, SUCCESS], 1.0)),
                age + 1 - first,
                end - age - 1,
            )
            if decay == 0:
                part = 1.0 if end == NEVER else late / (early + late)
            else:
                part = (
                    np.exp(decay * early)
                    * np.expm1(decay * late)
                    / np.expm1(decay * (early + late))
                )
            over += shares[vertex] * part
    return min(over, 1.0)


@in_place
def _certify(
    hulls: Floats,
    rows: Ints,
    losses: _Losses,
    prices: tuple[Floats, Floats],
    types: int,
    costs: Floats,
    room: Room,
) -> None:
    """Replace each cost with a bound on the optimum, which may wait past the limit on ages."""
    oldest = variable(FAR)
    for place in range(len(rows)):
        hull, cost = hulls[rows[place], : _size(hulls[rows[place]])], 0.0
        scale, loss = _priced(losses, prices[0][place], prices[1][place])
        if scale > 0:
            policy = room.firsts[: len(hull)]
            cost = dinkelbach(hull, scale, loss, 1.0, oldest, costs[place], policy, room.strides)[0]
        costs[place] = lower_bound(hull, scale, loss, cost, types) if cost > 0 else 0.0
