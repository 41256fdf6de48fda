"""The parts of our networks that SB3 does not bring.

Saved models name these classes and this module: a new name needs an entry in `released_names`.
"""

import math
from typing import Any

import torch
from gymnasium import spaces
from gymnasium.spaces import Discrete
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from torch import Tensor

from hdmap_gym.envs.wrappers import BINS, thermometer
from hdmap_gym.learners.settings import EntropySettings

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


# PPO's policy for long waits. Saved models name this module, as they do `networks`.


class PatientPolicy(ActorCriticPolicy):
    """SB3's policy with two changes, both only for `Discrete` actions.

    It samples with `idle_bias` added to the logit of "nobody", and is greedy without. After a long
    wait, a small chance of recruiting in each slot does almost as well as a sure one. So nothing
    would lift that chance over a half, and the likeliest action would be to idle for ever.

    Its entropy bonus gains `barrier` times the actions' mean log chance. The entropy's own pull on
    an action fades with its chance, so one that is poor at young ages can die out before the old
    ones are met. This pull does not fade.
    """

    barrier = 0.0
    idle_bias: Tensor

    def _build(self, lr_schedule: Any) -> None:
        super()._build(lr_schedule)
        self.register_buffer("idle_bias", torch.zeros(()))

    def adopt(self, settings: EntropySettings, wait: float) -> None:
        """Takes its own part of the settings. `wait` is the typical one."""
        self.barrier = settings.barrier
        self.idle_bias.fill_(math.log(max(1.0, settings.patience * wait)))

    def evaluate_actions(self, obs: Any, actions: Tensor) -> Any:
        if not isinstance(self.action_space, Discrete):
            return super().evaluate_actions(obs, actions)
        features = self.extract_features(obs)
        for_actor, for_critic = features if isinstance(features, tuple) else (features, features)
        logits = self.action_net(self.mlp_extractor.forward_actor(for_actor))
        logs = logits.log_softmax(dim=1)
        bonus = self.barrier * logs.mean(dim=1) - (logs.exp() * logs).sum(dim=1)
        taken = self._biased(logits).log_softmax(dim=1).gather(1, actions[:, None])[:, 0]
        return self.value_net(self.mlp_extractor.forward_critic(for_critic)), taken, bonus

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        if not (deterministic and isinstance(self.action_space, Discrete)):
            return super()._predict(observation, deterministic)
        logits: Tensor = self.get_distribution(observation).distribution.logits  # type: ignore[union-attr]
        return self._biased(logits, -1).argmax(dim=1)

    def _get_action_dist_from_latent(self, latent_pi: Tensor) -> Any:
        if not isinstance(self.action_space, Discrete):
            return super()._get_action_dist_from_latent(latent_pi)
        return self.action_dist.proba_distribution(self._biased(self.action_net(latent_pi)))

    def _biased(self, logits: Tensor, sign: int = 1) -> Tensor:
        return torch.cat([logits[:, :1] + sign * self.idle_bias, logits[:, 1:]], dim=1)
