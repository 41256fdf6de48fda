"""Time as the solvers see it: spans of slots in which nothing changes, which repeat for ever.

On the clock a span is an hour, and a lap of the timetable is a day or a week. In a replay a span
is a row of the file, and a lap is the whole file.
"""

from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.jit import compiled, inlined
from hdmap_gym.kinds.site.loss import Loss


class Timetable(NamedTuple):
    """For each span: its slots, its row in a table of traffic, and its row in a rule."""

    lengths: Ints
    traffic: Ints
    states: Ints

    @classmethod
    def of_slots(cls, traffic: Ints, state_of_row: Ints) -> "Timetable":
        """From each slot's row of traffic, and the rule's state in each row."""
        starts = np.flatnonzero(np.diff(traffic, prepend=-1))
        rows = traffic[starts].astype(np.int64)
        return cls(np.diff(starts, append=len(traffic)), rows, state_of_row[rows])

    @property
    def period(self) -> int:
        return int(self.lengths.sum())


@compiled
def log_of_lasting(lengths: Ints, success: Floats, fail: Floats) -> float:
    """The logarithm of the chance that a whole lap brings no update."""
    total = 0.0
    for span in range(len(lengths)):
        log_fail = np.log1p(-success[span]) if success[span] < 0.5 else np.log(fail[span])
        total += lengths[span] * log_fail
    return total


@inlined
def basis_at(loss: Loss, term: int, age: float) -> float:
    """One term of the loss's basis x(d)."""
    return float(abs(np.expm1(loss.rate * age)) if loss.rate and term else age**term)


@compiled
def loss_to_come(lengths: Ints, success: Floats, fail: Floats, loss: Loss) -> Floats:
    """Shape (slots, terms): from age d in each slot, the loss until the update is x(d) @ this.

    That holds at ages in the loss's last run, while each span keeps to its `success` and `fail`.
    It has no rows if that loss is infinite. Going back a slot is a linear map, so a lap from 0
    gives the fixed point, and a second lap all the rest.
    """
    period, size, step = lengths.sum(), len(loss.step), loss.step
    log_fail = log_of_lasting(lengths, success, fail)
    log_growth = log_fail + loss.rate * period
    terms, last = np.empty((period, size)), np.zeros(size)
    for lap in range(2):
        slot = period
        for span in range(len(lengths) - 1, -1, -1):
            for _ in range(lengths[span]):
                slot -= 1
                for term in range(size):
                    stake = loss.weights[-1, term]
                    for higher in range(term, size):
                        stake += step[higher, term] * last[higher]
                    terms[slot, term] = last[term] = fail[span] * stake
        # A lap multiplies by fail * step^period, which is triangular, so that nothing cancels.
        for term in range(size - 1 if lap == 0 else -1, -1, -1):
            for higher in range(term + 1, size):
                onward = np.exp(log_fail) * step[higher, term] * float(period) ** (higher - term)
                if loss.rate:
                    onward = abs(np.exp(log_growth) - np.exp(log_fail))
                last[term] += onward * last[higher]
            last[term] /= -np.expm1(log_growth if term else log_fail)
    return terms[: period if log_fail < 0 and log_growth < 0 and last.sum() < np.inf else 0]
