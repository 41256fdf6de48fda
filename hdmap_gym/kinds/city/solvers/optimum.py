"""The optimum of a small city, by modified policy iteration over all joint states.

Each round takes the policy that is greedy for the values h, and moves h towards that policy's own.
It starts from the sum of the sites' values at the best charge. Idling leads every state to the
oldest one, so the optimum is the same from all, and the Bellman update brackets it (see `chain`).

A round moves h by a few sweeps, and damps the last so that periodic chains settle too. Where waits
are long that is slow, and rounds that solve Poisson's equation take over.

For the Bellman update, let V[T] be a slot's loss plus the next state's value, if just the sites in
T are updated. The sites move independently, so the mean over a served site's luck is taken on its
own:

    V'[T] = fail * V[T] + success * V[T and that site].

Joint actions that start alike share these steps. They are listed once, as a program, which compiled
code then runs on blocks of states. Only the sets on a site's hull are tried: whatever the other
sites do, its part of the cost is pay + fail * stake.

>>> from hdmap_gym.kinds.city.scenarios import named_city
>>> from hdmap_gym.kinds.city.solvers.relaxation import relax
>>> round(solve_jointly(relax(named_city("pair"))).cost, 6)
2.739543
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.jit import compiled
from hdmap_gym.kinds.city.problem import City
from hdmap_gym.kinds.city.solvers.chain import (
    Matrix,
    OutOfReachError,
    SplitChain,
    bracket,
    summed_over_sites,
    transitions,
    unexplained,
    update_chances,
)
from hdmap_gym.kinds.city.solvers.relaxation import Relaxation, weighted_losses
from hdmap_gym.kinds.site.solvers.hull import hulls

Sites = tuple[int, ...]

TOLERANCE = 1e-10  # the bracket's width, relative to the optimum
WORK_LIMIT = 2 * 10**11  # steps of the Bellman update, or as much other work: a minute or two

_MOST_STEPS_PER_STATE = 1_000_000
_MOST_ROUNDS = 500
_SWEEPS = 14
_PLAIN_ROUNDS = 12
_LEAK = 1e-7  # keeps the equation solvable for a policy with several recurrent classes
_STEPS_PER_TRANSITION = 5
_BLOCK = 256  # states; the rows of one block stay in the processor's cache
_STEPS_PER_CALL = 200_000_000  # compiled code hears no Ctrl-C until it returns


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


def steps_per_state(city: City) -> int:
    """What one update takes in each state, found without listing the actions."""
    sites, cap = len(city.sites), min(city.cap, len(city.sites))

    def subsets(among: int, most: int) -> int:
        return sum(math.comb(among, size) for size in range(most + 1))

    steps, starts = sites * subsets(sites, cap), [1] + [0] * cap  # by the number of sites served
    for site, sets in enumerate(_worthwhile(city)):
        for served in reversed(range(cap)):
            steps += starts[served] * len(sets) * subsets(sites - site - 1, cap - served - 1)
            starts[served + 1] += starts[served] * len(sets)
    return steps


class Bellman:
    """Called with relative values, it gives their update and each state's best row of `options`."""

    def __init__(self, city: City) -> None:
        sites, cap = len(city.sites), min(city.cap, len(city.sites))
        arrays, sets = city.arrays, _worthwhile(city)
        options, steps, weights = [[0] * sites], [], []

        def subsets(first: int, most: int) -> list[Sites]:
            return [s for size in range(most + 1) for s in combinations(range(first, sites), size)]

        def extend(action: list[int], pay: float, rows: dict[Sites, int], places: int) -> None:
            free = max(rows.values()) + 1
            for site in [subset[0] for subset in rows if len(subset) == 1]:
                later = {s: free + row for row, s in enumerate(subsets(site + 1, places - 1))}
                for mask in sets[site]:
                    options.append([*action[:site], mask, *action[site + 1 :]])
                    total = pay + arrays.pay[site, mask]
                    luck = arrays.effects.fail[site, mask], arrays.effects.success[site, mask]
                    for subset, row in later.items():
                        option = 0 if subset else len(options) - 1
                        steps.append((row, rows[subset], rows[site, *subset], option))
                        weights.append((*luck, total))
                    extend(options[-1], total, later, places - 1)

        corners = subsets(0, cap)
        extend(options[0], 0.0, {subset: row for row, subset in enumerate(corners)}, cap)
        self.options: Ints = np.array(options)
        self._program = np.array(steps), np.array(weights)
        self._corners = np.array([sum(1 << site for site in subset) for subset in corners])
        self._losses = weighted_losses(city)
        self._states_per_call = _BLOCK * (1 + _STEPS_PER_CALL // (_BLOCK * len(steps)))

    def __call__(self, values: Floats) -> tuple[Floats, Ints]:
        updated, choices = np.empty(len(values)), np.zeros(len(values), np.int64)
        for first in range(0, len(values), self._states_per_call):
            part = slice(first, first + self._states_per_call)
            _update(
                values,
                self._losses,
                self._corners,
                *self._program,
                first,
                updated[part],
                choices[part],
            )
        return updated, choices


def _worthwhile(city: City) -> list[list[int]]:
    """Each site's actions on its hull, without nobody."""
    return [hulls(site)[0].actions[1:] for site in city.sites]


@compiled
def _update(
    values: Floats,
    losses: Floats,
    corners: Ints,
    steps: Ints,
    weights: Floats,
    first: int,
    updated: Floats,
    choices: Ints,
) -> None:
    """A step is (row to write, row if the site fails, row if not, the option that it ends or 0)."""
    sites, ages = losses.shape
    rows = np.empty((steps[:, 0].max() + 1, _BLOCK))
    loss, offset = np.empty((sites, _BLOCK)), np.empty((sites, _BLOCK), np.uint32)
    following = np.empty(_BLOCK, np.uint32)
    for start in range(0, len(updated), _BLOCK):
        size = min(_BLOCK, len(updated) - start)
        stride = 1
        for site in range(sites - 1, -1, -1):
            age, left = (first + start) // stride % ages, stride - (first + start) % stride
            for at in range(size):
                loss[site, at], offset[site, at] = (
                    losses[site, age],
                    min(age + 1, ages - 1) * stride,
                )
                left -= 1
                if left == 0:
                    age, left = age + 1 if age + 1 < ages else 0, stride
            stride *= ages

        for corner in range(len(corners)):
            row = rows[corner]
            for at in range(size):
                row[at], following[at] = 0.0, 0
            for site in range(sites):
                if not corners[corner] >> site & 1:
                    for at in range(size):
                        row[at] += loss[site, at]
                    for at in range(size):
                        following[at] += offset[site, at]
            for at in range(size):
                row[at] += values[following[at]]

        least, best = updated[start : start + size], choices[start : start + size]
        for at in range(size):
            least[at] = rows[0, at]
        for step in range(len(steps)):
            row, missed, hit = rows[steps[step, 0]], rows[steps[step, 1]], rows[steps[step, 2]]
            fail, success, pay = weights[step, 0], weights[step, 1], weights[step, 2]
            option = steps[step, 3]
            for at in range(size):
                row[at] = fail * missed[at] + success * hit[at]
            for at in range(size if option else 0):
                cost = row[at] + pay
                best[at] = option if cost < least[at] else best[at]
                least[at] = min(cost, least[at])
