"""Exact regret: the advantage of each action taken, which has no sampling noise."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from hdmap_gym.base.errors import InputError
from hdmap_gym.core.problem import Problem
from hdmap_gym.envs.dynamics import dynamics_of


class RegretTable:
    """A(age, state, action), grown as older ages turn up."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._table = np.empty((0, 0, 0))

    def up_to(self, age: int) -> Any:
        """An array to index with [age - 1, state, action]."""
        if age > len(self._table):
            from hdmap_gym.solvers.optimum import optimum_of  # loads Numba

            self._table = optimum_of(self.problem).advantages(max(64, age + age // 2))
        return self._table


class RecordRegret(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Adds `info["regret"]`: what the step's action costs beyond the optimal one, in the long run.

    Its mean under a policy is that policy's average cost less the optimum. Put it inside any
    wrapper that changes actions.
    """

    passes_through = True

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        layer = env
        while isinstance(layer, gym.Wrapper):
            if isinstance(layer, gym.ActionWrapper):
                raise InputError(f"env: put RecordRegret inside {type(layer).__name__}")
            layer = layer.env
        self._base: Any = layer
        self._regrets = RegretTable(dynamics_of(env).problem)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        age, state = self._base.age, self._base.traffic_state
        observation, reward, terminated, truncated, info = self.env.step(action)
        info["regret"] = self._regrets.up_to(age).item(age - 1, state, int(action))
        return observation, reward, terminated, truncated, info
