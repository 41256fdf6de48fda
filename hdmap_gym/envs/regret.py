"""Exact regret: the advantage of each action taken, which has no sampling noise."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from hdmap_gym.core.city import City
from hdmap_gym.core.problem import Problem
from hdmap_gym.envs.dynamics import dynamics_of
from hdmap_gym.envs.slots import Played


class RegretTable:
    """A(age, state, action) at one site, grown as older ages turn up."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._table = np.empty((0, 0, 0))

    def up_to(self, age: int) -> Any:
        """An array to index with [age - 1, state, action]."""
        if age > len(self._table):
            from hdmap_gym.solvers.optimum import optimum_of  # loads Numba

            self._table = optimum_of(self.problem).advantages(max(64, age + age // 2))
        return self._table

    def __call__(self, played: Played) -> Any:
        ages, states, actions = played[:3]
        if isinstance(ages, int):
            return self.up_to(ages).item(ages - 1, states, actions)
        return self.up_to(int(ages.max(initial=1)))[ages - 1, states, actions]


class _CityRegret:
    def __init__(self, city: City) -> None:
        self._city = city
        self._reference: Any = None

    def __call__(self, played: Played) -> Any:
        if self._reference is None:
            from hdmap_gym.solvers.city.reference import reference_of  # loads Numba

            self._reference = reference_of(self._city)
        return self._reference.advantage(played.ages, played.actions)

    def __reduce__(self) -> Any:
        return _CityRegret, (self._city,)  # the reference is large, and is found again


def regret_meter(problem: Problem | City) -> Callable[[Played], Any]:
    """A function that gives the advantage of a slot, or of each copy's."""
    return _CityRegret(problem) if isinstance(problem, City) else RegretTable(problem)


class RecordRegret(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Adds `info["regret"]`: what the step's actions cost beyond the optimal ones, in the long run.

    It charges the slots that the env really played, whatever wrappers lie between. Its mean per
    slot under a policy is that policy's average cost less the optimum. With hidden traffic, and
    in a city too large to solve, a lower bound takes the optimum's place.
    """

    passes_through = True

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._regrets = regret_meter(dynamics_of(env).problem)
        self._base: Any = env.unwrapped

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        played: list[Played] = []
        self._base.watchers.append(played.append)
        try:
            observation, reward, terminated, truncated, info = self.env.step(action)
        finally:
            self._base.watchers.remove(played.append)
        info["regret"] = float(sum(map(self._regrets, played)))
        return observation, reward, terminated, truncated, info
