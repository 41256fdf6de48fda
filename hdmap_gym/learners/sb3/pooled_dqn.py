"""DQN's update from pooled replay, with an average-reward target.

For each pair of an observation s and an action a in the pool, the target is

    y(s, a) = mean reward + gamma * mean of max Q(next observation) - c,

where c makes the targets' weighted mean 0. This is relative value iteration: it keeps the values
bounded, so gamma may be 1.
"""

import math
from typing import Any

import numpy as np
import torch

from hdmap_gym.base.arrays import Floats
from hdmap_gym.learners.replay_pool import Pairs, ReplayPool
from hdmap_gym.learners.sb3.exploration import PatientDQN
from hdmap_gym.learners.sb3.networks import TiedPolicy
from hdmap_gym.learners.settings import DQNSettings
from hdmap_gym.learners.visits import nearness

_GROWTH = 0.05  # new steps join the pool once they are this share of it
# A pair's weight halves at this many mean distances of a value from 0. Far ones would tilt the
# lines of a `TiedPolicy`, so there it halves sooner.
_FAR, _FAR_IF_TIED = 5.0, 2.0


class PooledDQN(PatientDQN):
    _rarity = 0.0
    _pool: ReplayPool | None = None
    _pooled_at = 0  # the step count when the pool was last added to
    _distance = 1.0

    def adopt(self, settings: DQNSettings, wait: float) -> None:
        super().adopt(settings, wait)
        self._rarity = settings.rare_ages or 0.0
        self.target_update_interval = self.target_update_interval * self.n_envs // settings.n_envs
        # The reward's unit is measured at the start, and long waits would inflate it.
        self.patient_from = self.learning_starts

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        optimiser = self.policy.optimizer
        self._update_learning_rate(optimiser)
        pairs = self._filled_pool().sample(batch_size, self.action_space.np_random)
        if scaling := self.get_vec_normalize_env():
            pairs = pairs._replace(rewards=scaling.normalize_reward(pairs.rewards))
        observations = torch.as_tensor(pairs.observations, device=self.device)
        taken = pairs.rows * int(self.action_space.n) + pairs.actions  # type: ignore[attr-defined]
        # A target network that is renewed in every round may as well be the trained one.
        lagging = self.target_update_interval > self.n_envs or self.tau < 1
        for _ in range(gradient_steps):
            guesses = self.q_net(observations)
            with torch.no_grad():
                known = self.q_net_target(observations) if lagging else guesses
            targets, weights = guesses.new_tensor(self._targets(pairs, known.numpy(force=True)))
            guesses = guesses.flatten().index_select(0, torch.as_tensor(taken, device=self.device))
            loss = torch.nn.functional.smooth_l1_loss(guesses, targets, reduction="none") @ weights
            optimiser.zero_grad()
            loss.backward()
            if self.max_grad_norm < math.inf:
                torch.nn.utils.clip_grad_norm_(self.q_net.parameters(), self.max_grad_norm)
            optimiser.step()
        self._n_updates += gradient_steps
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")
        self.logger.record("train/loss", loss.item())

    def _targets(self, pairs: Pairs, known: Floats) -> Floats:
        """Two rows: each pair's target, and its weight in the loss."""
        values = known.max(axis=1)
        distances = abs(values[pairs.rows])
        far = _FAR_IF_TIED if isinstance(self.policy, TiedPolicy) else _FAR
        weights = pairs.weights * nearness(distances, far * self._distance)
        weights /= weights.sum()
        self._distance = float(weights @ distances)
        targets = pairs.rewards + self.gamma * (pairs.following @ values)
        return np.stack([targets - targets @ weights, weights])

    def _filled_pool(self) -> ReplayPool:
        """No step ends an episode for good, so the buffer's `dones` can be left out."""
        buffer: Any = self.replay_buffer
        if self._pool is None:
            width, actions = buffer.obs_shape[0], int(buffer.action_space.n)
            self._pool = ReplayPool(width, actions, self.buffer_size, self._rarity)
        new = min((self.num_timesteps - self._pooled_at) // self.n_envs, buffer.size())
        if new * self.n_envs > _GROWTH * self._pool.steps:
            rows = np.arange(buffer.pos - new, buffer.pos)
            before, actions, rewards, after = (
                getattr(buffer, name)[rows].reshape(new * self.n_envs, -1)
                for name in ("observations", "actions", "rewards", "next_observations")
            )
            self._pool.add(before, actions[:, 0], rewards[:, 0], after)
            self._pooled_at = self.num_timesteps
        return self._pool

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_pool"]
