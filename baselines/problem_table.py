"""Prints the table in docs/suites.md of what each problem of the suites tests."""

from typing import Any

import gymnasium as gym
import numpy as np

import hdmap_gym as hg
from hdmap_gym.base.labels import percent
from hdmap_gym.base.pages import markdown_text
from hdmap_gym.kinds import kind_of, load
from hdmap_gym.scoring.kind import EnvSettings, Gap
from hdmap_gym.study.config import SUITES
from hdmap_gym.study.report.scale import best_comparison

HEADER = (
    *("problem", "suites", "size", "mean wait", "best at gamma 0.99", "best comparison policy"),
    "a score is",
)


def size(problem: Any) -> str:
    if isinstance(problem, hg.City):
        return f"{len(problem.sites):,} sites, cap {problem.cap}"
    states = f", {problem.state_count} traffic states" if problem.traffic else ""
    return f"{problem.action_count} actions{states}"


def mean_wait(problem: Any) -> str:
    """Slots between a site's updates. A city's is simulated, over all its sites."""
    if not isinstance(problem, hg.City):
        return f"{1 / hg.stationary_distribution(problem)[0].sum():.1f}"
    policy = hg.solve(problem).policy or hg.baseline("gain-index", problem)
    envs = gym.make_vec("HDMapRecruitCity-v0", 64, city=problem, max_episode_steps=-1)
    ages, updates = envs.reset(seed=0)[0], []
    for _ in range(2_500):
        ages, _, _, _, info = envs.step(policy(ages))
        updates.append(info["updated"].mean())
    return f"about {1 / np.mean(updates[500:]):.1f}"


def gap_text(gap: Gap) -> str:
    return percent(gap.value) + ("" if gap.std_error is None else f" ± {percent(gap.std_error)}")


def row(name: str) -> list[str]:
    suites = [suite for suite in SUITES if name in SUITES[suite].problems]
    env, problem = (
        EnvSettings.model_validate(SUITES[suites[0]].problems[name]),
        load(name).problem,
    )
    kind = kind_of(problem, env.observation)
    discounted, best = kind.discounted(0.99), best_comparison(kind, env)
    assert best is not None
    exact = best.gap.exact
    against = "the optimum" if kind.best().against == "optimum" else "a bound"
    return [
        name,
        ", ".join(suites),
        size(problem) + ", hidden" * (env.observation == "hidden"),
        mean_wait(problem),
        "not known" if discounted is None else gap_text(kind.gap(discounted, seed=0)),
        f"{gap_text(best.gap)} ({best.name})",
        f"{'exact' if exact else 'estimated'}, to {against}",
    ]


if __name__ == "__main__":
    names = dict.fromkeys(name for suite in SUITES.values() for name in suite.problems)
    print(markdown_text(HEADER, map(row, names)), end="")
