"""The envs of a learner that acts site by site."""

from typing import Any

from gymnasium.spaces import Discrete

from hdmap_gym.base.arrays import Ints
from hdmap_gym.kinds.city.problem import flat_numbers
from hdmap_gym.learners.task import Task


class CityCopies:
    """Up to `most` copies of the task's city, which never reset.

    A small budget gets fewer, so that each lasts `least_slots` and still sees long waits.
    """

    def __init__(self, task: Task, most: int, least_slots: int) -> None:
        self.count = min(most, max(1, task.steps // least_slots))
        self._task, self._envs = task, task.make_vec(self.count, max_episode_steps=-1)
        space: Any = self._envs.single_observation_space
        self.max_age = int(space.high[0])
        self.ages: Ints = self._envs.reset()[1]["age"]

    def step(self, actions: Ints) -> dict[str, Any]:
        """Takes an action for each copy and site, whatever the env's own form, and gives `info`."""
        if isinstance(self._envs.single_action_space, Discrete):
            actions = flat_numbers(actions, self._task.cap, self._task.types)
        info = self._envs.step(actions)[-1]
        self.ages = info["age"]
        return info
