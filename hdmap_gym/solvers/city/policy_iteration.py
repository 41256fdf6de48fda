"""The optimum of a small city, by modified policy iteration over all joint states.

Each round takes the policy that is greedy for the values h, and moves h towards that policy's own.
It starts from the sum of the sites' values at the best charge. Idling leads every state to the
oldest one, so the optimum is the same from all, and the Bellman update brackets it (see `poisson`).

A round moves h by a few sweeps, and damps the last so that periodic chains settle too. Where waits
are long that is slow, and rounds that solve Poisson's equation take over.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats
from hdmap_gym.solvers.city.bellman import Bellman, steps_per_state
from hdmap_gym.solvers.city.menus import weighted_losses
from hdmap_gym.solvers.city.poisson import SplitChain, bracket, unexplained
from hdmap_gym.solvers.city.relaxation import Relaxation
from hdmap_gym.solvers.city.transitions import (
    Matrix,
    OutOfReachError,
    summed_over_sites,
    transitions,
    update_chances,
)

TOLERANCE = 1e-10  # the bracket's width, relative to the optimum
WORK_LIMIT = 2 * 10**11  # steps of the Bellman update, or as much other work: a minute or two

_MOST_STEPS_PER_STATE = 1_000_000
_MOST_ROUNDS = 500
_SWEEPS = 14
_PLAIN_ROUNDS = 12
_LEAK = 1e-7  # keeps the equation solvable for a policy with several recurrent classes
_STEPS_PER_TRANSITION = 5


class JointOptimum(NamedTuple):
    """`updated` is the Bellman update of `values`, and `actions` attain it, in each joint state."""

    cost: float
    bounds: tuple[float, float]
    values: Floats
    updated: Floats
    actions: NDArray[np.uint16]


def solve_jointly(
    relaxed: Relaxation, discount: float = 1.0, work_limit: int = WORK_LIMIT
) -> JointOptimum:
    """The certified optimum, or an `OutOfReachError`.

    With a discount, the cost is (1 - discount) times the discounted sum from the start.
    """
    city = relaxed.city
    steps = steps_per_state(city)
    if steps > _MOST_STEPS_PER_STATE or 4 * steps * city.joint_states > work_limit:
        raise OutOfReachError("it has too many joint actions to try them in every state")
    bellman = Bellman(city)
    updates = update_chances(city, bellman.options)
    losses = weighted_losses(city)
    # An optimum of 0 has no relative error, so this much is always near enough.
    floor = 1e-14 * min(losses[losses > 0], default=0.0)
    least_costs, _ = bellman(np.zeros(city.joint_states))
    values = summed_over_sites(relaxed.stakes - relaxed.site_costs[:, None] - relaxed.surplus)
    work = 0
    for done in range(_MOST_ROUNDS):
        values -= values[0]
        updated, choices = bellman(discount * values)
        residuals = updated - values
        low, high = bracket(residuals, least_costs)
        if high - low <= TOLERANCE * high + floor:
            cost = (low + high) / 2 if high > floor else 0.0
            actions = bellman.options.astype(np.uint16)[choices]
            return JointOptimum(cost, (min(low, cost), high), values, updated, actions)
        if work > work_limit:
            break
        chain = transitions(city, updates, choices)
        chain.data *= discount
        if done < _PLAIN_ROUNDS or done % 2:
            change, sweeps = _swept(chain, residuals - residuals[0]), _SWEEPS
        else:
            split = SplitChain((1 - _LEAK) * chain)
            change = split.values(unexplained(residuals, least_costs), 1e-4, 300)
            sweeps = 2 * split.sweeps
        values += change
        work += steps * len(values) + _STEPS_PER_TRANSITION * sweeps * chain.nnz
    raise OutOfReachError(
        f"the solver reached its limit on work with the optimum between {low:.10g} and {high:.10g}"
    )


def _swept(chain: Matrix, residuals: Floats) -> Floats:
    """The change in the values over some sweeps of h <- c + P h, of which the last goes halfway."""
    change = residuals.copy()
    for _ in range(_SWEEPS):
        residuals = chain @ residuals
        change += residuals
    return change - residuals / 2
