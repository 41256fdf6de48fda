"""`pooled-dqn`: relative value iteration on a table of counts, fitted by DQN's network.

For each pair of an observation s and an action a in the pool, the target is

    y(s, a) = mean reward + gamma * mean of max Q(next observation) - c,

where c makes the targets' weighted mean 0. That keeps the values bounded, so gamma may be 1. At one
site in plain sight, the network also has the form of the true values. It explores as `dqn` does.
"""

import math
from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork

from hdmap_gym.base.arrays import Floats
from hdmap_gym.learners.sb3.dqn import DQNTrainer, PatientDQN
from hdmap_gym.learners.sb3.pool import Pairs, ReplayPool, nearness
from hdmap_gym.learners.sb3.rewards import AnchorValues
from hdmap_gym.learners.settings import DQNSettings, Switch
from hdmap_gym.learners.task import Task

_LEAST_ROUNDS = 200  # of updates, which a small budget gets by taking fewer copies
_TIED_SCALE, _TIED_SLOPE = 1 / 30, 4.0  # bring outputs of order 1 to the size of the rewards
_GROWTH = 0.05  # new steps join the pool once they are this share of it
# A pair's weight halves at this many mean distances of a value from 0. Far ones would tilt the
# lines of a `TiedPolicy`, so there it halves sooner.
_FAR, _FAR_IF_TIED = 5.0, 2.0


class PooledDQNSettings(DQNSettings):
    pooled_replay: Switch = False
    """The update above. `batch_size` then counts pairs."""
    tied_advantages: Switch = False
    """With `dueling`, at one site in plain sight: each advantage is linear in the value."""

    @property
    def pools(self) -> bool:
        """Pooled replay gives way to any other kind that is asked for."""
        other = (getattr(self, name) for name in ("replay_buffer_class", "optimize_memory_usage"))
        return self.pooled_replay and self.n_steps == 1 and not any(other)


class PooledDQNTrainer(DQNTrainer):
    own_settings = PooledDQNSettings
    needs_ages = True
    settings: PooledDQNSettings

    def copies(self, task: Task) -> int:
        most = max(1, task.steps // _LEAST_ROUNDS) if self.settings.pools else task.steps
        return min(self.settings.n_envs, most)

    def arguments(self, task: Task | None) -> dict[str, Any]:
        settings, arguments = self.settings, super().arguments(task)
        tied = settings.dueling and settings.tied_advantages and settings.age_bins
        if tied and task and "age-table" in task.offers:
            arguments["policy"] = TiedPolicy
        return arguments

    def model_class(self) -> type[DQN]:
        return PooledDQN if self.settings.pools else super().model_class()

    def critic(self, model: Any) -> dict[str, Any]:
        """The pooled update leaves the values' level free, so they have no bias to measure."""
        return {} if self.settings.pools else super().critic(model)

    def prepare(self, model: Any, task: Task) -> list[BaseCallback]:
        aids = super().prepare(model, task)
        if not self.settings.pools:
            return aids
        interval = model.target_update_interval
        model.target_update_interval = interval * model.n_envs // self.settings.n_envs
        return [aid for aid in aids if not isinstance(aid, AnchorValues)]  # c does its job


class PooledDQN(PatientDQN):
    _pool: ReplayPool | None = None
    _pooled_at = 0  # the step count when the pool was last added to
    _distance = 1.0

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
            self._pool = ReplayPool(width, actions, self.buffer_size)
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


class TiedPolicy(DQNPolicy):
    """`DuelingPolicy` for one site in plain sight, with each advantage linear in the value.

    An action has a price and a chance of an update, which differ by traffic state but not by age.
    So the steps at all ages teach the same two numbers, and these also hold at the rare ages.
    """

    def make_q_net(self) -> QNetwork:
        network = super().make_q_net()
        extractor: Any = network.features_extractor
        network.q_net = _TiedLayers(network.q_net, extractor.flags)  # type: ignore[assignment]
        return network.to(self.device)


class _TiedLayers(torch.nn.Module):
    def __init__(self, layers: Any, flags: int) -> None:
        super().__init__()
        self._flags = flags
        self.value = torch.nn.Sequential(*layers[:-1], torch.nn.Linear(layers[-1].in_features, 1))
        self.lines = torch.nn.Linear(1 + 2 * flags, layers[-1].out_features)
        torch.nn.init.zeros_(self.lines.weight)
        torch.nn.init.zeros_(self.lines.bias)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        terms = value = self.value(features)
        if self._flags:
            flags = features[:, -self._flags :]
            terms = torch.cat([value, flags, value * flags], dim=1)
        advantages = self.lines(terms)
        advantages = advantages - advantages.mean(dim=1, keepdim=True)
        values: torch.Tensor = _TIED_SCALE * value.add(advantages, alpha=_TIED_SLOPE)
        return values
