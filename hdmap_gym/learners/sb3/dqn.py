"""`dqn`: Stable-Baselines3's DQN, with dueling heads and a way to explore long waits.

The replay buffer, the targets, the loss and `train()` are SB3's own.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork

from hdmap_gym.base.errors import InputError
from hdmap_gym.learners.sb3.rewards import CentredRewards
from hdmap_gym.learners.sb3.training import Trainer
from hdmap_gym.learners.settings import DQNSettings
from hdmap_gym.learners.task import Task
from hdmap_gym.learners.waits import typical_wait

# SB3's Huber loss learns a median, not a mean, from errors above 1. So rewards are made small,
# and these bring the network's outputs, of order 1, down to their size.
_VALUE_SCALE, _ADVANTAGE_SCALE = 0.1, 0.03


class DQNTrainer(Trainer):
    own_settings = DQNSettings
    reads_infos = False
    settings: DQNSettings

    def check(self) -> None:
        super().check()
        if isinstance(self.arguments(None).get("policy_kwargs", {}).get("net_arch"), dict):
            raise InputError("net_arch: DQN has one network, so give a list, such as [64, 64]")

    def arguments(self, task: Task | None) -> dict[str, Any]:
        arguments = super().arguments(task)
        if self.settings.dueling:
            arguments["policy"] = DuelingPolicy
        return arguments

    def model_class(self) -> type[DQN]:
        patient = self.settings.idle_exploration is not None or self.settings.lateness
        return PatientDQN if patient else DQN

    def prepare(self, model: Any, task: Task) -> list[BaseCallback]:
        settings = self.settings
        if isinstance(model, PatientDQN):
            model.lateness = settings.lateness
            if settings.idle_exploration is not None:
                model.idle_epsilon = settings.idle_exploration / typical_wait(task.beta, task.loss)
        return super().prepare(model, task)

    def critic(self, model: Any) -> dict[str, Any]:
        discount = model.gamma if model.gamma < 1 else None

        def q(observations: Any) -> Any:
            with torch.no_grad():
                values = model.q_net(model.policy.obs_to_tensor(observations)[0])
            learned = values.numpy(force=True).astype(float)
            centred = isinstance(model.env, CentredRewards)
            return model.env.in_env_units(learned, discount) if centred else learned

        return {"q": q, "discount": discount}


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
    _extra_slots: Any = 0.0  # that each copy has still to wait

    def _sample_action(self, learning_starts: int, *_: Any, **__: Any) -> tuple[Any, Any]:
        with torch.no_grad():
            values = self.q_net(torch.as_tensor(self._last_obs, device=self.device))
        greedy = values.argmax(dim=1).numpy(force=True)
        late = (greedy != 0) & (self._extra_slots >= 1)
        waits = late | (greedy == 0)
        # At the start the reward's unit is measured, and long waits would inflate it.
        learning = self.num_timesteps >= learning_starts
        epsilon = self.exploration_rate if learning else 1.0
        chances = np.where(waits & learning, min(epsilon, self.idle_epsilon), epsilon)
        space: Any = self.action_space
        explores = space.np_random.random(self.n_envs) < chances
        drawn = space.np_random.integers(space.n, size=self.n_envs)
        actions = np.where(explores, drawn, greedy * ~waits)
        earned = self.lateness * (np.arange(1, self.n_envs + 1) / self.n_envs) ** 3
        self._extra_slots = (self._extra_slots + np.where(late, -1, earned)) * (actions == 0)
        return actions, actions

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_extra_slots"]


class DuelingPolicy(DQNPolicy):
    """DQN's policy with Q = V + A - mean(A) (Wang et al., 2016).

    Actions differ by far less than ages do. With a head each, the rarely taken actions lag behind
    every shift of the values, and the lag decides the greedy action.
    """

    def make_q_net(self) -> QNetwork:
        network = super().make_q_net()
        layers: Any = network.q_net
        layers[-1] = _DuelingHead(layers[-1].in_features, layers[-1].out_features)
        return network.to(self.device)


class _DuelingHead(torch.nn.Module):
    mix: torch.Tensor

    def __init__(self, features: int, actions: int) -> None:
        super().__init__()
        self.linear = torch.nn.Linear(features, 1 + actions)
        torch.nn.init.zeros_(self.linear.weight)
        torch.nn.init.zeros_(self.linear.bias)
        value = _VALUE_SCALE * torch.ones(1, actions)
        mix = torch.cat([value, _ADVANTAGE_SCALE * (torch.eye(actions) - 1 / actions)])
        self.register_buffer("mix", mix)

    def forward(self, hidden: torch.Tensor) -> torch.Tensor:
        values: torch.Tensor = self.linear(hidden) @ self.mix
        return values
