"""`solve_many`: arrays of steady problems, by the renewal solver on all cores.

One fleet of two types, at two betas:

>>> batch = solve_many([0.1, 0.01], arrival=[0.5, 0.95], quality=[0.6, 0.7], cost=[2, 2.5])
>>> batch.thresholds.tolist()
[[1, 3, 4, 7], [1, 7, 9, 22]]
"""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.limits import MIN_BETA, check_listable
from hdmap_gym.kinds.site.loss import (
    OUTGROWS_UPDATES,
    SQUARE,
    Loss,
    LossLike,
    loss_of,
    spelled_loss,
    update_rates,
)
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.solvers import renewal
from hdmap_gym.kinds.site.solvers.certificate import solve_rows
from hdmap_gym.kinds.site.solvers.solution import OUT_OF_RANGE

_CHUNK = 4096  # rows to a task: enough to hide the call, few enough to share out evenly


@dataclass(frozen=True, eq=False)
class BatchSolution:
    """The optima of n problems.

    Attributes:
        average_cost: Shape (n,), as are `mean_age` and `mean_payment`.
        cost_bounds: Shape (n, 2): a certified lower and upper bound.
        thresholds: Shape (n, steps): the first age of each step of the policy, padded with 0.
        actions: Shape (n, steps): the action of each step, padded with -1.
    """

    average_cost: Floats
    cost_bounds: Floats
    mean_age: Floats
    mean_payment: Floats
    thresholds: NDArray[np.int32]
    actions: NDArray[np.int16]

    def __len__(self) -> int:
        return len(self.average_cost)

    def policy(self, row: int) -> Policy:
        """One problem's policy."""
        used = self.actions[row] >= 0
        steps = zip(
            self.thresholds[row, used].tolist(), self.actions[row, used].tolist(), strict=True
        )
        return Policy.from_switches(steps)


def solve_many(
    beta: ArrayLike,
    arrival: ArrayLike,
    quality: ArrayLike,
    cost: ArrayLike,
    *,
    loss: LossLike = SQUARE,
    jobs: int | None = None,
) -> BatchSolution:
    """Solve n steady problems of K types each.

    `beta` has shape (n,) and the others (n, K). What all problems share may be given once, as a
    number or with shape (K,), so one type for each problem needs shape (n, 1). All have the same
    `loss`, written as for a `Problem`. `jobs` is the number of threads; by default, one for each
    core.
    """
    inputs = _checked(beta, arrival, quality, cost)
    count, types = inputs[1].shape
    shared_loss = _checked_loss(loss, *inputs[1:3])
    rows = max(1, min(_CHUNK, _CHUNK * 32 // len(shared_loss.starts)))  # Ctrl-C waits for a task
    figures = np.empty((count, 6))
    width = min(1 << types, 3 * types)
    with ThreadPoolExecutor(
        usable_cores() if jobs is None else whole_number("jobs", jobs, 1)
    ) as pool:
        while True:
            thresholds = np.zeros((count, width), np.int32)
            actions = np.full((count, width), -1, np.int16)
            arrays = (*inputs, figures, thresholds, actions)
            chunks = [
                pool.submit(
                    _solve_chunk, shared_loss, *(array[first : first + rows] for array in arrays)
                )
                for first in range(0, count, rows)
            ]
            try:
                steps = max((chunk.result() for chunk in chunks), default=1)
            except BaseException:
                pool.shutdown(cancel_futures=True)
                raise
            if steps <= width:
                break
            width = steps
    refused = np.flatnonzero(np.isnan(figures[:, renewal.COST]))
    if refused.size:
        raise InputError(f"row {refused[0]}: {OUT_OF_RANGE}")
    return BatchSolution(
        average_cost=figures[:, renewal.COST],
        cost_bounds=figures[:, renewal.LOWER : renewal.UPPER + 1],
        mean_age=figures[:, renewal.MEAN_AGE],
        mean_payment=figures[:, renewal.MEAN_PAYMENT],
        thresholds=thresholds[:, :steps],
        actions=actions[:, :steps],
    )


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _checked(
    beta: ArrayLike, arrival: ArrayLike, quality: ArrayLike, cost: ArrayLike
) -> tuple[Floats, Floats, Floats, Floats]:
    arrays = (
        _in_range("beta", beta, 1, MIN_BETA, 1).reshape(-1, 1),
        np.atleast_2d(_in_range("arrival", arrival, 2, 0, 1)),
        np.atleast_2d(_in_range("quality", quality, 2, 0, 1)),
        np.atleast_2d(_in_range("cost", cost, 2, 0, np.finfo(float).max)),
    )
    try:
        betas, arrivals, qualities, costs = np.broadcast_arrays(*arrays)
    except ValueError:
        shapes = ", ".join(str(np.shape(array)) for array in (beta, arrival, quality, cost))
        raise InputError(
            f"beta, arrival, quality, cost: need shapes (n,), (n, K), (n, K), (n, K), not {shapes}"
        ) from None
    check_listable(costs.shape[1], "solve_many")
    useless = np.flatnonzero(~(arrivals * qualities).any(axis=1))
    if useless.size:
        raise InputError(f"arrival, quality: in row {useless[0]}, no type can ever update the map")
    with np.errstate(over="ignore"):
        dear = np.flatnonzero(np.isinf(np.einsum("nk,nk->n", arrivals, costs)))
    if dear.size:
        raise InputError(f"cost: in row {dear[0]}, the sum of the costs overflows")
    return betas[:, 0], arrivals, qualities, costs


def _checked_loss(given: LossLike, arrivals: Floats, qualities: Floats) -> Loss:
    loss = loss_of(spelled_loss(given))
    if loss.rate > 0:
        endless = np.flatnonzero(loss.rate >= update_rates(arrivals, qualities))
        if endless.size:
            raise InputError(f"loss: in row {endless[0]}, {OUTGROWS_UPDATES}")
    return loss


def _in_range(field: str, values: ArrayLike, axes: int, low: float, high: float) -> Floats:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{field}: must be an array of numbers") from None
    if array.ndim > axes:
        raise InputError(f"{field}: must have at most {axes} axes, not shape {array.shape}")
    bad = ~((array >= low) & (array <= high))
    if bad.any():
        place = np.argwhere(np.atleast_1d(bad))[0].tolist()
        span = f"from {low:g} to 1" if high == 1 else "finite and at least 0"
        raise InputError(f"{field}{place}: must be {span}, not {array[bad].flat[0]:g}")
    return array


def _solve_chunk(loss: Loss, *arrays: NDArray[Any]) -> int:
    # Copies have one layout, so the kernel is compiled once whatever was passed in.
    beta, arrival, quality, cost = (np.array(array, order="C") for array in arrays[:4])
    return solve_rows(loss, beta, arrival, quality, cost, *arrays[4:])
