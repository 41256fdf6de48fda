"""What `--algo` may name, and the gaps by which to judge it.

It names a learner or a comparison policy. The gaps are those of the comparison policies, and what a
learner's discount costs.
"""

from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

from hdmap_gym.base.checks import suggest
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.envs.watching import unwatched
from hdmap_gym.kinds import comparison_names
from hdmap_gym.learners.presets import STOCK_GAMMA
from hdmap_gym.learners.registry import BUILT_IN, Learner, find_learner
from hdmap_gym.learners.settings import Settings
from hdmap_gym.learners.task import NotApplicable, Task
from hdmap_gym.scoring.kind import EnvSettings, Gap, Kind
from hdmap_gym.scoring.score import Score
from hdmap_gym.study.results import Run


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
    """Some kinds have a comparison of a learner's name, which there takes the learner's place."""
    if algo in kind.comparisons or (algo in comparison_names() and algo not in BUILT_IN):
        return Learner(partial(_compare, algo, kind, env), {}, Settings)
    return find_learner(algo, preset or "tuned", kind.facts().offers)


def _compare(name: str, kind: Kind[Any], settings: EnvSettings, task: Task) -> None:
    if name not in kind.comparisons:
        offered = ", ".join(kind.comparisons) or "none"
        raise NotApplicable(f"this problem's comparison policies are {offered}")
    with unwatched():
        env = kind.make_env(settings)
    task.record(kind.comparison(name), env)


def comparison_gaps(kind: Kind[Any], env: EnvSettings) -> dict[str, Gap]:
    """The gap of each comparison policy that the problem has."""
    gaps = {}
    for name in kind.comparisons:
        with suppress(InputError):  # as where a site has no Whittle index
            score = comparison_score(kind, env, name)[1]
            gaps[name] = Gap(score.gap, score.std_error, score.exact)
    return gaps


@lru_cache(maxsize=256)
def comparison_score(kind: Kind[Any], settings: EnvSettings, name: str) -> tuple[Any, Score]:
    """A comparison policy, or None if it has memory, and its score."""
    with unwatched():
        agent, env = kind.comparison(name), kind.make_env(settings)
        policy = kind.policy_of(agent, env)
        if policy is None:
            return None, kind.estimate(agent, env, seed=0, final=True)
        return policy, kind.score(policy, seed=0)


def discount_gaps(kind: Kind[Any], runs: Iterable[Run]) -> dict[float, Gap]:
    """By each discount that the runs used, the gap of the best policy under it."""
    gaps = {}
    for gamma in sorted({gamma for run in runs if (gamma := _discount_of(run)) is not None}):
        with suppress(InputError):
            if (policy := kind.discounted(gamma)) is not None:
                gaps[gamma] = kind.gap(policy, seed=0)
    return gaps


def _discount_of(run: Run) -> float | None:
    gamma = run.result.settings.get("gamma", STOCK_GAMMA if run.result.preset == "stock" else None)
    return float(gamma) if isinstance(gamma, int | float) and 0 <= gamma < 1 else None
