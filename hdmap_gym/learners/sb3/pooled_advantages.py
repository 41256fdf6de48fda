"""PPO's advantages from all the steps so far, not only from those of the last rollout."""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback

from hdmap_gym.learners.replay_pool import ReplayPool


class PoolAdvantages(BaseCallback):
    """Gives each step the mean temporal difference of all steps with its observation and action.

    What an action brings does not depend on the policy that took it, so the early steps stay
    true. The advantages keep the scale that SB3's normalisation would have given the noisy ones.
    """

    model: Any

    def _on_training_start(self) -> None:
        buffer = self.model.rollout_buffer
        self._pool = ReplayPool(buffer.obs_shape[0], int(buffer.action_space.n), 2**62, 0)
        self._scaling = self.model.get_vec_normalize_env()
        self._rewards: list[Any] = []
        self._following: list[Any] = []
        self._normalised, self.model.normalize_advantage = self.model.normalize_advantage, False

    def _on_step(self) -> bool:
        following, infos = self.locals["new_obs"].copy(), self.locals["infos"]
        for index in np.flatnonzero(self.locals["dones"]):
            following[index] = infos[index]["terminal_observation"]
        self._following.append(following)
        scaling = self._scaling
        self._rewards.append(scaling.old_reward if scaling else self.locals["rewards"].copy())
        return True

    def _on_rollout_end(self) -> None:
        buffer = self.model.rollout_buffer
        errors = self._pooled_errors(buffer).reshape(buffer.values.shape)
        for step in reversed(range(len(errors) - 1)):
            goes_on = 1 - buffer.episode_starts[step + 1]
            errors[step] += buffer.gamma * buffer.gae_lambda * goes_on * errors[step + 1]
        buffer.returns[:] = buffer.values + errors
        if self._normalised:
            errors = (errors - errors.mean()) / (buffer.advantages.std() + 1e-8)
        buffer.advantages[:] = errors

    def _on_training_end(self) -> None:
        self.model.normalize_advantage = self._normalised

    def _pooled_errors(self, buffer: Any) -> Any:
        rewards, size = np.concatenate(self._rewards), buffer.values.size
        after = np.concatenate(self._following).reshape(size, -1)
        self._rewards, self._following = [], []
        before, actions = buffer.observations.reshape(size, -1), buffer.actions.ravel().astype(int)
        places, pairs = self._pool.add(before, actions, rewards, after), self._pool.pairs
        with torch.no_grad():
            observations = torch.as_tensor(pairs.observations, device=self.model.device)
            values = self.model.policy.predict_values(observations).numpy(force=True)[:, 0]
        rewards = self._scaling.normalize_reward(pairs.rewards) if self._scaling else pairs.rewards
        return (rewards + buffer.gamma * (pairs.following @ values) - values[pairs.rows])[places]
