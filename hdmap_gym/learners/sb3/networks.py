"""The parts of our networks that SB3 does not bring.

Saved models name these classes and this module: a new name needs an entry in `released_names`.
"""

from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork

from hdmap_gym.envs.features import BINS, thermometer

# SB3's Huber loss learns a median, not a mean, from errors above 1. So rewards are made small,
# and these bring the network's outputs, of order 1, down to their size.
_VALUE_SCALE, _ADVANTAGE_SCALE = 0.1, 0.03


class AgeExtractor(BaseFeaturesExtractor):
    """`AgeFeatures` as a first layer, so that a saved model takes the env's own observations.

    `states` is the number of traffic states, and `sites` that of the ages in an observation.
    """

    table: torch.Tensor

    def __init__(
        self, observation_space: Any, bins: int = BINS, states: int = 1, sites: int = 1
    ) -> None:
        self._discrete = isinstance(observation_space, spaces.Discrete)
        if self._discrete:
            max_age, flags = int(observation_space.n) // states, states
        else:
            max_age, flags = int(observation_space.high[0]), observation_space.shape[0] - sites
        super().__init__(observation_space, bins * sites + flags)
        self._states, self._sites = states, sites
        self.register_buffer("table", torch.from_numpy(thermometer(max_age, bins)))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        if self._discrete:  # SB3 has made it one-hot
            grid = observations.reshape(len(observations), -1, self._states)
            return torch.cat([grid.sum(2) @ self.table, grid.sum(1)], dim=1)
        ages, flags = observations[:, : self._sites], observations[:, self._sites :]
        features = self.table.index_select(0, ages.reshape(-1).long() - 1)
        return torch.cat([features.reshape(len(ages), -1), flags], dim=1)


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
