"""Off-policy evaluation: a target policy's average cost, from a log of another policy.

**The model** takes the log's table of counts for the truth, and finds the target's cost in it.

**Importance weights** need no table. Each step counts by how much likelier the target was than the
logger to take the actions that led up to it,

    W = the product of target(action) / logger(action) since the last update,

and the estimate is sum(W * cost) / sum(W). In steady traffic an update starts everything afresh.
Under changing traffic or in a city it does not, so the cycles that begin in each state are weighted
once more, by how often the target would begin one there.

**Doubly robust** corrects the model's cost g by its own errors, under the same weights:

    g + sum(W * (cost - g + V(next state) - Q(state, action))) / sum(W).

Each half of the log is held against the table of the other half. In its own, the errors sum to 0.

The optimum of `lh` costs 3.04, and a log in which 30% of its actions are random says so too:

>>> from hdmap_gym import collect
>>> data = collect("lh", "optimal", epsilon=0.3)
>>> [round(off_policy_cost(data, "optimal", method), 2) for method in METHODS]
[3.04, 3.04, 3.07]
"""

import math
import warnings
from typing import Any

import numpy as np
from scipy import sparse

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.checks import one_of
from hdmap_gym.base.errors import InputError, InputWarning
from hdmap_gym.kinds.offline.counts import Counts, Steps, long_run
from hdmap_gym.kinds.offline.dataset import Dataset

METHODS = ("model", "importance", "doubly-robust")

_FEW_VISITS = 5
_MOST_THIN = 0.05  # of the target's cycles, that may come to a pair with fewer visits
_FEW_CYCLES = 100
_MOST_LOST = 0.1


class CoverageWarning(InputWarning):
    """The log shows too little of what the target would do, so an estimate may be far off."""


def off_policy_cost(data: Dataset, target: Any, method: str = "model") -> float:
    """An estimate of a policy's long-run cost per slot, from a log of another policy.

    A `CoverageWarning` says when the log does not cover the target. If no cycle of the log fits the
    target at all, importance weights give NaN.

    Args:
        target: A policy; or a name or a file, if the log knows its problem.
        method: "model", "importance" or "doubly-robust". The last two need `data.probabilities`.
    """
    method, steps = one_of("method", method, METHODS), Steps.of(data)
    chances, counts = data.env.chances(target, steps.ages, steps.traffic), Counts(steps)
    model = counts.long_run(chances)
    cost, doubt = model.cost, _thinly_logged(steps, counts, chances, model.shares)
    if method != "model":
        if data.probabilities is None:
            raise InputError(
                f"method: {method} needs the logger's probabilities, and this log has "
                "none; use 'model'"
            )
        ratios = chances[steps.here, steps.actions] / data.probabilities
        weights, too_few = _weights(steps, ratios, data.truncations)
        doubt = doubt or too_few
        if weights.any():
            outcomes = steps.costs if method == "importance" else _corrected(steps, chances)
            cost = float(weights @ outcomes / weights.sum())
        elif method == "importance":
            cost = math.nan
    if doubt:
        message = f"the log does not cover the target: {doubt}, so the estimate may be far off"
        warnings.warn(message, CoverageWarning, stacklevel=2)
    if data.env.settings.observation == "hidden":
        message = "the log hides the traffic, so the estimate may be off however long the log is"
        warnings.warn(message, InputWarning, stacklevel=2)
    return cost


def _weights(steps: Steps, ratios: Floats, truncations: Any) -> tuple[Floats, str | None]:
    """Each step's weight, and any reason to doubt them. A cycle that was cut off has no weight."""
    fresh, states = (steps.ages == 1).any(axis=1), len(steps.ages)
    begins = fresh[steps.here] | np.append(True, truncations[:-1])
    firsts, cycles = np.flatnonzero(begins), begins.cumsum() - 1
    lasts = np.append(firsts[1:], len(ratios)) - 1

    def since_update(terms: Floats) -> Floats:
        sums = terms.cumsum()
        return np.asarray(sums - (sums - terms)[firsts][cycles])

    starts, ends, ruled_out = steps.here[firsts], steps.there[lasts], ratios == 0
    whole = fresh[starts] & fresh[ends]
    fits = whole[cycles] & (since_update(ruled_out * 1.0) == 0)
    weights = fits * np.exp(fits * since_update(np.log(ratios + ruled_out)))
    totals = np.bincount(starts, weights[lasts], states).astype(float)
    if not totals.any():
        return 0 * weights, "not one cycle went as it might have"

    weights /= np.where(totals > 0, totals, np.inf)[starts][cycles]
    moves = sparse.csr_array((weights[lasts], (starts, ends)), (states, states))
    weights *= long_run(moves, np.zeros(states), totals).shares[starts][cycles]
    worth = min(_worth(weights[lasts]), _worth(np.bincount(cycles, weights)))
    if worth < _FEW_CYCLES:
        return weights, f"its weights are worth only {worth:.0f} cycles"
    mean = totals.sum() / whole.sum()  # its expectation is 1
    return weights, f"the cycles' mean weight is {mean:.2f}" if abs(mean - 1) > _MOST_LOST else None


def _worth(weights: Any) -> float:
    """The effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights))


def _corrected(steps: Steps, chances: Floats) -> Floats:
    """For each step, the cost by the other half's table, plus that table's error in this step."""
    middle, parts = len(steps.here) // 2, []
    first, second = slice(middle), slice(middle, None)
    for part, other in ((first, second), (second, first if middle else second)):
        counts = Counts(steps, other)
        run = counts.long_run(chances)
        expected = counts.action_values(run)[steps.here[part], steps.actions[part]]
        parts.append(steps.costs[part] + run.values[steps.there[part]] - expected)
    return np.concatenate(parts)


def _thinly_logged(steps: Steps, counts: Counts, chances: Floats, shares: Floats) -> str | None:
    thin = shares @ (chances * (counts.visits < _FEW_VISITS)).sum(axis=1)
    updates = shares[(steps.ages == 1).any(axis=1)].sum()
    if thin <= _MOST_THIN * updates:
        return None
    return f"it would often take an action that was logged under {_FEW_VISITS} times in that state"
