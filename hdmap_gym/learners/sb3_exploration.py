"""How our DQN and PPO get to see the old ages, which a good policy seldom reaches."""

from typing import Any

import numpy as np
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.utils import LinearSchedule


class PatientDQN(DQN):
    """DQN that takes at most `idle_epsilon` random actions while its greedy one is "nobody".

    A random action usually updates the map. So one epsilon for all ages is either too small to
    compare the actions, or too large for a long wait ever to be seen through. Saved models load
    as plain DQN.
    """

    idle_epsilon = 1.0

    def _sample_action(self, learning_starts: int, *_: Any, **__: Any) -> tuple[Any, Any]:
        greedy: Any = self.policy.predict(self._last_obs, deterministic=True)[0]  # type: ignore[arg-type]
        epsilon = 1.0 if self.num_timesteps < learning_starts else self.exploration_rate
        chances = np.where(greedy == 0, min(epsilon, self.idle_epsilon), epsilon)
        space: Any = self.action_space
        explores = space.np_random.random(len(greedy)) < chances
        actions = np.where(explores, space.np_random.integers(space.n, size=len(greedy)), greedy)
        return actions, actions


class FadeEntropy(BaseCallback):
    """Starts PPO's entropy bonus high, or an action that is bad at young ages dies out at all."""

    model: Any

    def __init__(self, first: float, last: float, budget: int) -> None:
        super().__init__()
        self._schedule, self._budget = LinearSchedule(first, last, 1.0), budget

    def _on_rollout_end(self) -> None:
        self.model.ent_coef = self._schedule(1 - self.num_timesteps / self._budget)

    def _on_step(self) -> bool:
        return True
