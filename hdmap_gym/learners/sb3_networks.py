"""The first layer of our networks, which lets a saved model take the env's own observations."""

from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from hdmap_gym.envs.features import BINS, thermometer


class AgeExtractor(BaseFeaturesExtractor):
    """`AgeFeatures` as an SB3 features extractor. `states` is the number of traffic states."""

    table: torch.Tensor

    def __init__(self, observation_space: Any, bins: int = BINS, states: int = 1) -> None:
        self._discrete = isinstance(observation_space, spaces.Discrete)
        if self._discrete:
            max_age, flags = int(observation_space.n) // states, states
        else:
            max_age, flags = int(observation_space.high[0]), observation_space.shape[0] - 1
        super().__init__(observation_space, bins + flags)
        self._states = states
        self.register_buffer("table", torch.from_numpy(thermometer(max_age, bins)))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        if self._discrete:  # SB3 has made it one-hot
            grid = observations.reshape(len(observations), -1, self._states)
            return torch.cat([grid.sum(2) @ self.table, grid.sum(1)], dim=1)
        ages = self.table.index_select(0, observations[:, 0].long() - 1)
        return torch.cat([ages, observations[:, 1:]], dim=1)


AgeExtractor.__module__ = "hdmap_gym.sb3"  # the public path, which saved models then name
