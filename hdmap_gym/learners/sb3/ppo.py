"""`ppo`: Stable-Baselines3's PPO, with a policy that explores less and less.

The rollout buffer, the advantages, the loss and `train()` are SB3's own. The entropy bonus fades,
and the network's last layer has a temperature that falls.
"""

import math
from typing import Any, ClassVar

import torch
from gymnasium.spaces import Discrete
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor

from hdmap_gym.base.errors import InputError
from hdmap_gym.learners.sb3.training import Trainer
from hdmap_gym.learners.settings import EntropySettings, OwnSettings, PPOSettings
from hdmap_gym.learners.task import Task
from hdmap_gym.learners.waits import typical_wait

_LATE = 5  # the power of the budget's used share by which the temperature falls


class EntropyTrainer(Trainer):
    """For any algorithm that has an `ent_coef`, such as A2C."""

    own_settings: ClassVar[type[OwnSettings]] = EntropySettings
    settings: EntropySettings

    def prepare(self, model: Any, task: Task) -> list[BaseCallback]:
        aids, settings = super().prepare(model, task), self.settings
        final = settings.final_ent_coef
        if settings.ent_limit is not None:
            most = settings.ent_limit / typical_wait(task.beta, task.loss)
            if model.ent_coef > most:
                model.ent_coef, final = most, final and final * most / model.ent_coef
        if final is not None:
            steps = settings.ent_fraction * (model.num_timesteps + self.budget(task))
            aids.append(FadeEntropy(model.ent_coef, final, steps, settings.ent_power))
        return aids


class PPOTrainer(EntropyTrainer):
    own_settings = PPOSettings
    reads_infos = False
    settings: PPOSettings

    def check(self) -> None:
        super().check()
        settings = self.settings
        sizes = {"batch_size": settings.batch_size, "n_steps": settings.n_steps * settings.n_envs}
        for name, size in sizes.items():
            if size == 1 and settings.normalize_advantage:
                raise InputError(f"{name}: must be 2 or more, unless normalize_advantage=no")

    @property
    def tempered(self) -> bool:
        return self.settings.final_temperature != 1 or self.settings.idle_odds > 0

    def arguments(self, task: Task | None) -> dict[str, Any]:
        arguments = super().arguments(task)
        if self.tempered and arguments["policy"] == "MlpPolicy":
            arguments["policy"] = TemperedPolicy
        return arguments

    def prepare(self, model: Any, task: Task) -> list[BaseCallback]:
        settings, aids = self.settings, super().prepare(model, task)
        if isinstance(model.policy, TemperedPolicy):
            if isinstance(model.action_space, Discrete):
                odds = max(1.0, settings.idle_odds * typical_wait(task.beta, task.loss))
                model.policy.action_net.prior[0] = math.log(odds)
            aids.append(Cool(settings.final_temperature, model.num_timesteps + self.budget(task)))
        return aids


class TemperedPolicy(ActorCriticPolicy):
    """SB3's policy, with logits = the network's output / temperature + prior.

    After a long wait, a small chance of recruiting in each slot does almost as well as a sure one.
    So nothing lifts that chance over a half, and the likeliest action may be to idle for ever.
    The prior favours nobody, so that such a small chance is an output of 0. As the temperature
    falls, the policy then comes to recruit surely at the ages where its output leans that way.
    """

    action_net: Any

    def _build(self, lr_schedule: Any) -> None:
        super()._build(lr_schedule)
        self.action_net = _TemperedHead(self.action_net)


class _TemperedHead(torch.nn.Module):
    temperature: Tensor
    prior: Tensor

    def __init__(self, linear: torch.nn.Linear) -> None:
        super().__init__()
        self.linear = linear
        self.register_buffer("temperature", torch.ones(()))
        self.register_buffer("prior", torch.zeros(linear.out_features))

    def forward(self, hidden: Tensor) -> Tensor:
        logits: Tensor = self.linear(hidden) / self.temperature + self.prior
        return logits


class Cool(BaseCallback):
    """Lowers the temperature from 1 to `last`, mostly late, and only between rollouts."""

    model: Any

    def __init__(self, last: float, last_step: int) -> None:
        super().__init__()
        self._last, self._last_step = last, last_step

    def _on_rollout_start(self) -> None:
        used = self.model.num_timesteps / self._last_step
        self.model.policy.action_net.temperature.fill_(self._last ** (used**_LATE))

    def _on_step(self) -> bool:
        return True


class FadeEntropy(BaseCallback):
    """The bonus starts high, or an action that is poor at young ages dies out at all ages."""

    model: Any

    def __init__(self, first: float, final: float, steps: float, power: float) -> None:
        super().__init__()
        self._first, self._final, self._steps, self._power = first, final, steps, power

    def _on_rollout_end(self) -> None:
        left = max(0.0, 1 - self.num_timesteps / self._steps)
        self.model.ent_coef = self._final + (self._first - self._final) * left**self._power

    def _on_step(self) -> bool:
        return True
