"""Steps per second beside Gymnasium's CartPole-v1, with random actions and the usual resets."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from timing import Row, fastest, show

IDS = ("CartPole-v1", "hdmap_gym:HDMapRecruit-v0", "hdmap_gym:HDMapRecruitTraffic-v0")
CITY_ID, CITIES = "hdmap_gym:HDMapRecruitCity-v0", ("trio", "town", "city")
STEPS, COPIES, ROUNDS = 20_000, 4096, 1100

Work = tuple[Callable[[], None], int]  # and the steps that it takes; in a city, times the sites


def single(env_id: str) -> Work:
    env: Any = gym.make(env_id)
    actions = np.random.default_rng(0).integers(env.action_space.n, size=STEPS).tolist()
    env.reset(seed=0)

    def work() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return work, STEPS


def vector(env_id: str, copies: int = COPIES, **arguments: Any) -> Work:
    envs: Any = gym.make_vec(env_id, copies, **arguments)
    space = envs.single_action_space
    choices = space.nvec if space.shape else space.n
    batches = np.random.default_rng(0).integers(choices, size=(ROUNDS, copies, *space.shape))
    envs.reset(seed=0)

    def work() -> None:
        for actions in batches:
            envs.step(actions)

    return work, batches.size


def city(name: str) -> Work:
    """About as many sites in all as the other vector envs have copies. Most ask to be served."""
    sites = gym.make(CITY_ID, city=name).action_space.shape or ()
    return vector(CITY_ID, round(COPIES / sites[0]), city=name)


def rates(*works: Work) -> list[float]:
    times = fastest(*(work for work, _ in works), repeats=9)
    return [steps / time for (_, steps), time in zip(works, times, strict=True)]


def against(what: str, rate: float, peer: float, target: float | None = None) -> Row:
    measured = f"{rate:,.0f}, {rate / peer:.2f}x"
    return (
        Row(what, measured, f"{target}x", rate >= target * peer) if target else Row(what, measured)
    )


def main() -> None:
    peer, steady, traffic = rates(*map(single, IDS))
    rows = [
        Row("gym.make: CartPole-v1", f"{peer:,.0f}"),
        against("gym.make: steady", steady, peer, 2),
        against("gym.make: rush-hour", traffic, peer),
    ]
    peer, steady, traffic, *cities = rates(*map(vector, IDS), *map(city, CITIES))
    rows += [
        Row("4,096 envs: CartPole-v1", f"{peer:,.0f}"),
        against("4,096 envs: steady", steady, peer, 3),
        against("4,096 envs: rush-hour", traffic, peer, 2),
    ]
    for name, sites in zip(CITIES, cities, strict=True):
        rows.append(against(f"about 4,096 sites: {name}, against steady", sites, steady, 0.5))
    show(rows)


if __name__ == "__main__":
    main()
