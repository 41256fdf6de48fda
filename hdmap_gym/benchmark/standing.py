"""`Standing`: one row of a ranking, and the order of the rows."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hdmap_gym.benchmark.results import RunResult
from hdmap_gym.benchmark.statistics import Estimate, iqm_estimate

NEAR = 0.01  # the gap that `steps_to_near` waits for


class Standing(NamedTuple):
    """One arm on one or more problems. A run that did not finish counts as the worst.

    Attributes:
        rank: From 1; None if `reason` says why it has none.
        gap: The interquartile mean of the final gap; NaN if it has no run.
        steps_to_near: The median steps from which a run stayed within 1%.
        regret: The interquartile mean of cumulative regret; None if it was not counted.
        thresholds_found: The share of runs that act optimally at every age that matters; None if
            that cannot be told of some run.
        steps_taken: The most that a run took.
        unguarded_gap: `gap` for the agents as they stand; None if the guard applied to no run.
        rescued: The runs whose gap is finite only thanks to the guard.
        exact: Whether no run's gap is an estimate.
        std_error: The largest standard error of a run's estimated gap.
        against: "optimum", "bound", or "mixed" where the problems differ in that.
        self_reported: Whether a `Recorder` wrote any of the runs.
    """

    rank: int | None
    algo: str
    problems: int
    runs: int
    gap: Estimate
    worst_gap: float
    infinite: int
    failed: int
    steps_to_near: float
    regret: float | None
    thresholds_found: float | None
    steps_taken: int
    seconds: float
    reason: str | None
    unguarded_gap: float | None
    rescued: int
    exact: bool
    std_error: float | None
    against: str
    self_reported: bool


def standing_of(algo: str, groups: Sequence[Sequence[RunResult]], reason: str | None) -> Standing:
    """The arm's row, from its runs on each problem. `ranked` gives it its rank."""
    results = [result for group in groups for result in group]
    done = [result for result in results if result.finished]

    def figures(figure: Callable[[RunResult], float], group: Sequence[RunResult]) -> list[float]:
        return [figure(one) if one.finished else math.inf for one in group]

    def middle(figure: Callable[[RunResult], float], interval: bool = False) -> Estimate:
        if not results:
            return Estimate(math.nan, None, None)
        return iqm_estimate([np.array(figures(figure, group)) for group in groups], interval)

    counted = done and all(result.regret is not None for result in done)
    guarded = any(result.guard_from is not None for result in done)
    found = [result.thresholds_found for result in done]
    against = {result.against for result in done} or {"optimum"}
    return Standing(
        rank=None,
        algo=algo,
        problems=len(groups),
        runs=len(results),
        gap=middle(lambda one: one.final_gap, interval=True),
        worst_gap=max((result.final_gap for result in results), default=math.nan),
        infinite=sum(result.gap == math.inf for result in done),
        failed=len(results) - len(done),
        steps_to_near=float(np.median(figures(_steps_to_near, results) or [math.inf])),
        regret=middle(lambda one: one.regret or 0.0).value if counted else None,
        thresholds_found=None if None in found or not results else found.count(True) / len(results),
        steps_taken=max((result.steps_taken for result in results), default=0),
        seconds=float(np.median([result.seconds for result in done] or [0])),
        reason=reason,
        unguarded_gap=middle(_unguarded_gap).value if guarded else None,
        rescued=sum(result.rescued for result in done),
        exact=all(result.exact for result in done),
        std_error=max((one.std_error for one in done if one.std_error is not None), default=None),
        against=against.pop() if len(against) == 1 else "mixed",
        self_reported=any(result.self_reported for result in results),
    )


def ranked(rows: Iterable[Standing]) -> list[Standing]:
    """The best first, and last those with a reason to have no rank. Ties share a rank."""

    def merit(row: Standing) -> tuple[bool, bool, float, float]:
        if not row.runs:
            return True, True, 0.0, 0.0
        return row.reason is not None, False, row.gap.value, (row.infinite + row.failed) / row.runs

    rows = sorted(rows, key=merit)
    merits = [merit(row) for row in rows]
    return [row._replace(rank=None if row.reason else merits.index(merit(row)) + 1) for row in rows]


def _unguarded_gap(result: RunResult) -> float:
    return result.final_gap if result.unguarded_gap is None else result.unguarded_gap


def _steps_to_near(result: RunResult) -> float:
    steps = math.inf
    for point in reversed(result.curve):
        if point.gap > NEAR:
            break
        steps = point.steps
    return steps
