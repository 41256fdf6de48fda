"""Runs from any folders, sorted into leagues: groups that can fairly be ranked together."""

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.files import to_json
from hdmap_gym.benchmark.arm_names import ArmName, arm_key, arm_names
from hdmap_gym.benchmark.results import Run, RunResult
from hdmap_gym.benchmark.standing import Standing, ranked, standing_of
from hdmap_gym.benchmark.statistics import Estimate, chance_to_beat
from hdmap_gym.scoring.kinds.env_settings import EnvSettings
from hdmap_gym.scoring.kinds.kind import Kind
from hdmap_gym.scoring.kinds.registry import named_problems

_BUDGET_SLACK = 1.05  # budgets this close are one, since loops stop at the end of a batch


@dataclass
class League:
    """Runs under one env setting, budget and guard, as `runs[problem][arm]`, in order of seed.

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
                rows.append(standing_of(algo, groups, reason))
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
            groups.append((League(env, steps, result.guard), []))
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
        max(steps, league.steps) <= min(steps, league.steps) * _BUDGET_SLACK
        and (league.guard == result.guard or not kind.has_guard)
        and env.model_copy(update=alike) == league.env
        and (env.observation == league.env.observation or len(kind.observations) == 1)
        and all(one == kind for one in league.kinds.values() if one.problem == kind.problem)
    )


def _fill(
    league: League, runs: Sequence[Run], arms: dict[Any, ArmName], problems: dict[Any, str]
) -> None:
    """Put the runs into the league, under the names of their problems and arms."""
    places = {name: index for index, name in enumerate(named_problems())}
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
