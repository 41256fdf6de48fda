"""How our DQN and PPO get to see the old ages, which a good policy seldom reaches."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from gymnasium.spaces import Discrete
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.utils import LinearSchedule

from hdmap_gym.learners.sb3.networks import MetAgeExtractor
from hdmap_gym.learners.settings import DQNSettings
from hdmap_gym.learners.visits import oldest_met, rarity_weights

ROLLOUT_ARRAYS = ("observations", "actions", "values", "log_probs", "advantages", "returns")


class PatientDQN(DQN):
    """DQN that takes at most `idle_epsilon` random actions while its greedy one is "nobody".

    A random action usually updates the map. So one epsilon for all ages is either too small to
    compare the actions, or too large for a long wait ever to be seen through. Saved models load
    as plain DQN.

    Some copies of the env also wait too long on purpose: the last by `lateness` times the greedy
    wait, and most by far less. Just past a threshold, recruiting is hardly better than waiting,
    and a network that has seen no older age may idle for ever.
    """

    idle_epsilon, lateness = 1.0, 0.0
    patient_from = 0  # the step count before which `idle_epsilon` does not apply
    _extra_slots: Any = 0.0  # that each copy has still to wait

    def adopt(self, settings: DQNSettings, wait: float) -> None:
        """Takes those of the settings that are no arguments of DQN. `wait` is the typical one."""
        self.lateness = settings.lateness
        if settings.idle_exploration is not None:
            self.idle_epsilon = settings.idle_exploration / wait

    def _sample_action(self, learning_starts: int, *_: Any, **__: Any) -> tuple[Any, Any]:
        with torch.no_grad():
            values = self.q_net(torch.as_tensor(self._last_obs, device=self.device))
        greedy = values.argmax(dim=1).numpy(force=True)
        late = (greedy != 0) & (self._extra_slots >= 1)
        waits = late | (greedy == 0)
        epsilon = 1.0 if self.num_timesteps < learning_starts else self.exploration_rate
        patient = waits & (self.num_timesteps >= self.patient_from)
        chances = np.where(patient, min(epsilon, self.idle_epsilon), epsilon)
        space: Any = self.action_space
        explores = space.np_random.random(self.n_envs) < chances
        drawn = space.np_random.integers(space.n, size=self.n_envs)
        actions = np.where(explores, drawn, greedy * ~waits)
        earned = self.lateness * (np.arange(1, self.n_envs + 1) / self.n_envs) ** 3
        self._extra_slots = (self._extra_slots + np.where(late, -1, earned)) * (actions == 0)
        return actions, actions

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_extra_slots"]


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
        table = pd.DataFrame(seen)
        counts = table.groupby(list(table), sort=False).transform("size").to_numpy()
        edges = np.cumsum(rarity_weights(counts, self._power))
        # Evenly spaced draws, which lose fewer samples than independent ones would.
        drawn = np.searchsorted(edges, (np.arange(size) + self._rng.random()) * edges[-1] / size)
        for name in ROLLOUT_ARRAYS:
            array = getattr(buffer, name)
            array[:] = array.reshape(size, -1)[drawn.clip(max=size - 1)].reshape(array.shape)

    def _on_step(self) -> bool:
        return True


class MeetAges(BaseCallback):
    """Raises each `MetAgeExtractor`'s oldest ages to those that `visits` steps were at or past."""

    model: Any

    def __init__(self, visits: int, states: int, sites: int) -> None:
        super().__init__()
        self._visits, self._states = visits, states
        self._counts = np.zeros((sites, 1), np.int64)  # by site and age

    def _on_training_start(self) -> None:
        parts = self.model.policy.modules()
        self._extractors = [part for part in parts if isinstance(part, MetAgeExtractor)]

    def _on_step(self) -> bool:
        seen, (sites, known) = self.locals["new_obs"], self._counts.shape
        discrete = isinstance(self.model.observation_space, Discrete)
        rows = seen[:, None] // self._states if discrete else seen[:, :sites].astype(np.int64) - 1
        ages = max(known, rows.max() + 1)
        counts = np.bincount((rows + ages * np.arange(sites)).ravel(), minlength=sites * ages)
        counts = counts.reshape(sites, ages)
        counts[:, :known] += self._counts
        self._counts = counts
        return True

    def _on_rollout_end(self) -> None:
        oldest = oldest_met(self._counts, self._visits)
        for extractor in self._extractors:
            extractor.oldest.clamp_(min=extractor.oldest.new_tensor(oldest))
