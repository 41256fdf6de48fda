"""Rewards in the problem's own units, learned from the rewards and ages that the agent sees."""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecNormalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

_WARM_UP_UPDATES = 1_000
_ANCHOR_SHARE = 0.5
_MEMORY = 20_000  # env steps over which the mean reward is taken
_PRIOR_SLOTS = 10
_LARGEST = 1e12  # the square of any more, as an exponential loss can bring, overflows float32
_STATISTICS = ("shift", "_unit", "_mean", "_spent", "_steps", "_updates")


class CentredRewards(VecNormalize):
    """Subtracts the mean reward, and divides by `unit` times what one update of the map costs.

    Centring changes no policy's rank, but removes from all values the constant mean / (1 - gamma)
    that would otherwise swamp their differences as gamma nears 1. The cost of an update is about
    the size of those differences on any problem. As a `VecNormalize`, it is also applied afresh
    to whatever DQN replays.
    """

    passes_through = True

    def __init__(self, venv: VecEnv, unit: float) -> None:
        super().__init__(venv, norm_obs=False)
        self._unit = unit
        self.shift = 0.0  # subtracted after scaling; see AnchorValues
        self._mean = self._spent = 0.0
        self._steps = self._updates = 0

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        self.old_obs, self.old_reward = observations, rewards  # type: ignore[assignment]
        self._steps += len(rewards)
        weight = min(1.0, len(rewards) / min(self._steps, _MEMORY))
        self._mean += weight * (float(rewards.mean()) - self._mean)
        if not self.scale_is_set:
            self._spent -= float(rewards.sum())
            self._updates += int(np.sum([info["age"] == 1 for info in infos]))
        return observations, self.normalize_reward(rewards), dones, infos

    @property
    def scale_is_set(self) -> bool:
        return self._updates >= _WARM_UP_UPDATES

    def statistics(self) -> dict[str, float]:
        """All that it has learned, for `restore`."""
        return {name: getattr(self, name) for name in _STATISTICS}

    def restore(self, statistics: dict[str, float]) -> None:
        for name in _STATISTICS:
            setattr(self, name, statistics[name])

    @property
    def _scale(self) -> float:
        return self._unit * self._spent / max(self._updates, 1) or 1.0

    def in_env_units(self, values: Any, discount: float | None) -> Any:
        """Values that were learned from these rewards, as values of the env's own."""
        taken_off = self._mean + self._scale * self.shift
        return self._scale * values + (0.0 if discount is None else taken_off / (1 - discount))

    def normalize_reward(self, reward: Any) -> Any:
        centred = (reward - self._mean) / self._scale - self.shift
        return centred.clip(-_LARGEST, _LARGEST).astype(np.float32)

    def normalize_obs(self, obs: Any) -> Any:
        return obs


class CentredCopies(VecEnvWrapper):
    """The same where each episode is another problem, with a mean and a scale for each copy.

    Both are of the copy's episode so far, which begins with a few slots like those of all copies.
    Else the dearest problems would drown out the rest. DQN replays the rewards as they were given.
    """

    passes_through = True

    def __init__(self, venv: VecEnv, unit: float) -> None:
        super().__init__(venv)
        self._unit = unit
        self._totals = np.zeros((3, venv.num_envs))  # of slots, of costs and of updates
        self._overall = np.zeros((3, 1))

    def reset(self) -> Any:
        self._totals[:] = 0
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        slot = np.array([np.ones(len(infos)), -rewards, [info["age"] == 1 for info in infos]])
        self._totals += slot
        self._overall += slot.sum(axis=1, keepdims=True)
        slots, costs, updates = self._totals + _PRIOR_SLOTS * self._overall / self._overall[0]
        scales = np.where(costs > 0, self._unit * costs / np.maximum(updates, 1), 1)
        self._totals[:, dones] = 0
        return observations, ((rewards + costs / slots) / scales).astype(np.float32), dones, infos


class AnchorValues(BaseCallback):
    """Holds DQN's value at age 1 near 0, by taking a share of it off every replayed reward.

    This is the idea of relative value iteration. The mean reward alone does not do it: it is the
    exploring policy's, while DQN's values are the greedy one's, and gamma near 1 magnifies the
    difference until its drift hides the differences between actions.
    """

    model: Any

    def __init__(self, rewards: CentredRewards) -> None:
        super().__init__()
        self._rewards = rewards

    def _on_training_start(self) -> None:
        self._fresh = self.model.policy.obs_to_tensor(self.model._last_obs[:1])[0]

    def _on_rollout_end(self) -> None:
        with torch.no_grad():
            self._rewards.shift = _ANCHOR_SHARE * float(self.model.q_net_target(self._fresh).max())

    def _on_step(self) -> bool:
        return True
