"""`ppo`: Stable-Baselines3's PPO, with an entropy bonus that fades.

The rollout buffer, the advantages, the policy class, the loss and `train()` are SB3's own.
"""

from typing import Any, ClassVar

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.utils import LinearSchedule

from hdmap_gym.base.errors import InputError
from hdmap_gym.learners.sb3.training import Trainer
from hdmap_gym.learners.settings import EntropySettings, OwnSettings, PPOSettings
from hdmap_gym.learners.task import Task


class EntropyTrainer(Trainer):
    """For any algorithm that has an `ent_coef`, such as A2C."""

    own_settings: ClassVar[type[OwnSettings]] = EntropySettings
    settings: EntropySettings

    def prepare(self, model: Any, task: Task) -> list[BaseCallback]:
        aids, last = super().prepare(model, task), self.settings.final_ent_coef
        if last is not None:
            last_step = model.num_timesteps + self.budget(task)
            aids.append(FadeEntropy(model.ent_coef, last, last_step))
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


class FadeEntropy(BaseCallback):
    """The bonus starts high, or an action that is poor at young ages dies out at all ages."""

    model: Any

    def __init__(self, first: float, last: float, last_step: int) -> None:
        super().__init__()
        self._schedule, self._last_step = LinearSchedule(first, last, 1.0), last_step

    def _on_rollout_end(self) -> None:
        self.model.ent_coef = self._schedule(1 - self.num_timesteps / self._last_step)

    def _on_step(self) -> bool:
        return True
