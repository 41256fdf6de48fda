"""How our DQN and PPO get to see the old ages, which a good policy seldom reaches."""

from typing import Any

import numpy as np
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.utils import LinearSchedule

ROLLOUT_ARRAYS = ("observations", "actions", "values", "log_probs", "advantages", "returns")
_FEW = 10.0  # added to counts, so that no lone sample takes over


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
    """Starts PPO's entropy bonus high, or an action that is poor at young ages dies out at all."""

    model: Any

    def __init__(self, first: float, last: float, budget: int) -> None:
        super().__init__()
        self._schedule, self._budget = LinearSchedule(first, last, 1.0), budget

    def _on_rollout_end(self) -> None:
        self.model.ent_coef = self._schedule(1 - self.num_timesteps / self._budget)

    def _on_step(self) -> bool:
        return True


class FavourRareAges(BaseCallback):
    """Resamples each of PPO's rollouts, with weights of an observation's count to `-power`.

    The best action at each age is unchanged by this. Without it, the common ages supply nearly all
    of the gradient, and the network carries their action on past the last threshold.
    """

    model: Any

    def __init__(self, power: float, seed: int) -> None:
        super().__init__()
        self._power, self._rng = power, np.random.default_rng(seed)

    def _on_rollout_end(self) -> None:
        buffer = self.model.rollout_buffer
        size = buffer.buffer_size * buffer.n_envs
        seen = buffer.observations.reshape(size, -1)
        _, kinds, counts = np.unique(seen, axis=0, return_inverse=True, return_counts=True)
        edges = np.cumsum((counts[kinds.ravel()] + _FEW) ** -self._power)
        # Evenly spaced draws, which lose fewer samples than independent ones would.
        drawn = np.searchsorted(edges, (np.arange(size) + self._rng.random()) * edges[-1] / size)
        for name in ROLLOUT_ARRAYS:
            table = getattr(buffer, name)
            table[:] = table.reshape(size, -1)[drawn.clip(max=size - 1)].reshape(table.shape)

    def _on_step(self) -> bool:
        return True
