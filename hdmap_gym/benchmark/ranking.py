"""Runs from any folders, sorted into leagues whose members can fairly be ranked together."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.files import to_json
from hdmap_gym.benchmark.results import RESULT, Run, RunResult
from hdmap_gym.benchmark.statistics import Estimate, chance_to_beat, iqm_estimate
from hdmap_gym.benchmark.study import MANIFEST, planned_runs
from hdmap_gym.core.problem import Problem
from hdmap_gym.core.scenarios import scenarios
from hdmap_gym.learners.task import EnvSettings

NEAR = 0.01  # the gap that `steps_to_near` waits for
_BUDGET_SLACK = 1.05  # budgets this close are one, since loops stop at the end of a batch


class Standing(NamedTuple):
    """One algorithm on one or more problems. A run that did not finish counts as the worst.

    Attributes:
        rank: From 1; None if the algorithm lacks some of the problems.
        gap: The interquartile mean of the final gap.
        steps_to_near: The median steps at which a run first came within 1%.
        regret: The interquartile mean of cumulative regret; None if it was not counted.
        thresholds_found: The share of runs that act optimally at every age that matters.
        steps_taken: The most that a run took.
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
    thresholds_found: float
    steps_taken: int
    seconds: float


@dataclass
class League:
    """Runs under one env setting and one budget, as `runs[problem][algo]`, in order of seed."""

    env: EnvSettings
    steps: int
    problems: dict[str, Problem]
    runs: dict[str, dict[str, list[Run]]]

    @cached_property
    def algos(self) -> list[str]:
        return sorted({algo for by_algo in self.runs.values() for algo in by_algo})

    @cached_property
    def ranking(self) -> list[Standing]:
        return self._standings(list(self.runs))

    @cached_property
    def by_problem(self) -> dict[str, list[Standing]]:
        return {name: self._standings([name]) for name in self.runs}

    def beats(self, algo: str, other: str) -> Estimate | None:
        """The chance that a run of `algo` ends better, over the problems that both ran."""
        shared = [by_algo for by_algo in self.runs.values() if algo in by_algo and other in by_algo]
        if not shared:
            return None
        ours, theirs = ([_order(by_algo[name]) for by_algo in shared] for name in (algo, other))
        return chance_to_beat(ours, theirs)

    def _standings(self, problems: Sequence[str]) -> list[Standing]:
        rows = []
        for algo in self.algos:
            groups = [self.runs[name][algo] for name in problems if algo in self.runs[name]]
            if groups:
                rows.append(_standing(algo, groups))

        def merit(row: Standing) -> tuple[bool, float, float]:
            return (
                row.problems < len(problems),
                row.gap.value,
                (row.infinite + row.failed) / row.runs,
            )

        rows.sort(key=merit)
        merits = [merit(row) for row in rows]
        return [
            row._replace(rank=None if own[0] else merits.index(own) + 1)
            for row, own in zip(rows, merits, strict=True)
        ]


def final_gap(result: RunResult) -> float:
    return result.gap if result.status == "done" and result.gap is not None else math.inf


def load_runs(folders: Iterable[Path]) -> tuple[list[Run], list[str]]:
    """Every run in or below the folders, once, and a warning for each unfinished benchmark."""
    found: dict[Path, Path] = {}
    warnings = []
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"{folder}: is not a folder")
        results = sorted(path for path in folder.rglob(RESULT) if path.parent.name != ".new")
        if not results:
            raise InputError(f"{folder}: holds no run; a run's folder has a {RESULT}")
        found |= {path.resolve(): path.parent for path in results}
        for manifest in sorted(folder.rglob(MANIFEST)):
            have, planned = (
                len(list(manifest.parent.glob(f"runs/*/*/*/{RESULT}"))),
                planned_runs(manifest),
            )
            if have < planned:
                warnings.append(f"{manifest.parent.name} has only {have} of its {planned} runs.")
    runs: dict[Hashable, tuple[Run, Path]] = {}
    for folder in found.values():
        run = Run.load(folder)
        result = run.result
        key = _variant(result), result.problem, result.env, result.steps, result.seed
        twin, place = runs.setdefault(key, (run, folder))
        if (twin.result.status, twin.result.curve) != (result.status, result.curve):
            raise InputError(
                f"{place} and {folder}: both hold seed {result.seed} of {result.algo} with the "
                "same settings, but differ; leave one out, or give them other names or seeds"
            )
    return [run for run, _ in runs.values()], list(dict.fromkeys(warnings))


def leagues_of(runs: Sequence[Run]) -> list[League]:
    """The largest league first."""
    results = [run.result for run in runs]
    algo_labels = _labels(results, _variant, _algo_name)
    problem_labels = _labels(results, lambda one: one.problem, lambda one: one.problem_name)
    longest: dict[Hashable, int] = defaultdict(int)
    for result in results:
        longest[_variant(result), result.env] = max(
            longest[_variant(result), result.env], result.steps
        )

    def budget(result: RunResult) -> int:
        # A recorded run that broke off may not know its budget, yet must stay in its league.
        unknown = result.status != "done" and result.steps == result.steps_taken
        return longest[_variant(result), result.env] if unknown else result.steps

    order = {name: index for index, name in enumerate(scenarios())}
    leagues: list[League] = []
    for run in sorted(runs, key=lambda run: (budget(run.result), run.result.seed)):
        result, steps = run.result, budget(run.result)
        fitting = (
            one for one in leagues if one.env == result.env and steps <= one.steps * _BUDGET_SLACK
        )
        if (league := next(fitting, None)) is None:
            leagues.append(league := League(result.env, steps, {}, {}))
        name = problem_labels[result.problem]
        league.problems[name] = result.problem
        league.runs.setdefault(name, {}).setdefault(algo_labels[_variant(result)], []).append(run)
    for league in leagues:
        names = sorted(league.runs, key=lambda name: (order.get(name, len(order)), name))
        league.runs = {name: dict(sorted(league.runs[name].items())) for name in names}
    return sorted(leagues, key=lambda league: -sum(row.runs for row in league.ranking))


def _variant(result: RunResult) -> Hashable:
    return result.algo, result.preset, to_json(sorted(result.settings.items()), indent=None)


def _algo_name(result: RunResult) -> str:
    return f"{result.algo} (stock)" if result.preset == "stock" else result.algo


def _labels(
    results: Sequence[RunResult],
    identity: Callable[[RunResult], Hashable],
    name: Callable[[RunResult], str],
) -> dict[Hashable, str]:
    """A label for each distinct thing. Different things of one name are numbered."""
    labels: dict[Hashable, str] = {}
    for result in results:
        if identity(result) not in labels:
            label, number = name(result), 1
            while label in labels.values():
                number += 1
                label = f"{name(result)} ({number})"
            labels[identity(result)] = label
    return labels


def _order(runs: Sequence[Run]) -> Floats:
    """Gaps as sortable numbers: an infinite one after all finite ones, and a failure after that."""
    top = np.finfo(float).max
    done = [run.result.status == "done" for run in runs]
    return np.where(done, np.minimum([final_gap(run.result) for run in runs], top / 2), top)


def _standing(algo: str, groups: Sequence[Sequence[Run]]) -> Standing:
    results = [run.result for group in groups for run in group]
    done = [result for result in results if result.status == "done"]

    def each(figure: Callable[[RunResult], float]) -> list[Floats]:
        return [
            np.array(
                [figure(run.result) if run.result.status == "done" else math.inf for run in group]
            )
            for group in groups
        ]

    def first_near(result: RunResult) -> float:
        return next((point.steps for point in result.curve if point.gap <= NEAR), math.inf)

    counted = done and all(result.regret is not None for result in done)
    return Standing(
        rank=None,
        algo=algo,
        problems=len(groups),
        runs=len(results),
        gap=iqm_estimate(each(final_gap)),
        worst_gap=max(final_gap(result) for result in results),
        infinite=sum(result.gap == math.inf for result in done),
        failed=len(results) - len(done),
        steps_to_near=float(np.median(np.concatenate(each(first_near)))),
        regret=iqm_estimate(each(lambda one: one.regret or 0.0)).value if counted else None,
        thresholds_found=sum(bool(result.thresholds_found) for result in done) / len(results),
        steps_taken=max(result.steps_taken for result in results),
        seconds=float(np.median([result.seconds for result in done] or [0])),
    )
