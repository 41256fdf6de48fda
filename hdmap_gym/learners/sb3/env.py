"""The native vector env as a Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv, VecMonitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from hdmap_gym.base.errors import InputError
from hdmap_gym.envs.wrappers import VectorArrivalRates
from hdmap_gym.kinds import kind_of, load
from hdmap_gym.learners.task import Task
from hdmap_gym.scoring.kind import EnvSettings

_LOWEST_REWARD = -1e30  # an exponential loss can pass what float32 holds


def make_vec_env(
    problem: Any = "default",
    n_envs: int = 1,
    seed: int | None = None,
    *,
    arrival_memory: float | None = None,
    **env_kwargs: Any,
) -> VecEnv:
    """A monitored `VecEnv` on a problem of any kind, or on a `Task`, which then counts its steps.

    `env_kwargs` are those of `gym.make_vec`. As in all training, the reward is the sampled one
    unless they say otherwise. With `arrival_memory`, hidden traffic is seen through `ArrivalRates`.
    """
    mode = AutoresetMode.SAME_STEP
    if isinstance(problem, Task):
        envs = problem.make_vec(n_envs, autoreset_mode=mode, **env_kwargs)
    else:
        loaded = load(problem).problem
        observation = env_kwargs.get("observation")
        kind = kind_of(loaded, observation and EnvSettings(observation=observation).observation)
        usual = kind.env_arguments(EnvSettings(observation=kind.listing.observations[0]))
        envs = gym.make_vec(num_envs=n_envs, **usual | env_kwargs, autoreset_mode=mode)
    adapted = _Adapter(envs if arrival_memory is None else VectorArrivalRates(envs, arrival_memory))
    if seed is not None:
        adapted.seed(seed)
    return VecMonitor(adapted)


class _Adapter(VecEnv):
    passes_through = True
    only_ages = False  # in `infos`, which take longer to write out than the step itself takes

    def __init__(self, env: Any) -> None:
        self.env = env
        self._actions: Any = None
        self._next_seed: list[int] | None = None
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """One stream for all copies, apart from the one that SB3 seeds alike for its actions."""
        self._next_seed = None if seed is None else [seed, 1]
        return [seed] * self.num_envs

    def reset(self) -> Any:
        if any(options != self._options[0] for options in self._options):
            raise InputError("options: the native vector env takes the same ones for all copies")
        observations, info = self.env.reset(seed=self._next_seed, options=self._options[0])
        self.reset_infos = _by_env(info)
        self._next_seed = None
        self._reset_options()
        return observations

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, _, truncated, info = self.env.step(self._actions)
        rewards = rewards.clip(min=_LOWEST_REWARD).astype(np.float32)
        if self.only_ages and "final_info" not in info:
            ages = info["age"].tolist() if info["age"].ndim == 1 else info["age"]
            return observations, rewards, truncated, [{"age": age} for age in ages]
        infos = _by_env(info, {"TimeLimit.truncated": truncated})
        if "final_info" in info:
            finals = _by_env(info["final_info"], {"TimeLimit.truncated": truncated})
            for index in np.flatnonzero(truncated):
                self.reset_infos[index] = infos[index] | self.env.unwrapped.dynamics.empty_slot()
                infos[index] = finals[index] | {"terminal_observation": info["final_obs"][index]}
        return observations, rewards, truncated, infos

    def close(self) -> None:
        self.env.close()

    def render(self, mode: str | None = None) -> Any:
        """SB3 itself draws only images. Text comes as one string, copy after copy."""
        if self.render_mode == "ansi" and mode in (None, "ansi"):
            return "\n\n".join(text.rstrip("\n") for text in self.env.render())
        return super().render(mode)

    def get_images(self) -> Sequence[Any]:
        return list(self.env.render() or [None] * self.num_envs)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.env.unwrapped, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise NotImplementedError("the copies are one object; use SB3's DummyVecEnv to set one")

    def env_method(self, method_name: str, *arguments: Any, **keywords: Any) -> list[Any]:
        raise NotImplementedError("the copies are one object; use SB3's DummyVecEnv to call one")

    def env_is_wrapped(self, wrapper_class: Any, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def _by_env(info: dict[str, Any], more: dict[str, Any] | None = None) -> list[dict[str, Any]]:
    columns = {key: info[key] for key in info if not key.startswith(("_", "final"))} | (more or {})
    # A city's entries stay arrays by site, as in the single env.
    lists = (column.tolist() if column.ndim == 1 else column for column in columns.values())
    rows = zip(*lists, strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]
