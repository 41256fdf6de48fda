"""Ground truth for researchers, as arrays whose row 0 is age 1.

With changing traffic, each array has an axis for the traffic state after the one for the age.
`max_age` says how many ages are listed. Only in `to_arrays` does it cut the problem off.
"""

from typing import Any

import numpy as np

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.limits import (
    DEFAULT_MAX_AGE,
    MAX_AGE,
    TOLERANCE,
    check_listable,
    check_table_size,
)
from hdmap_gym.kinds import as_policy, kind_of, load
from hdmap_gym.kinds.site.loss import loss_of
from hdmap_gym.kinds.site.model import effects, slot_cost, weigh_money
from hdmap_gym.kinds.site.policy import PolicyLike
from hdmap_gym.kinds.site.problem import Problem, ProblemLike
from hdmap_gym.kinds.site.solvers.optimum import optimum_of
from hdmap_gym.kinds.site.solvers.solve import solve


def relative_values(problem: ProblemLike, max_age: int = DEFAULT_MAX_AGE) -> Floats:
    """The optimal h(age): how much more is paid in all from that age than from age 1."""
    problem, ages = _checked(problem, max_age)
    return _shaped(problem, optimum_of(problem).values(ages))


def advantages(problem: ProblemLike, max_age: int = DEFAULT_MAX_AGE) -> Floats:
    """A(age, action) >= 0: what it costs to take the action once and act optimally after."""
    problem, ages = _checked(problem, max_age)
    check_listable(len(problem.vehicles), "advantages")
    return _shaped(problem, optimum_of(problem).advantages(ages))


def stationary_distribution(
    problem: ProblemLike, policy: PolicyLike = "optimal", max_age: int = DEFAULT_MAX_AGE
) -> Floats:
    """The share of time that a policy spends at each age. The last row holds all older ages."""
    problem, ages = _checked(problem, max_age)
    return _shaped(problem, _kind(problem).time_by_age(as_policy(policy, problem), ages))


def gap_by_age(problem: ProblemLike, policy: PolicyLike, max_age: int = DEFAULT_MAX_AGE) -> Floats:
    """Each age's part of a policy's gap, which they sum to. The last row holds all older ages.

    The part is the policy's own stationary mass there, times its advantage, over the optimum. On
    the clock, the lower bound takes the optimum's place.
    """
    problem, ages = _checked(problem, max_age)
    return _shaped(problem, _kind(problem).gap_by_age(as_policy(policy, problem), ages))


def to_arrays(
    problem: ProblemLike, max_age: int | None = None, *, sparse: bool = False
) -> tuple[Any, Floats]:
    """The problem as (P, R) for other MDP tools, with the age cut off at `max_age`.

    P[action, i, j] is the chance of going from i to j, and R[i, action] the expected reward, which
    is minus the cost. State i is (age - 1) * traffic states + traffic state. With `sparse`, P is a
    list of CSR matrices. Unless `max_age` is given, it is 1,000, or as much more as it takes to
    leave the optimal cost as it is.
    """
    from scipy.sparse import csr_matrix, kron

    problem, ages = _checked(problem, 1 if max_age is None else max_age)
    check_listable(len(problem.vehicles), "to_arrays")
    ages = _harmless_cut_off(problem, sparse) if max_age is None else ages
    _check_size("max_age", problem, ages, sparse)
    transition = problem.transition
    money, success, fail = effects(problem)
    index = np.arange(ages)
    reset = csr_matrix((np.ones(ages), (index, 0 * index)), shape=(ages, ages))
    grow = csr_matrix((np.ones(ages), (index, np.minimum(index + 1, ages - 1))), shape=(ages, ages))
    matrices = [
        kron(reset, csr_matrix(up[:, None] * transition), "csr")
        + kron(grow, csr_matrix(on[:, None] * transition), "csr")
        for up, on in zip(success.T, fail.T, strict=True)
    ]
    loss = loss_of(problem.loss)(index + 1)[:, None, None]
    if np.isinf(loss[-1]):
        oldest = int(np.isfinite(loss).sum())
        raise InputError(f"max_age: must be at most {oldest:,}, past which the loss overflows")
    cost = slot_cost(problem.beta, weigh_money(problem.beta, money), fail, loss)
    rewards = -cost.reshape(ages * problem.state_count, -1)
    return matrices if sparse else np.array([matrix.toarray() for matrix in matrices]), rewards


def _harmless_cut_off(problem: Problem, sparse: bool) -> int:
    """An age at which to stop the loss, which is all that a cut-off does, and keep the optimum."""
    loss, least = loss_of(problem.loss), solve(problem).average_cost * (1 - TOLERANCE)
    ages = DEFAULT_MAX_AGE
    while True:
        _check_size(f"max_age: the optimum needs {ages:,} ages or more", problem, ages, sparse)
        losses = loss(np.arange(1, ages + 1))
        losses = losses[np.isfinite(losses)]
        # If the oldest age costs less than the optimum, so does never recruiting.
        dear = problem.beta * losses[-1] >= least
        if dear and solve(problem.with_loss(losses)).average_cost >= least:
            return len(losses)
        if len(losses) < ages or ages == MAX_AGE:
            raise InputError(
                f"max_age: no cut-off up to {len(losses):,} leaves the optimum as it is; give one "
                "to get the arrays of that other problem"
            )
        ages = min(ages + ages // 4, MAX_AGE)


def _check_size(field: str, problem: Problem, ages: int, sparse: bool) -> None:
    moves = int(np.count_nonzero(problem.transition))
    cells = 2 * ages * moves if sparse else (ages * problem.state_count) ** 2
    advice = "" if sparse else " (try sparse=True)"
    check_table_size(field + advice, problem.action_count * cells)


def _checked(problem: ProblemLike, max_age: int) -> tuple[Problem, int]:
    problem, ages = load(problem, Problem).problem, whole_number("max_age", max_age, 1, MAX_AGE)
    check_table_size("max_age", ages * problem.state_count)
    return problem, ages


def _kind(problem: Problem) -> Any:
    return kind_of(problem)


def _shaped(problem: Problem, table: Floats) -> Floats:
    return table if problem.state_names else table[:, 0]
