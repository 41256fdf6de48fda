"""One site's ground truth for researchers, as arrays whose row 0 is age 1.

With changing traffic, each array has an axis for the traffic state after the one for the age.
`max_age` says how many ages are listed. Only in `transitions_and_rewards` does it cut the problem
off.
"""

from typing import Any, NamedTuple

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
from hdmap_gym.kinds.site.solvers.solve import solve
from hdmap_gym.kinds.site.solvers.values import PolicyValues


class SiteValues(NamedTuple):
    """`PolicyValues` in the shapes that users get."""

    values: PolicyValues

    def relative(self, ages: int) -> Floats:
        return shaped(self.values.problem, self.values.relative(ages))

    def actions(self, ages: int) -> Floats:
        check_listable(len(self.values.problem.vehicles), "action_values")
        return shaped(self.values.problem, self.values.actions(ages))

    def advantages(self, ages: int) -> Floats:
        check_listable(len(self.values.problem.vehicles), "advantages")
        return shaped(self.values.problem, self.values.advantages(ages))


def gap_by_age(problem: ProblemLike, policy: PolicyLike, max_age: int = DEFAULT_MAX_AGE) -> Floats:
    """Each age's part of a policy's gap, which they sum to. The last row holds all older ages.

    The part is the policy's own stationary mass there, times its advantage, over the optimum. On
    the clock, the lower bound takes the optimum's place.
    """
    problem, ages = load(problem, Problem).problem, whole_number("max_age", max_age, 1, MAX_AGE)
    check_table_size("max_age", ages * problem.state_count)
    kind: Any = kind_of(problem)
    return shaped(problem, kind.gap_by_age(as_policy(policy, problem), ages))


def shaped(problem: Problem, table: Floats) -> Floats:
    return table if problem.state_names else table[:, 0]


def transitions_and_rewards(
    problem: Problem, max_age: int | None, sparse: bool
) -> tuple[list[Any], Floats]:
    """State i is (age - 1) * traffic states + traffic state."""
    from scipy.sparse import csr_matrix, kron

    check_listable(len(problem.vehicles), "to_arrays")
    ages = max_age or _harmless_cut_off(problem, sparse)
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
    return matrices, -cost.reshape(ages * problem.state_count, -1)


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
