"""PPO's policy for long waits. Saved models name this module, as they do `networks`."""

import math
from typing import Any

import torch
from gymnasium.spaces import Discrete
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor

from hdmap_gym.learners.settings import EntropySettings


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
