"""Runs from any folders, sorted into leagues: groups that can fairly be ranked together.

A league has a standing for each arm. Its figures are statistics for a few seeds, after Agarwal et
al. (2021): interquartile means, with intervals from a bootstrap within each problem. Lower is
better, and inf is a value like any other.
"""

import math
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.files import to_json
from hdmap_gym.kinds import problem_names
from hdmap_gym.scoring.kind import EnvSettings, Figure, Gap, Kind, Measure
from hdmap_gym.study.loading import ArmName, arm_key, arm_names
from hdmap_gym.study.results import Run, RunResult

MIN_SEEDS = 5  # with fewer, a bootstrap interval is far too narrow
RESAMPLES = 2_000
NEAR = 0.01  # the gap that `steps_to_near` waits for
_BUDGET_SLACK = 1.05  # budgets this close are one, since loops stop at the end of a batch

_Of = Callable[[RunResult], float]


class Estimate(NamedTuple):
    """A value with its 95% interval, which is None where there are too few seeds."""

    value: float
    low: float | None
    high: float | None


def iqm(values: Any, axis: int = -1) -> Any:
    """The interquartile mean: that of what is left without the best and the worst quarter."""
    return stats.trim_mean(values, 0.25, axis=axis)


def iqm_estimate(by_problem: Sequence[Floats], interval: bool = True) -> Estimate:
    """The IQM over the runs of all problems. The bootstrap resamples within each problem."""
    seeds = min(len(runs) for runs in by_problem) if interval else 0

    def pooled(*samples: Floats, axis: int = -1) -> Any:
        if len({sample.shape[axis] for sample in samples}) > 1:
            return _weighted_iqm(samples)
        return iqm(np.concatenate(samples, axis=axis), axis)

    return _estimate(pooled, by_problem, seeds)


def chance_to_beat(ours: Sequence[Floats], theirs: Sequence[Floats]) -> Estimate:
    """The chance that our run ends below theirs, on a random problem. Ties count half."""

    def mean_chance(*samples: Floats, axis: int = -1) -> Any:
        chances = []
        for our, their in zip(samples[: len(ours)], samples[len(ours) :], strict=True):
            test = stats.mannwhitneyu(their, our, axis=axis, method="asymptotic")
            chances.append(test.statistic / (our.shape[axis] * their.shape[axis]))
        return np.mean(chances, axis=0)

    samples = [*ours, *theirs]
    return _estimate(mean_chance, samples, min(len(runs) for runs in samples))


def curve_band(gaps: Floats) -> tuple[Floats, Floats | None, Floats | None]:
    """From gaps of shape (points, seeds): each point's IQM, and its interval if seeds suffice."""
    if gaps.shape[1] < MIN_SEEDS:
        return iqm(gaps), None, None
    low, high = _interval(iqm, [gaps])
    return iqm(gaps), low, high


def largest_error(gaps: Iterable[Gap]) -> float | None:
    """Of the finite estimates among them. None if there is none, or one has no standard error."""
    errors = [gap.std_error for gap in gaps if not gap.exact and gap.value < math.inf]
    known = [error for error in errors if error is not None and error < math.inf]
    return max(known) if known and len(known) == len(errors) else None


def _weighted_iqm(samples: Sequence[Floats]) -> Any:
    """The IQM in which each problem weighs the same, however many seeds it has."""
    values = np.concatenate(samples, axis=-1)
    weights = np.concatenate([np.full(part.shape[-1], 1 / part.shape[-1]) for part in samples])
    order = np.argsort(values, axis=-1)
    edges = np.cumsum(weights[order], axis=-1) / len(samples)
    inside = np.diff(edges.clip(0.25, 0.75), axis=-1, prepend=0.25)
    return (np.where(inside > 1e-12, np.take_along_axis(values, order, -1), 0) * inside).sum(-1) * 2


def _estimate(statistic: Callable[..., Any], samples: Sequence[Floats], seeds: int) -> Estimate:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about a p-value, which is not used
        value = float(statistic(*samples))
    if seeds < MIN_SEEDS or math.isnan(value):
        return Estimate(value, None, None)
    low, high = _interval(statistic, samples)
    return Estimate(value, float(low), float(high))


def _interval(statistic: Callable[..., Any], samples: Sequence[Floats]) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy's own interval interpolates, which inf spoils
        found = stats.bootstrap(
            samples,
            statistic,
            n_resamples=RESAMPLES,
            batch=250,
            axis=-1,
            method="percentile",
            rng=np.random.default_rng(0),
        )
    return np.quantile(found.bootstrap_distribution, [0.025, 0.975], axis=-1, method="inverted_cdf")


class Standing(NamedTuple):
    """One arm on one or more problems. A run that did not finish counts as the worst.

    Attributes:
        rank: From 1; None if `reason` says why it has none.
        gap: The interquartile mean of the final gap; NaN if it has no run.
        steps_to_near: The median steps from which a run stayed within 1%; None with no training.
        regret: The interquartile mean of cumulative regret; None if it was not counted.
        thresholds_found: The share of runs that act optimally at every age that matters; None if
            that cannot be told of some run.
        steps_taken: The most that a run took.
        unguarded_gap: `gap` for the agents as they stand; None if the guard applied to no run.
        rescued: The runs whose gap is finite only thanks to the guard.
        exact: Whether no run's gap is an estimate.
        std_error: The largest standard error of a run's estimated gap; None if one has none.
        against: "optimum", "bound", or "mixed" where the problems differ in that.
        self_reported: Whether a `Recorder` wrote any of the runs.
        figures: The interquartile mean of each figure that the measure has beside the gap.
    """

    rank: int | None
    algo: str
    problems: int
    runs: int
    gap: Estimate
    worst_gap: float
    infinite: int
    failed: int
    steps_to_near: float | None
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
    figures: dict[str, float]


def standing_of(
    algo: str, groups: Sequence[Sequence[RunResult]], reason: str | None, measure: Measure
) -> Standing:
    """The arm's row, from its runs on each problem. `ranked` gives it its rank."""
    results = [result for group in groups for result in group]
    done = [result for result in results if result.finished]

    def figures(figure: _Of, group: Sequence[RunResult], worst: float = math.inf) -> list[float]:
        return [figure(one) if one.finished else worst for one in group]

    def middle(figure: _Of, interval: bool = False, worst: float = math.inf) -> Estimate:
        if not results:
            return Estimate(math.nan, None, None)
        return iqm_estimate([np.array(figures(figure, group, worst)) for group in groups], interval)

    def beside(name: str, figure: Figure) -> float:
        return middle(lambda one: one.figures.get(name, figure.worst), worst=figure.worst).value

    near = float(np.median(figures(_steps_to_near, results) or [math.inf]))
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
        steps_to_near=None if "training" in measure.left_out else near,
        regret=middle(lambda one: one.regret or 0.0).value if counted else None,
        thresholds_found=None if None in found or not results else found.count(True) / len(results),
        steps_taken=max((result.steps_taken for result in results), default=0),
        seconds=float(np.median([result.seconds for result in done] or [0])),
        reason=reason,
        unguarded_gap=middle(_unguarded_gap).value if guarded else None,
        rescued=sum(result.rescued for result in done),
        exact=all(result.exact for result in done),
        std_error=largest_error(Gap(one.final_gap, one.std_error, one.exact) for one in done),
        against=against.pop() if len(against) == 1 else "mixed",
        self_reported=any(result.self_reported for result in results),
        figures={name: beside(name, figure) for name, figure in measure.beside},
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


@dataclass
class League:
    """Runs under one measure, env setting, budget and guard, as `runs[problem][arm]`, by seed.

    Attributes:
        guard: Whether the guard applies, on those problems that have one.
        kinds: Each problem's kind; `envs` has its settings, whose observation may be its own.
        arms: What sets each arm apart. Where only some of an arm's runs are unranked, those are
            an arm of their own.
        not_applicable: `[problem][arm]` is why the arm cannot take the problem.
    """

    env: EnvSettings
    steps: int
    guard: bool
    measure: Measure
    kinds: dict[str, Kind[Any]] = field(default_factory=dict)
    envs: dict[str, EnvSettings] = field(default_factory=dict)
    arms: dict[str, ArmName] = field(default_factory=dict)
    runs: dict[str, dict[str, list[Run]]] = field(default_factory=dict)
    not_applicable: dict[str, dict[str, str]] = field(default_factory=dict)

    @cached_property
    def algos(self) -> list[str]:
        """The names of the arms, in the order in which they get their colours."""
        return sorted(self.arms, key=_naturally)

    @cached_property
    def ranking(self) -> list[Standing]:
        return self._standings(list(self.runs))

    @cached_property
    def by_problem(self) -> dict[str, list[Standing]]:
        return {name: self._standings([name]) for name in self.runs}

    @cached_property
    def episodes(self) -> dict[int, list[str]]:
        """The arms that took steps, by the length of their episodes; -1 is no resets."""
        if "training" in self.measure.left_out:
            return {}
        arms = defaultdict(set)
        for by_arm in self.runs.values():
            for arm, runs in by_arm.items():
                for result in (run.result for run in runs if run.result.steps_taken):
                    arms[result.episode_length].add(arm)
        return {length: sorted(arms[length]) for length in sorted(arms, reverse=True)}

    def standing(self, problem: str, algo: str) -> Standing | None:
        """The arm's row on that problem; None if it was not tried there."""
        return next((row for row in self.by_problem[problem] if row.algo == algo), None)

    def beats(self, algo: str, other: str) -> Estimate | None:
        """The chance that a run of `algo` ends better, over the problems that both ran."""
        shared = [by_algo for by_algo in self.runs.values() if algo in by_algo and other in by_algo]
        pair = (algo, other)
        runs = [run for by_algo in shared for name in pair for run in by_algo[name]]
        if not shared or any(run.result.unranked for run in runs):
            return None
        ours, theirs = ([_order(by_algo[name]) for by_algo in shared] for name in pair)
        return chance_to_beat(ours, theirs)

    def _standings(self, problems: Sequence[str]) -> list[Standing]:
        rows = []
        for algo in self.algos:
            ran = [name for name in problems if algo in self.runs[name]]
            groups = [[run.result for run in self.runs[name][algo]] for name in ran]
            refused = [name for name in problems if algo in self.not_applicable.get(name, ())]
            reason = next((one.unranked for group in groups for one in group), None)
            if refused and len(problems) == 1:
                reason = reason or f"not applicable: {self.not_applicable[refused[0]][algo]}"
            elif refused:
                reason = reason or f"not applicable to {', '.join(refused)}"
            elif len(ran) < len(problems):
                reason = reason or f"ran {len(ran)} of {len(problems)} problems"
            if ran or refused:
                rows.append(standing_of(algo, groups, reason, self.measure))
        return ranked(rows)


def leagues_of(runs: Sequence[Run]) -> list[League]:
    """The largest league first. The order of the runs changes nothing."""
    longest: dict[Hashable, int] = defaultdict(int)
    for result in (run.result for run in runs):
        key = arm_key(result), result.env
        longest[key] = max(longest[key], result.steps)

    def budget(result: RunResult) -> int:
        # A recorded run that broke off may not know its budget, yet must stay in its league.
        unknown = not result.finished and result.steps == result.steps_taken
        return longest[arm_key(result), result.env] if unknown else result.steps

    def order(run: Run) -> tuple[Any, ...]:
        one = run.result
        return not one.kind.has_guard, budget(one), one.env.observation, one.guard, one.seed

    groups: list[tuple[League, list[Run]]] = []
    for run in sorted(runs, key=order):
        result, steps = run.result, budget(run.result)
        fitting = [group for group in groups if _fits(group[0], result, steps)]
        if not fitting:
            env = result.env.model_copy(update={"action": None})
            groups.append((League(env, steps, result.guard, result.kind.listing.measure), []))
        league, members = min(
            fitting or groups[-1:], key=lambda group: group[0].guard != result.guard
        )
        league.kinds[str(hash(result.kind))] = result.kind  # named once all are known
        members.append(run)
    arms, problems = arm_names([run.result for run in runs]), _problem_names(runs)
    for league, members in groups:
        _fill(league, members, arms, problems)
    return [league for league, _ in sorted(groups, key=lambda group: -len(group[1]))]


def _fits(league: League, result: RunResult, steps: int) -> bool:
    """Whether a run with that budget belongs in the league.

    Flat actions make no difference, and neither does the observation where a kind has only one.
    """
    kind, env = result.kind, result.env
    alike = {"action": None, "observation": league.env.observation}
    return (
        kind.listing.measure == league.measure
        and max(steps, league.steps) <= min(steps, league.steps) * _BUDGET_SLACK
        and (league.guard == result.guard or not kind.has_guard)
        and env.model_copy(update=alike) == league.env
        and (env.observation == league.env.observation or len(kind.listing.observations) == 1)
        and all(one == kind for one in league.kinds.values() if one.problem == kind.problem)
    )


def _fill(
    league: League, runs: Sequence[Run], arms: dict[Any, ArmName], problems: dict[Any, str]
) -> None:
    """Put the runs into the league, under the names of their problems and arms."""
    places = {name: index for index, name in enumerate(problem_names())}
    names = {problems[run.result.problem] for run in runs}
    league.kinds = {}
    league.runs = {
        name: {} for name in sorted(names, key=lambda name: (places.get(name, len(places)), name))
    }
    results = [run.result for run in runs]
    earned = {arms[arm_key(one)].name for one in results if one.finished and not one.unranked}
    for run in sorted(runs, key=lambda run: run.result.seed):
        result = run.result
        name, arm = problems[result.problem], arms[arm_key(result)]
        if result.unranked and arm.name in earned:
            arm = arm._replace(name=f"{arm.name}, unranked runs")
        league.kinds[name], league.envs[name], league.arms[arm.name] = result.kind, result.env, arm
        if result.status == "not applicable":
            league.not_applicable.setdefault(name, {})[arm.name] = result.error or ""
        else:
            league.runs[name].setdefault(arm.name, []).append(run)
    for name, by_arm in league.runs.items():
        league.runs[name] = {arm: by_arm[arm] for arm in league.algos if arm in by_arm}


def _problem_names(runs: Sequence[Run]) -> dict[Any, str]:
    """Different problems of one name are numbered."""
    called: dict[Any, str] = {}
    for result in sorted((run.result for run in runs), key=lambda one: one.problem_name):
        called.setdefault(result.problem, result.problem_name)
    names: dict[Any, str] = {}
    for problem in sorted(called, key=lambda one: (called[one], to_json(one.to_dict()))):
        name, number = called[problem], 1
        while name in names.values():
            number += 1
            name = f"{called[problem]} ({number})"
        names[problem] = name
    return names


def _naturally(name: str) -> list[Any]:
    """A key that puts "bins=4" before "bins=16"."""
    parts = re.split(r"([0-9]+(?:\.[0-9]+)?(?:e-?[0-9]+)?)", name)
    return [(float(part), part) if index % 2 else part for index, part in enumerate(parts)]


def _order(runs: Sequence[Run]) -> Floats:
    """Gaps as sortable numbers: an infinite one after all finite ones, and a failure after that."""
    top = np.finfo(float).max
    done = [run.result.finished for run in runs]
    return np.where(done, np.minimum([run.result.final_gap for run in runs], top / 2), top)
