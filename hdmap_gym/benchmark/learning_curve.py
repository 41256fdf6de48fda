"""Scores a run's policies as they come, and turns the last one into its result."""

import platform
import sys
import time
from collections.abc import Callable
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path
from typing import Any

from hdmap_gym.base.errors import InputError
from hdmap_gym.base.extras import has_extra
from hdmap_gym.benchmark.results import Point, Reference, Run, RunResult, RunSpec, Status
from hdmap_gym.core.policy import Policy
from hdmap_gym.core.problem import Problem
from hdmap_gym.learners.task import Checkpoint
from hdmap_gym.scoring.exact import evaluate, exact_gap, guarded
from hdmap_gym.solvers.optimum import optimum_of
from hdmap_gym.solvers.rvi import NotConvergedError
from hdmap_gym.solvers.solve import Solution, solve

_BRVI_WORK = 300_000_000  # action evaluations: under a second


@lru_cache(maxsize=16)
def reference_for(problem: Problem) -> tuple[Solution, Reference]:
    """The optimum by BRVI, checked against the renewal solver; by that alone where BRVI cannot."""
    renewal = best = optimum_of(problem).solution
    try:
        best = solve(problem, "brvi", work_limit=_BRVI_WORK)
        difference = abs(best.average_cost - renewal.average_cost)
        if difference > 1e-9 * renewal.average_cost:
            raise RuntimeError(f"BRVI and the renewal solver differ by {difference:g}")
        note = f"BRVI, checked against the renewal solver (they differ by {difference:.1g})"
    except NotConvergedError:
        note = "the renewal solver, as BRVI would pass its work limit here"
    except InputError:
        note = "the renewal solver, as BRVI needs steady traffic and at most 12 types"
    assert best.cost_bounds is not None
    checked_against = None if best is renewal else "renewal"
    return best, Reference(
        method=best.method, checked_against=checked_against, cost_bounds=best.cost_bounds, note=note
    )


class LearningCurve:
    """The learning curve of one run. With a folder, the gap goes to TensorBoard too."""

    def __init__(self, spec: RunSpec, folder: Path | None = None) -> None:
        self.spec = spec
        self._reference = reference_for(spec.problem)[1]
        evaluate(spec.problem, "optimal")  # loads the compiled loops before the clock starts
        self._board = _Board(folder / "tensorboard") if folder and has_extra("train") else None
        self._curve: list[Point] = []
        self._last: tuple[Checkpoint, Policy, int | None] | None = None
        self._started, self._scoring = time.perf_counter(), 0.0

    @property
    def last_point(self) -> Point | None:
        return self._curve[-1] if self._curve else None

    def add(
        self,
        steps: int,
        tabulate: Callable[[], Checkpoint],
        oldest_age: int | None,
        regret: float | None,
    ) -> None:
        began = time.perf_counter()
        checkpoint = tabulate()
        policy = guarded(self.spec.problem, checkpoint.policy, oldest_age)
        point = Point(steps=steps, gap=exact_gap(self.spec.problem, policy), regret=regret)
        self._last = checkpoint, policy, oldest_age
        self._curve = [earlier for earlier in self._curve if earlier.steps < steps] + [point]
        if self._board:
            self._board.write(point)
        self._scoring += time.perf_counter() - began

    def result(self, status: Status, **fields: Any) -> Run:
        began = time.perf_counter()
        problem, policy = self.spec.problem, None
        if self._last and status != "failed":
            (raw, sampled), policy, oldest_age = self._last
            scored = asdict(evaluate(problem, policy))
            fields |= {name: scored[name] for name in scored if name in RunResult.model_fields}
            fields |= {"unguarded_gap": exact_gap(problem, raw), "oldest_age": oldest_age}
            fields["switches"] = policy.to_dict().get("switches")
            if sampled is not None:
                score = evaluate(problem, guarded(problem, sampled, oldest_age))
                fields |= {"sampled_gap": score.gap, "sampled_cost": score.average_cost}
        now = time.perf_counter()
        result = RunResult(
            **dict(self.spec),
            **fields,
            status=status,
            seconds=now - self._started,
            scoring_seconds=self._scoring + now - began,
            reference=self._reference,
            versions=_versions(),
            curve=tuple(self._curve),
        )
        return Run(result, policy)

    def close(self) -> None:
        if self._board:
            self._board.close()


class _Board:
    def __init__(self, folder: Path) -> None:
        from tensorboard.summary.writer.event_file_writer import EventFileWriter

        self._writer = EventFileWriter(str(folder), filename_suffix=".exact")

    def write(self, point: Point) -> None:
        from tensorboard.compat.proto.event_pb2 import Event

        event = Event(wall_time=time.time(), step=point.steps)
        event.summary.value.add(tag="exact/gap", simple_value=point.gap)
        if point.regret is not None:
            event.summary.value.add(tag="exact/regret", simple_value=point.regret)
        self._writer.add_event(event)
        self._writer.flush()

    def close(self) -> None:
        self._writer.close()


def _versions() -> dict[str, str]:
    modules = ("hdmap_gym", "gymnasium", "numpy", "numba", "torch", "stable_baselines3")
    loaded = {name: str(sys.modules[name].__version__) for name in modules if name in sys.modules}
    return {"python": platform.python_version(), **loaded}
