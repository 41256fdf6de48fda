"""Arms: an algorithm with one choice of settings. From what was asked for to the runs to do."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from math import prod
from typing import Any, NamedTuple

from hdmap_gym.base.checks import one_of, whole_number
from hdmap_gym.base.errors import InputError, explain
from hdmap_gym.kinds import kind_of, settings_for
from hdmap_gym.learners.presets import PRESETS, preset_for
from hdmap_gym.learners.registry import Learner, share_out
from hdmap_gym.scoring.kind import EnvSettings
from hdmap_gym.study.algorithms import algorithm_name, learner_for
from hdmap_gym.study.results import RunSpec
from hdmap_gym.study.settings import settings_key

MAX_RUNS = 100_000


class Arm(NamedTuple):
    """An algorithm with one choice of settings, which a study runs on each problem and seed.

    `defaults` are the settings before any was given, and `varied` those that `--vary` gave.
    """

    algo: str
    label: str | None
    preset: str | None
    settings: dict[str, Any]
    defaults: Mapping[str, Any] = {}
    varied: Mapping[str, Any] = {}

    @property
    def identity(self) -> tuple[str, str | None, str | None, str]:
        return self.algo, self.label, self.preset, settings_key(self.settings)


class Posed(NamedTuple):
    """A problem with the settings of its envs."""

    problem: Any
    env: EnvSettings


def plan_arms(
    starts: Sequence[Arm],
    posed: Posed,
    settings: Mapping[str, Any],
    vary: Mapping[str, Sequence[Any]],
) -> list[Arm]:
    """Each starting arm under the given settings, once for each point of the grid that it takes."""
    kind = kind_of(posed.problem, posed.env.observation)
    learners = {arm.algo: learner_for(arm.algo, arm.preset, kind, posed.env) for arm in starts}
    _check_grid(settings, vary, learners)
    arms: dict[Any, Arm] = {}
    for start in starts:
        learner = learners[start.algo]
        own = {key: vary[key] for key in vary if _takes(start.algo, learner, key)}
        given = {key: settings[key] for key in settings if _takes(start.algo, learner, key)}
        for values in product(*own.values()):
            point = dict(zip(own, values, strict=True))
            alone = {start.algo: learner._replace(defaults=start.settings)}
            chosen = share_out(given | point, alone)[start.algo]
            varied = {name: chosen[name] for name in (key.rpartition(".")[2] for key in point)}
            arm = start._replace(settings=chosen, varied=varied)
            arms.setdefault(arm.identity, arm)
    return list(arms.values())


def starting_arms(
    algos: Sequence[str], labels: Sequence[str], preset: str, posed: Posed
) -> list[Arm]:
    """Each algorithm with today's defaults. One label for several goes before each one's name."""
    algos, preset = [algorithm_name(algo) for algo in algos], one_of("preset", preset, PRESETS)
    names: Sequence[str | None] = labels or [None] * len(algos)
    if len(labels) == 1 < len(algos):
        names = [f"{labels[0]} {algo}" for algo in algos]
    if len(names) != len(algos):
        raise InputError(f"label: give one, or one for each algorithm, not {len(labels)}")
    kind, arms = kind_of(posed.problem, posed.env.observation), []
    for algo, label in zip(algos, names, strict=True):
        defaults = dict(learner_for(algo, preset, kind, posed.env).defaults)
        arms.append(Arm(algo, label, preset_for(algo, preset), defaults, defaults))
    return arms


def specs_of(
    arms: Sequence[Arm],
    problems: Mapping[str, Posed],
    seeds: Iterable[int],
    steps: int,
    guard: bool,
) -> list[tuple[Arm, RunSpec]]:
    """Every arm on every problem with every seed. What can be refused now, is."""
    steps, envs = whole_number("steps", steps, 1), {}
    for name, (problem, env) in problems.items():
        try:
            kind = kind_of(problem, env.observation)
            kind.check_learnable(env)
        except InputError as error:
            raise InputError(f"problem {name}: {explain(error)}") from None
        for arm in arms:
            # A function of the user's gets the actions that were asked for, and no others.
            ours = learner_for(arm.algo, arm.preset, kind, env).names is not None
            flat = kind.offers_flat_actions() and (ours or env.action)
            envs[name, arm.algo] = env.model_copy(update={"action": "flat" if flat else None})
    return [
        (
            arm,
            RunSpec(
                algo=arm.algo,
                label=arm.label,
                preset=arm.preset,
                settings=arm.settings,
                problem_name=name,
                problem=posed.problem,
                env=envs[name, arm.algo],
                seed=seed,
                steps=steps,
                guard=guard,
            ),
        )
        for seed in seeds
        for name, posed in problems.items()
        for arm in arms
    ]


def plan_runs(
    algos: Sequence[str],
    problems: Mapping[str, Any],
    seeds: Iterable[int],
    steps: int,
    preset: str = "tuned",
    settings: Mapping[str, Any] | None = None,
    env: EnvSettings | None = None,
    guard: bool = False,
    labels: Sequence[str] = (),
) -> list[RunSpec]:
    """The runs of one choice of settings, outside any study."""
    env = env or EnvSettings()
    posed = {name: Posed(one, settings_for(one, env)) for name, one in problems.items()}
    first = next(iter(posed.values()))
    arms = plan_arms(starting_arms(algos, labels, preset, first), first, settings or {}, {})
    return [spec for _, spec in specs_of(arms, posed, seeds, steps, guard)]


def _takes(algo: str, learner: Learner, key: str) -> bool:
    scope, _, name = key.rpartition(".")
    return scope == algo if scope else learner.names is None or name in learner.names


def _check_grid(
    settings: Mapping[str, Any], vary: Mapping[str, Sequence[Any]], learners: Mapping[str, Learner]
) -> None:
    for key, values in vary.items():
        if not values or len(set(map(settings_key, values))) < len(values):
            raise InputError(f"vary: {key} needs one or more values, each once")
    if prod(map(len, vary.values())) > MAX_RUNS:
        raise InputError(f"vary: a benchmark holds at most {MAX_RUNS:,} runs")
    for key, value in ({key: values[0] for key, values in vary.items()} | dict(settings)).items():
        if not any(_takes(algo, learner, key) for algo, learner in learners.items()):
            share_out({key: value}, learners)  # says why nobody takes it
    for algo, learner in learners.items():
        fixed, varied = (
            [key.rpartition(".")[2] for key in keys if _takes(algo, learner, key)]
            for keys in (settings, vary)
        )
        for name in varied:
            if varied.count(name) > 1:
                raise InputError(f"vary: {name} is varied twice")
            if name in fixed:
                raise InputError(f"vary: {name} is both varied and set")
