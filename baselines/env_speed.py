"""Steps per second beside Gymnasium's CartPole-v1, with random actions and the usual resets."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from timing import Row, fastest, show

IDS = ("CartPole-v1", "hdmap_gym:HDMapRecruit-v0", "hdmap_gym:HDMapRecruitTraffic-v0")
STEPS, COPIES, ROUNDS = 20_000, 4096, 1100


def single(env_id: str) -> Callable[[], None]:
    env: Any = gym.make(env_id)
    actions = np.random.default_rng(0).integers(env.action_space.n, size=STEPS).tolist()
    env.reset(seed=0)

    def work() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return work


def vector(env_id: str) -> Callable[[], None]:
    envs: Any = gym.make_vec(env_id, COPIES)
    batches = np.random.default_rng(0).integers(envs.single_action_space.n, size=(ROUNDS, COPIES))
    envs.reset(seed=0)

    def work() -> None:
        for actions in batches:
            envs.step(actions)

    return work


def main() -> None:
    rows = []
    for how, make, steps in (("gym.make", single, STEPS), ("4,096 envs", vector, ROUNDS * COPIES)):
        peer, steady, traffic = (steps / time for time in fastest(*map(make, IDS), repeats=9))
        rows += [
            Row(f"{how}: CartPole-v1", f"{peer:,.0f}"),
            Row(f"{how}: steady", f"{steady:,.0f}, {steady / peer:.1f}x", "2x", steady > 2 * peer),
            Row(f"{how}: rush-hour", f"{traffic:,.0f}, {traffic / peer:.1f}x"),
        ]
    show(rows)


if __name__ == "__main__":
    main()
