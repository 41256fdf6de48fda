"""Many copies of a task's env that never reset, as the learners of the average cost use them."""

from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from hdmap_gym.base.arrays import Ints
from hdmap_gym.kinds.city.problem import highest
from hdmap_gym.learners.task import Task


def long_lived_copies(task: Task, most: int, least_slots: int) -> VectorEnv:
    """A small budget gets fewer than `most`, so that each lasts long enough to see a wait out."""
    return task.make_vec(min(most, max(1, task.steps // least_slots)), max_episode_steps=-1)


def max_age_of(envs: VectorEnv) -> int:
    """The age at which a city's ages stop."""
    space: Any = envs.single_observation_space
    return int(space.high[0])


def random_sets(task: Task, copies: int, rng: np.random.Generator) -> Ints:
    """In each copy of a city, as many sites as the cap allows each recruit a random set."""
    shape = copies, task.sites
    served = highest(rng.random(shape), min(task.cap, task.sites))
    return np.where(served, rng.integers(1, 1 << task.types, shape), 0)
