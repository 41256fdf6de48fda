"""A copy of an env with all its wrappers, to run without touching the user's."""

import random
import sys
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from hdmap_gym.envs.common import Common
from hdmap_gym.envs.dynamics import dynamics_of
from hdmap_gym.envs.isolated_copy import Copier
from hdmap_gym.envs.layers import (
    DISPLAYS,
    bases_of,
    inner_layers,
    is_layer,
    is_normaliser,
    is_ours,
    is_remote,
    layers_of,
    unknown_code,
)
from hdmap_gym.envs.remote_stacks import fetch_stacks

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


def copy_stack(
    env: Any, *, endless: bool = True, generator_for: Callable[[Any], Any] | None = None
) -> Any:
    """The same wrappers around copies of the base envs. Reset it before use.

    Normalisers are frozen, nothing is written to open files or recorded, and the base envs have
    no watchers. Envs in other processes are copied into this one.

    Args:
        env: A single env, a Gymnasium vector env or an SB3 `VecEnv`.
        endless: Whether to lift the limit on an episode's length.
        generator_for: Gives what takes the place of each random generator.
    """
    stack = StackCopier(generator_for)(env)
    layers, bases = layers_of(stack), bases_of(stack)
    for base in bases:
        dynamics_of(base)
    if endless and not any(isinstance(one, gym.wrappers.TimeAwareObservation) for one in layers):
        for layer in (*layers, *bases):
            if isinstance(layer, gym.wrappers.TimeLimit):
                layer._max_episode_steps = sys.maxsize
            elif isinstance(layer, Common) and hasattr(layer, "max_episode_steps"):
                layer.max_episode_steps = None
    return stack


def within_reach(env: Any) -> Any:
    """The env itself, or a copy if a part of it is in other processes."""
    if any(is_layer(base) and is_remote(base) for base in bases_of(env)):
        return copy_stack(env, endless=False)
    return env


class StackCopier(Copier):
    """A `Copier` that knows envs and wrappers. `copy_stack` says what it changes in them."""

    def __init__(
        self, generator_for: Callable[[Any], Any] | None = None, portable: bool = False
    ) -> None:
        super().__init__(portable)
        self._generator_for = generator_for

    def copy_of(self, value: Any) -> Any:
        if isinstance(value, EnvSpec):
            return value
        if self._generator_for and isinstance(value, _GENERATORS):
            return self._generator_for(value)
        if not is_layer(value):
            return super().copy_of(value)
        if is_remote(value):
            return _holder_like(value, self(fetch_stacks(value)))
        displays = any(kind.__name__ in DISPLAYS for kind in type(value).__mro__)
        if displays and not unknown_code(value):
            return self(inner_layers(value)[0])
        twin = self._base(value) if isinstance(value, Common) else self._wrapper(value)
        self.isolate_class(twin)
        return twin

    def _base(self, env: Common) -> Any:
        # A training run counts steps by laying its own `step` and `reset` over the class's.
        counting = {name: None for name in ("step", "reset") if is_ours(vars(env).get(name))}
        twin = self.rebuilt(env, dynamics=env.dynamics, watchers=[], reset_watchers=[], **counting)
        for name in counting:
            delattr(twin, name)
        return twin

    def _wrapper(self, layer: Any) -> Any:
        own, changed = vars(layer), dict[str, Any]()
        if "class_attributes" in own:  # SB3's list of the class's members
            changed["class_attributes"] = own["class_attributes"]
        if "env_fns" in own:
            changed["env_fns"] = []
        if is_normaliser(layer):
            changed["training"] = False
        if "allow_early_resets" in own:  # SB3's Monitor
            changed |= {"allow_early_resets": True, "reset_keywords": ()}
        twin = self.rebuilt(layer, **changed)
        if hasattr(type(layer), "update_running_mean") or "update_running_mean" in own:
            twin.update_running_mean = False
        return twin


def _holder_like(remote: Any, stacks: list[Any]) -> Any:
    """A vector env from the same library as the remote one, with the stacks in this process."""
    makers: list[Any] = [lambda stack=stack: stack for stack in stacks]
    if isinstance(remote, gym.vector.VectorEnv):
        mode = remote.metadata["autoreset_mode"]
        return gym.vector.SyncVectorEnv(makers, autoreset_mode=mode)
    return sys.modules["stable_baselines3.common.vec_env"].DummyVecEnv(makers)
