"""The Bellman update of a small city, in all joint states at once.

Let V[T] be a slot's loss plus the next state's value, if just the sites in T are updated. The sites
move independently, so the mean over a served site's luck is taken on its own:

    V'[T] = fail * V[T] + success * V[T and that site].

Joint actions that start alike share these steps. They are listed once, as a program, which compiled
code then runs on blocks of states. Only the sets on a site's hull are tried: whatever the other
sites do, its part of the cost is pay + fail * stake.
"""

import math
from itertools import combinations

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.core.city import City
from hdmap_gym.solvers.city.menus import weighted_losses
from hdmap_gym.solvers.hull import hulls
from hdmap_gym.solvers.jit import compiled

Sites = tuple[int, ...]

_BLOCK = 256  # states; the rows of one block stay in the processor's cache
_STEPS_PER_CALL = 200_000_000  # compiled code hears no Ctrl-C until it returns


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
