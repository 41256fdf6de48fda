"""A small learner for cities of any size. Copy this file to start yours.

    cd agents
    hdmap-gym train --algo city_agent:learn --problem town --steps 50000

For each site and each set of vehicle types, it counts what the set is paid and how often it updates
the map. It then serves the sites that gain most, guessing that a missed update costs `horizon`
times the site's weighted squared age. It needs no torch.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

import hdmap_gym as hg


@dataclass
class Settings:
    """Change any of these with `--set name=value`, or compare several with `--vary`."""

    envs: int = 20  # copies of the city that step together
    horizon: float = 2.0  # for how many slots a missed update is guessed to last
    records: int = 5  # points on the learning curve


class Dispatcher:
    """It has SB3's `predict`, so that it is asked about many observations at once."""

    def __init__(self, task: hg.Task, horizon: float) -> None:
        self.beta, self.cap, self.horizon = np.array(task.beta)[:, None], task.cap, horizon
        # One made-up try of each set, free and successful, so that each gets real ones.
        self.tries, self.updates = np.ones((2, task.sites, 2**task.types))
        self.paid = np.zeros_like(self.tries)
        self.updates[:, 0] = 0
        self.encode = task.encode_actions  # for a city with flat actions

    def choose(self, ages: Any) -> Any:
        """For ages of shape (copies, sites), the set that each site recruits."""
        stakes = self.horizon * self.beta * ages[..., None] ** 2
        gains = (self.updates * stakes - (1 - self.beta) * self.paid) / self.tries
        ranks = (-gains.max(axis=2)).argsort(axis=1).argsort(axis=1)
        return gains.argmax(axis=2) * (ranks < self.cap)

    def predict(self, observations: Any, deterministic: bool = True) -> tuple[Any, None]:
        return self.encode(self.choose(observations)), None


def learn(task: hg.Task) -> None:
    settings = Settings(**task.settings)
    envs: Any = task.make_vec(settings.envs, max_episode_steps=-1)  # already seeded; never resets
    agent = Dispatcher(task, settings.horizon)
    observations = envs.reset()[0]
    rounds = task.steps // settings.envs
    for done in range(1, rounds + 1):
        sets = agent.choose(observations)
        observations, _, _, _, info = envs.step(task.encode_actions(sets))
        cells = np.arange(task.sites), sets
        np.add.at(agent.tries, cells, 1)
        np.add.at(agent.updates, cells, info["updated"])
        np.add.at(agent.paid, cells, info["payment"])
        if done % max(1, rounds // settings.records) == 0 or done == rounds:
            task.record(agent, envs)
