"""Traffic that really came, slot by slot: what a policy costs on it, and the best with hindsight.

The record is taken to repeat, which makes it a timetable like the clock's. So each policy starts
from the ages that it would have in the long run, and none gains by leaving a stale map at the end.
"""

import math

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.limits import MAX_AGE, check_listable
from hdmap_gym.kinds.clock.score import cost_of, follow
from hdmap_gym.kinds.clock.solvers.long_run import LongRun, long_run
from hdmap_gym.kinds.clock.solvers.timetable import Timetable
from hdmap_gym.kinds.clock.solvers.values import Values
from hdmap_gym.kinds.site.loss import loss_of
from hdmap_gym.kinds.site.model import weigh_money
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.problem import Problem
from hdmap_gym.kinds.site.sites import Fleets, hulls_of
from hdmap_gym.kinds.site.solvers.hull import MONEY
from hdmap_gym.kinds.site.solvers.moments import NEVER

_TOLERANCE = 1e-8  # of the cost with hindsight, over its bound
_UNREACHED = 1e-9  # a share of time
_MOST_CELLS = 1e11  # of a lap, past which no more ages are listed


class Recorded:
    """The problem's types on other traffic: `arrivals` and `states` have a row for each slot."""

    def __init__(
        self, problem: Problem, arrivals: Floats, states: Ints, overdue_after: int
    ) -> None:
        check_listable(len(problem.vehicles), "replay")
        self._problem, self._overdue_after = problem, overdue_after
        slots = np.column_stack([arrivals, states])
        starts = np.flatnonzero(np.append(True, (slots[1:] != slots[:-1]).any(axis=1)))
        as_bytes = slots[starts].view(f"V{slots.itemsize * slots.shape[1]}").ravel()
        _, first, rows = np.unique(as_bytes, return_index=True, return_inverse=True)
        self._arrivals = arrivals[starts[first]]
        self._timetable = Timetable(np.diff(starts, append=len(slots)), rows, states[starts])

    def follow(self, policy: Policy) -> LongRun:
        return follow(self._problem, policy, self._timetable, self._arrivals, self._overdue_after)

    def hindsight(self, like: LongRun) -> LongRun:
        """The best for someone who knows every slot's chances, but not how they will fall.

        It lists the ages that a run `like` it reaches, and twice as many until it meets its bound.
        """
        problem, timetable, loss = self._problem, self._timetable, loss_of(self._problem.loss)
        shape = self._arrivals.shape
        terms = (np.broadcast_to(part, shape) for part in (problem.qualities, problem.costs))
        effects = np.ascontiguousarray(
            hulls_of(Fleets(self._arrivals[:, None], *terms))[0][:, 0, :, :3]
        )
        priced = effects.copy()
        priced[..., MONEY] = weigh_money(problem.beta, effects[..., MONEY])
        staleness = loss._replace(weights=problem.beta * loss.weights)
        reached = np.count_nonzero(like.by_age[::-1].cumsum() > _UNREACHED)
        ages = int(loss.starts[-1]) + 1 if len(loss.step) == 1 else max(int(reached), 8)
        traffic = np.repeat(timetable.traffic, timetable.lengths)
        by_slot = Timetable(np.ones_like(traffic), traffic, np.arange(len(traffic)))
        while True:
            values = Values(timetable, priced, staleness, ages).settle(_TOLERANCE / 10, _MOST_CELLS)
            firsts = np.minimum(values.best_rule(), NEVER if loss.limit < math.inf else ages + 1)
            run = long_run(by_slot, firsts, effects, loss, self._overdue_after)
            met = cost_of(problem, run) <= values.lower * (1 + _TOLERANCE) + values.rounding
            if met or len(loss.step) == 1 or 2 * values.cells > _MOST_CELLS or ages > MAX_AGE:
                return run
            ages *= 2
