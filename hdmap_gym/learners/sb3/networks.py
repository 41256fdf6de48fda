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
_TIED_SCALE, _TIED_SLOPE = 1 / 30, 4.0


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
        self._states, self._sites, self.flags = states, sites, flags
        self.register_buffer("table", torch.from_numpy(thermometer(max_age, bins)))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        rows, flags = self.split(observations)
        features = self.table.index_select(0, rows.reshape(-1))
        return torch.cat([features.reshape(len(rows), -1), flags], dim=1)

    def split(self, observations: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Each age's row in the table, and the rest of the observation."""
        if self._discrete:  # SB3 has made it one-hot
            grid = observations.reshape(len(observations), -1, self._states)
            return grid.sum(2).argmax(1, keepdim=True), grid.sum(1)
        return observations[:, : self._sites].long() - 1, observations[:, self._sites :]


class MetAgeExtractor(AgeExtractor):
    """Shows every age past a site's `oldest` as that age. `MeetAges` raises it during training.

    A network's output at ages that it has hardly met is arbitrary, and may be to idle for ever.
    """

    oldest: torch.Tensor

    def __init__(
        self, observation_space: Any, bins: int = BINS, states: int = 1, sites: int = 1
    ) -> None:
        super().__init__(observation_space, bins, states, sites)
        self.register_buffer("oldest", torch.ones(sites, dtype=torch.int64))

    def split(self, observations: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        rows, flags = super().split(observations)
        return rows.minimum(self.oldest - 1), flags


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
