"""Gaps to judge a learner by: those of the comparison policies, and what its discount costs."""

from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from typing import Any

from hdmap_gym.base.errors import InputError
from hdmap_gym.benchmark.results import Run
from hdmap_gym.envs.watching import unwatched
from hdmap_gym.learners.presets import STOCK_GAMMA
from hdmap_gym.scoring.kinds.env_settings import EnvSettings
from hdmap_gym.scoring.kinds.kind import Gap, Kind
from hdmap_gym.scoring.score import Score


def comparison_gaps(kind: Kind[Any], env: EnvSettings) -> dict[str, Gap]:
    """The gap of each comparison policy that the problem has."""
    gaps = {}
    for name in kind.comparisons:
        with suppress(InputError):  # as where a site has no Whittle index
            score = comparison_score(kind, env, name)[1]
            gaps[name] = Gap(score.gap, score.std_error)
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
