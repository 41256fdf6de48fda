"""How fast `hg.collect` makes a log, and how each estimator's error falls as the log grows."""

import warnings
from functools import partial

import gymnasium as gym
import numpy as np
from timing import Row, fastest, show

import hdmap_gym as hg
from hdmap_gym.base.labels import percent
from hdmap_gym.base.pages import markdown_text
from hdmap_gym.kinds.offline.estimators import METHODS

STEPS, COPIES, CITY_STEPS = 4_096_000, 4_096, 20_000
SIZES, SEEDS = (10_000, 100_000, 1_000_000), 10
CASES = (("lh", "age", 4), ("lh", "age", 7), ("drift", "age", 7), ("drift", "hidden", 7))


def step_many(envs: gym.vector.VectorEnv) -> None:
    envs.reset(seed=0)
    actions = np.ones(COPIES, np.int64)
    for _ in range(STEPS // COPIES):
        envs.step(actions)


def speeds() -> list[Row]:
    rows = []
    for name, env_id in (("lh", "HDMapRecruit-v0"), ("rush-hour", "HDMapRecruitTraffic-v0")):
        envs = gym.make_vec(env_id, COPIES, problem=name, reward="sampled")
        log = partial(hg.collect, name, "optimal", STEPS, epsilon=0.1)
        ours, vector = (STEPS / took / 1e6 for took in fastest(log, partial(step_many, envs)))
        measured = f"{ours:.1f} million steps a second; the vector env {vector:.1f} million"
        target = "5 million, or half the vector env's"
        rows.append(Row(f"a log of `{name}`", measured, target, ours >= min(5, vector / 2)))
    (took,) = fastest(partial(hg.collect, "pair", "optimal", CITY_STEPS), repeats=2)
    return [*rows, Row("a log of `pair`", f"{CITY_STEPS / took:,.0f} steps a second")]


def errors(name: str, observation: str, wait: int) -> list[list[str]]:
    """Each method's mean error over the seeds, and how many of them drew a `CoverageWarning`.

    The target recruits everybody from that age on, with 20% of its actions at random.
    """
    rule = np.eye(4)[hg.Policy.from_switches([(1, 0), (wait, 3)]).table(wait)]
    target = hg.Policy.from_probabilities(0.8 * rule + 0.05)
    exact, hidden = hg.evaluate(name, target).average_cost, observation == "hidden"
    where = f"`{name}`" + ", confounded" * hidden
    rows = {method: [where, str(wait), f"`{method}`"] for method in METHODS[: 1 if hidden else 3]}
    for steps in SIZES:
        log = partial(hg.collect, name, "optimal", steps, epsilon=0.4, observation=observation)
        logs = [log(seed) for seed in range(SEEDS)]
        for method, row in rows.items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                costs = np.array([hg.off_policy_cost(data, target, method) for data in logs])
            doubts = sum(one.category is hg.CoverageWarning for one in caught)
            row.append(percent(abs(costs / exact - 1).mean()) + f" ({doubts})" * (doubts > 0))
    return list(rows.values())


if __name__ == "__main__":
    show(speeds())
    header = ["log", "target waits until", "method", *(f"{size:,} steps" for size in SIZES)]
    print(markdown_text(header, [row for case in CASES for row in errors(*case)]))
