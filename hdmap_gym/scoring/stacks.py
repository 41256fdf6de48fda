"""The layers of a stack of wrappers, single or vector, and which are known to change nothing.

Stable-Baselines3 is recognised by its attributes, so that nothing here imports torch.
"""

import inspect
import io
import pickle
import random
import sys
from collections.abc import Callable
from typing import Any

import cloudpickle  # type: ignore[import-untyped, unused-ignore]
import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from hdmap_gym.base.errors import InputError, explain
from hdmap_gym.envs.common import Common, dynamics_of
from hdmap_gym.scoring.copies import Copier

# The methods by which a layer can change what the agent sees or does.
_METHODS = (
    *("step", "step_async", "step_wait", "reset", "observation", "observations"),
    *("action", "actions", "normalize_obs", "_normalize_obs", "_observation", "_observations"),
)
# Classes of Gymnasium and SB3 whose own code hands observations and actions on as they are.
DISPLAYS = frozenset({"HumanRendering", "RecordVideo", "RenderCollection", "VecVideoRecorder"})
_HANDING_ON = DISPLAYS | {
    *("Wrapper", "RewardWrapper", "VectorWrapper", "VectorRewardWrapper", "SyncVectorEnv"),
    *("Autoreset", "DictInfoToList", "NormalizeReward", "OrderEnforcing", "PassiveEnvChecker"),
    *("RecordEpisodeStatistics", "TimeLimit"),
    *("VecEnv", "VecEnvWrapper", "DummyVecEnv", "Monitor", "VecCheckNan", "VecMonitor"),
}


def is_layer(value: Any) -> bool:
    return isinstance(value, gym.Env | gym.vector.VectorEnv) or hasattr(type(value), "step_wait")


def is_remote(layer: Any) -> bool:
    """Whether it holds envs in other processes."""
    return "remotes" in vars(layer) or "parent_pipes" in vars(layer)


def inner_layers(layer: Any) -> list[Any]:
    own = getattr(layer, "__dict__", {})
    inner = own.get("venv", own.get("env"))
    return list(own.get("envs", ())) if inner is None else [inner]


def layers_of(env: Any) -> list[Any]:
    """Every wrapper and holder of envs, outermost first."""
    inner = inner_layers(env)
    return [env, *(layer for one in inner for layer in layers_of(one))] if inner else []


def bases_of(env: Any) -> list[Any]:
    """What lies under all the wrappers: one env, or one for each copy of a holder."""
    inner = inner_layers(env)
    return [base for one in inner for base in bases_of(one)] if inner else [env]


def unknown_code(layer: Any) -> set[str]:
    """The classes whose methods this layer uses, and which may change observations or actions.

    A class of Gymnasium's, SB3's or ours is given by its name. A user's code is given as "?".
    """
    found = set()
    patches = [vars(layer)[name] for name in vars(layer).keys() & _METHODS if _has(layer, name)]
    if patches:
        found.add("?")
    for name in _METHODS:
        owner = next((kind for kind in type(layer).__mro__ if name in vars(kind)), None)
        if owner is None:
            continue
        package = owner.__module__.partition(".")[0]
        if issubclass(owner, Common):  # an env's own method, unless it overrides one
            if any(name in vars(kind) for kind in owner.__mro__[1:] if issubclass(kind, Common)):
                found |= set() if package == "hdmap_gym" else {"?"}
        elif package == "hdmap_gym":
            if inner_layers(layer) and not vars(owner).get("passes_through"):
                found.add(owner.__name__)
        elif package not in ("gymnasium", "stable_baselines3"):
            found.add("?")
        elif owner.__name__ not in _HANDING_ON:
            found.add(owner.__name__)
    return found


def is_normaliser(layer: Any) -> bool:
    """Whether it is an SB3 `VecNormalize`."""
    return _has(layer, "normalize_obs")


def _has(layer: Any, method: str) -> bool:
    return hasattr(type(layer), method)


# A copy of an env with all its wrappers, to run without touching the user's.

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
        return self.rebuilt(env, dynamics=env.dynamics, watchers=[], reset_watchers=[])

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


# Fetches wrapped envs from the workers of an `AsyncVectorEnv` or a `SubprocVecEnv`.
#
# A worker dies if a call raises or its result does not pickle, so it packs the copy itself.


def fetch_stacks(holder: Any) -> list[Any]:
    call = holder.env_method if hasattr(holder, "env_method") else holder.call
    if not all(call("has_wrapper_attr", "packed_stack")):
        raise InputError(f"env: must be one of hdmap-gym's envs, not {call('__str__')[0]}")
    packed = call("packed_stack")
    for one in packed:
        if isinstance(one, str):
            raise InputError(
                f"env: cannot be fetched from its process ({one}); pass an env that is wrapped "
                "alike in this one"
            )
    return [_Unpickler(io.BytesIO(one)).load() for one in packed]


def pack_stack_around(base: Any) -> bytes | str:
    """In a worker: the pickled copy of the env and its wrappers, or an error's message."""

    try:
        return bytes(cloudpickle.dumps(StackCopier(portable=True)(_outermost(base))))
    except Exception as error:
        return explain(error)


def _outermost(base: Any) -> Any:
    """An env does not know its wrappers, but the worker's loop, which called it, holds them."""
    frame = inspect.currentframe()
    while frame is not None:
        held = [one for one in frame.f_locals.values() if isinstance(one, gym.Env)]
        around = [one for one in held if one.unwrapped is base]
        if around and not frame.f_globals["__name__"].startswith("hdmap_gym."):
            return max(around, key=lambda one: len(layers_of(one)))
        frame = frame.f_back
    raise InputError("its wrappers were not found")


class _Unpickler(pickle.Unpickler):
    """Makes a script's classes anew. Cloudpickle would write the worker's over the user's own."""

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if name != "_make_skeleton_class":
            return found
        return lambda *parts: found(*parts[:4], None, *parts[5:])
