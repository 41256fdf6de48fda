"""Gymnasium wrappers for the environments."""

from functools import cached_property
from typing import Any

import gymnasium as gym
from gymnasium.utils import RecordConstructorArgs

from hdmap_gym.envs.common import Played, dynamics_of
from hdmap_gym.envs.wrappers import AgeFeatures, ArrivalRates, VectorArrivalRates
from hdmap_gym.kinds import kind_in
from hdmap_gym.scoring.kind import Kind

__all__ = ["AgeFeatures", "ArrivalRates", "RecordRegret", "VectorArrivalRates"]


class RecordRegret(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Adds `info["regret"]`: what the step's actions cost beyond the optimal ones, in the long run.

    It charges the slots that the env really played, whatever wrappers lie between. Its mean per
    slot under a policy is that policy's average cost less the optimum. With hidden traffic, on
    the clock, and in a city too large to solve, a lower bound takes the optimum's place.
    """

    passes_through = True

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        dynamics_of(env)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | {"regret": 0.0}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        played: list[Played] = []
        base: Any = self.unwrapped
        base.watchers.append(played.append)
        try:
            observation, reward, terminated, truncated, info = self.env.step(action)
        finally:
            base.watchers.remove(played.append)
        info["regret"] = float(sum(map(self._kind.advantage, played)))
        return observation, reward, terminated, truncated, info

    @cached_property
    def _kind(self) -> Kind[Any]:
        """Found at the first step, since that loads the solvers."""
        return kind_in(self.env)
