"""Sites with steady traffic: the renewal solver, in compiled loops over the sites."""

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.core.loss import Loss, loss_of
from hdmap_gym.planning.choices import AGE, LOSS, OVERDUE, PAYMENT, Choices
from hdmap_gym.planning.network.sites import Fleets, Sites
from hdmap_gym.solvers.certificate import lower_bound
from hdmap_gym.solvers.cycle import policy_means
from hdmap_gym.solvers.hull import SLOPE, SUCCESS
from hdmap_gym.solvers.jit import compiled
from hdmap_gym.solvers.renewal import FAR, NEVER, best_firsts

_Losses = tuple[Loss, Loss, Loss]  # the plan's; the deadline; the first, cut at that deadline


class SteadySites(Sites):
    tolerance, sample_size, _chunk = 1e-11, 20_000, 4_096

    def __init__(self, fleets: Fleets, loss: Loss, overdue_after: int) -> None:
        super().__init__(fleets, loss, overdue_after)
        deadline = loss_of(f"deadline:{overdue_after}")
        self._losses = (loss, deadline, loss.plus_deadline(overdue_after, 0.0))

    def best(self, rows: Ints, worth: Floats, urgency: Floats, near: Choices | None) -> Choices:
        found, trials = self.blank(len(rows)), _costs(worth, urgency, near)

        def work(part: slice) -> None:
            hulls, firsts = self.hulls[rows[part], 0], found.firsts[part, 0]
            _solve(hulls, self._losses, worth[part], urgency[part], trials[part], firsts)
            self._measure(hulls, firsts, found.figures[part])

        self.in_chunks(len(rows), work)
        return found

    def measure(self, rows: Ints, firsts: Ints) -> Choices:
        return self._measured(rows, firsts)[0]

    def time_shares(self, rows: Ints, firsts: Ints) -> Floats:
        return self._measured(rows, firsts)[1]

    def floor(self, rows: Ints, worth: Floats, urgency: Floats, near: Choices) -> Floats:
        costs, types = _costs(worth, urgency, near), self.fleets.costs.shape[1]

        def work(part: slice) -> None:
            hulls = self.hulls[rows[part], 0]
            _certify(hulls, self._losses, worth[part], urgency[part], types, costs[part])

        self.in_chunks(len(rows), work)
        return np.nan_to_num(costs, nan=0.0)

    def least_overdue(self, rows: Ints, arrivals: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            logs = np.log1p(-arrivals[:, 0] * self.fleets.qualities[rows]).sum(axis=1)
        return np.asarray(np.exp(self.overdue_after * logs))

    def _measured(self, rows: Ints, firsts: Ints) -> tuple[Choices, Floats]:
        found, shares = Choices(firsts, np.empty((len(rows), 4))), np.empty(firsts.shape)

        def work(part: slice) -> None:
            given = np.ascontiguousarray(firsts[part, 0])
            shares[part, 0] = self._measure(self.hulls[rows[part], 0], given, found.figures[part])

        self.in_chunks(len(rows), work)
        return found, shares

    def _measure(self, hulls: Floats, firsts: Ints, figures: Floats) -> Floats:
        shares = np.zeros(firsts.shape)
        _measure(hulls, self.loss, self.overdue_after, firsts, figures, shares)
        return shares


def _costs(worth: Floats, urgency: Floats, choices: Choices | None) -> Floats:
    if choices is None:
        return np.full(len(worth), np.nan)
    costs = choices.payment + choices.harm(worth, urgency)
    return np.where(np.isfinite(costs), costs, np.nan)


@compiled
def _size(hull: Floats) -> int:
    size = len(hull)
    while hull[size - 1, SLOPE] == np.inf:
        size -= 1
    return size


@compiled
def _priced(losses: _Losses, worth: float, urgency: float) -> tuple[float, Loss]:
    """A multiplier and a loss whose product is worth * loss + urgency * deadline."""
    plain, deadline, cut = losses
    if urgency == 0:
        return worth, plain
    if worth == 0:
        return urgency, deadline
    weights = cut.weights.copy()
    for run in range(len(weights)):
        if cut.starts[run] >= deadline.starts[-1]:
            weights[run, 0] += urgency / worth
    return worth, Loss(cut.starts, weights, cut.step, cut.rate)


@compiled
def _solve(
    hulls: Floats,
    losses: _Losses,
    worth: Floats,
    urgency: Floats,
    trials: Floats,
    firsts: Ints,
) -> None:
    for site in range(len(hulls)):
        size = _size(hulls[site])
        scale, loss = _priced(losses, worth[site], urgency[site])
        for vertex in range(firsts.shape[1]):
            firsts[site, vertex] = NEVER
        if scale > 0:
            best_firsts(
                hulls[site, :size], scale, loss, 1.0, MAX_AGE, trials[site], firsts[site, :size]
            )
        for vertex in range(size):
            if hulls[site, vertex, SLOPE] == 0:  # what is free is always taken
                firsts[site, vertex] = 1


@compiled
def _measure(
    hulls: Floats, loss: Loss, overdue_after: int, firsts: Ints, figures: Floats, shares: Floats
) -> None:
    for site in range(len(hulls)):
        size, found = _size(hulls[site]), figures[site]
        hull, policy = hulls[site, :size], firsts[site, :size]
        found[LOSS], found[AGE], found[PAYMENT] = policy_means(
            hull, loss, policy, shares[site, :size]
        )
        found[OVERDUE] = _share_over(hull, policy, overdue_after)


@compiled
def _share_over(hull: Floats, firsts: Ints, age: int) -> float:
    """The share of time at ages over `age`. Each vertex's ages are a geometric series."""
    alive, length, over = 1.0, 0.0, 0.0
    for vertex in range(len(hull)):
        first, success = firsts[vertex], hull[vertex, SUCCESS]
        end = firsts[vertex + 1] if vertex + 1 < len(hull) else NEVER
        if success == 0 and end == NEVER:
            return 1.0
        middle = min(max(age + 1, first), end)
        for late, count in ((0, middle - first), (1, end - middle)):
            if count > 0:
                ended = count * np.log1p(-min(success, 1.0)) if end < NEVER or not late else -np.inf
                visits = alive * (-np.expm1(ended) / success if success > 0 else count)
                alive, length, over = alive * np.exp(ended), length + visits, over + late * visits
    return over / length


@compiled
def _certify(
    hulls: Floats, losses: _Losses, worth: Floats, urgency: Floats, types: int, costs: Floats
) -> None:
    """Replace each cost with a bound on the optimum, which may wait past the limit on ages."""
    firsts = np.empty(hulls.shape[1], np.int64)
    for site in range(len(hulls)):
        hull, bound = hulls[site, : _size(hulls[site])], 0.0
        scale, loss = _priced(losses, worth[site], urgency[site])
        if scale > 0:
            cost, _ = best_firsts(hull, scale, loss, 1.0, FAR, costs[site], firsts[: len(hull)])
            bound = lower_bound(hull, scale, loss, cost, types)
        costs[site] = bound
