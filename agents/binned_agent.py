"""An ordinary agent, for any env with `Box` observations and `Discrete` actions.

    cd agents
    hdmap-gym benchmark --problem standard-v1 --algo binned_agent:learn --vary bins=8,16,32

It is plain Q-learning, on a table of observations that are binned on a log scale.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np

import hdmap_gym as hg

Cell = tuple[int, ...]


@dataclass
class Settings:
    """Change any of these with `--set name=value`, or compare several with `--vary`."""

    bins: int = 24  # for each entry of the observation
    gamma: float = 0.95  # the discount
    epsilon: float = 0.05  # the share of random actions
    decay: float = 0.6  # the n-th visit to an entry has step size n ** -decay
    records: int = 10  # points on the learning curve


def learn(task: hg.Task) -> None:
    settings = Settings(**task.settings)
    rng = np.random.default_rng(task.seed)
    env: Any = task.make_env(max_episode_steps=-1)  # already seeded; never resets
    low, high = env.observation_space.low, env.observation_space.high
    actions = int(env.action_space.n)
    values: dict[Cell, list[float]] = {}
    visits: dict[tuple[Cell, int], int] = defaultdict(int)

    @lru_cache(maxsize=100_000)
    def cell_of(observation: tuple[float, ...]) -> Cell:
        place = np.log1p(observation - low) / np.log1p(high - low)
        return tuple((place * (settings.bins - 1)).round().astype(int).tolist())

    def greedy() -> Callable[[Any], int]:
        """It acts as in the nearest cell in which every action has been tried a few times."""
        tries = {cell: min(visits[cell, action] for action in range(actions)) for cell in values}
        enough = min(3, max(tries.values()))
        known = [cell for cell in values if tries[cell] >= enough]
        places, best = np.array(known), [int(np.argmax(values[cell])) for cell in known]
        act_in = cache(lambda cell: best[abs(places - cell).sum(axis=1).argmin()])
        return lambda observation: int(act_in(cell_of(tuple(observation.tolist()))))

    cell = cell_of(tuple(env.reset()[0].tolist()))
    row = values.setdefault(cell, [0.0] * actions)
    for step in range(1, task.steps + 1):
        explore = rng.random() < settings.epsilon
        action = int(rng.integers(actions)) if explore else row.index(max(row))
        observation, reward, *_ = env.step(action)
        next_cell = cell_of(tuple(observation.tolist()))
        next_row = values.setdefault(next_cell, [0.0] * actions)

        error = reward + settings.gamma * max(next_row) - row[action]
        visits[cell, action] += 1
        row[action] += error * visits[cell, action] ** -settings.decay
        cell, row = next_cell, next_row

        if step % max(1, task.steps // settings.records) == 0 or step == task.steps:
            task.record(greedy(), env)  # exactly if that can be done, and else by an estimate
            task.log("cells", len(values))
