"""What `--algo` may name: a learner, or a comparison policy of any kind of problem."""

from functools import partial
from typing import Any

from hdmap_gym.base.checks import suggest
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.envs.watching import unwatched
from hdmap_gym.learners.registry import BUILT_IN, Learner, find_learner
from hdmap_gym.learners.settings import Settings
from hdmap_gym.learners.task import NotApplicable, Task
from hdmap_gym.scoring.kinds.env_settings import EnvSettings
from hdmap_gym.scoring.kinds.kind import Kind
from hdmap_gym.scoring.kinds.registry import comparison_names


def is_algorithm(name: str) -> bool:
    return ":" in name or name in (*BUILT_IN, *comparison_names())


def algorithm_name(algo: str) -> str:
    name = algo.strip() if ":" in algo else algo.strip().casefold()
    if not is_algorithm(name):
        known = dict.fromkeys([*BUILT_IN, *comparison_names()])
        raise InputError(
            f"algo: unknown value {brief(algo)}; {suggest(name, known)} (an agent of your own is "
            "named as module:function)"
        )
    return name


def learner_for(algo: str, preset: str | None, kind: Kind[Any], env: EnvSettings) -> Learner:
    if algo in comparison_names():
        return Learner(partial(_compare, algo, kind, env), {}, Settings)
    return find_learner(algo, preset or "tuned")


def _compare(name: str, kind: Kind[Any], settings: EnvSettings, task: Task) -> None:
    if name not in kind.comparisons:
        raise NotApplicable(f"this problem's comparison policies are {', '.join(kind.comparisons)}")
    with unwatched():
        env = kind.make_env(settings)
    task.record(kind.comparison(name), env)
