"""What an agent sees through a stack of wrappers, worked out without stepping the env.

Stable-Baselines3 is recognised by its attributes, so that nothing here imports torch.
"""

import copy
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector.utils import concatenate, create_empty_array

from hdmap_gym.base.errors import InputError
from hdmap_gym.envs.dynamics import dynamics_of

Transform = Callable[[Any], Any]  # of a batch

_WITH_MEMORY = {
    *("DelayObservation", "FrameStackObservation", "MaxAndSkipObservation", "RepeatAction"),
    *("StickyAction", "TimeAwareObservation", "VecFrameStack"),
}
# These leave observations and actions as they are. So does a class with `passes_through = True`.
_PASSING = {
    *("Autoreset", "ClipReward", "DictInfoToList", "HumanRendering", "Monitor", "NormalizeReward"),
    *("OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "RecordRegret"),
    *("RecordVideo", "RenderCollection", "TimeLimit", "TransformReward", "VecCheckNan"),
    *("VecMonitor", "VecVideoRecorder"),
}


class NotExactError(InputError):
    """The agent has no exact score, but `estimate` can take it."""


@dataclass
class View:
    """The base env's rules, and the transforms on the way out to the agent and back in."""

    rules: Any
    outward: list[Transform] = field(default_factory=list)
    inward: list[Transform] = field(default_factory=list)


def view_through(env: Any) -> View:
    """The view from outside an env, a Gymnasium vector env or an SB3 `VecEnv`."""
    own = getattr(env, "__dict__", {})
    inner = own.get("venv", own.get("env"))
    if inner is None:
        if "envs" in own:
            return view_through(env.envs[0])
        if "remotes" in own or "parent_pipes" in own:
            return _remote_view(env)
        return View(dynamics_of(env))

    name = type(env).__name__
    if any(kind.__name__ in _WITH_MEMORY for kind in type(env).__mro__):
        raise _has_memory(name)
    view = view_through(inner)
    if hasattr(type(env), "normalize_obs"):  # SB3's VecNormalize, which this call does not update
        view.outward.append(env.normalize_obs)
    elif isinstance(env, gym.ObservationWrapper):
        each = _each(_frozen(env).observation, env.observation_space)
        view.outward.append(_repeatable(name, each))
    elif isinstance(env, gym.vector.VectorObservationWrapper):
        view.outward.append(_repeatable(name, _in_groups(_frozen(env))))
    elif isinstance(env, gym.ActionWrapper):
        view.inward.insert(0, _repeatable(name, _each(_frozen(env).action, inner.action_space)))
    elif not _passes_through(env):
        raise InputError(
            f"env: cannot tell what {name} does to observations and actions. Make it an "
            "ObservationWrapper, or give it `passes_through = True` if it changes neither"
        )
    return view


def _has_memory(name: str) -> NotExactError:
    return NotExactError(
        f"env: {name} has memory or noise, so the agent's action is not a function of the age and "
        "cannot be scored exactly"
    )


def _each(function: Callable[[Any], Any], space: gym.Space[Any]) -> Transform:
    def transform(batch: Any) -> Any:
        return _stacked(space, [function(item) for item in unbatch(batch)])

    return transform


def _stacked(space: gym.Space[Any], items: list[Any]) -> Any:
    empty: Any = create_empty_array(space, len(items))
    return concatenate(space, items, empty)


def unbatch(batch: Any) -> list[Any]:
    if isinstance(batch, dict):
        return [dict(zip(batch, item, strict=True)) for item in unbatch(tuple(batch.values()))]
    if isinstance(batch, tuple):
        return list(zip(*map(unbatch, batch), strict=True))
    return list(batch)


def _frozen(wrapper: Any) -> Any:
    """A copy with its own statistics and buffers, around the same inner env."""
    frozen = copy.copy(wrapper)
    for key, value in vars(wrapper).items():
        if not callable(value):
            with suppress(TypeError):  # an open file or a lock, which holds no statistics
                vars(frozen)[key] = copy.deepcopy(value, {id(wrapper.env): wrapper.env})
    if hasattr(type(wrapper), "update_running_mean"):
        frozen.update_running_mean = False
    return frozen


def _in_groups(wrapper: Any) -> Transform:
    """A vector wrapper may insist on batches of its own size."""

    def transform(batch: Any) -> Any:
        items, size, results = unbatch(batch), wrapper.num_envs, []
        space = wrapper.env.single_observation_space
        for first in range(0, len(items), size):
            group = items[first : first + size]
            padded = group + group[:1] * (size - len(group))
            stacked = _stacked(space, padded)
            results += unbatch(copy.deepcopy(wrapper.observations(stacked)))[: len(group)]
        return _stacked(wrapper.single_observation_space, results)

    return transform


def _repeatable(name: str, transform: Transform) -> Transform:
    """The transform, refused if the same input does not give the same output twice."""

    def checked(batch: Any) -> Any:
        items = unbatch(batch)
        results = transform(copy.deepcopy(items))
        again = unbatch(transform(items[:16][::-1]))[::-1]
        if not data_equivalence(again, unbatch(results)[:16]):
            raise _has_memory(name)
        return results

    return checked


def _passes_through(wrapper: Any) -> bool:
    kind = type(wrapper)
    if getattr(kind, "passes_through", False):
        return True
    if kind.__name__ in _PASSING and kind.__module__.startswith(("gymnasium", "stable_baselines3")):
        return True
    if isinstance(wrapper, gym.RewardWrapper | gym.vector.VectorRewardWrapper):
        return True
    if not isinstance(wrapper, gym.Wrapper):
        return False
    # An unknown wrapper is tried out on a copy.
    try:
        trial = copy.deepcopy(wrapper)
    except TypeError:
        return False
    spy = trial.env = _Spy(trial.env)
    if wrapper.action_space != spy.action_space:
        return False
    seen = [trial.reset(seed=0)[0]]
    choices = int(spy.action_space.n)
    actions = [0] * 20 + [step % choices for step in range(max(20, choices))]
    for action in actions:
        observation, _, terminated, truncated, _ = trial.step(action)
        seen.append(observation)
        if terminated or truncated:
            seen.append(trial.reset()[0])
    return spy.actions == actions and data_equivalence(seen, spy.seen)


class _Spy(gym.Wrapper[Any, Any, Any, Any]):
    action_space: Any

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.seen: list[Any] = []
        self.actions: list[Any] = []

    def reset(self, **arguments: Any) -> Any:
        result = self.env.reset(**arguments)
        self.seen.append(copy.deepcopy(result[0]))
        return result

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self.actions.append(action)
        self.seen.append(copy.deepcopy(result[0]))
        return result


def _remote_view(envs: Any) -> View:
    """For envs in other processes. Fetching a wrapper that does not pickle would kill them."""
    describe = envs.env_method if hasattr(envs, "env_method") else envs.call
    names = re.findall(r"<(?!HDMapRecruit)(\w+)", describe("__str__")[0])
    for name in names:
        if name in _WITH_MEMORY:
            raise _has_memory(name)
        if name not in _PASSING | {"AgeFeatures"}:
            raise InputError(
                f"env: cannot read {name} in another process; pass an env that is wrapped alike "
                "in this one"
            )
    view = View(dynamics_of(envs.get_attr("unwrapped")[0]))
    if "AgeFeatures" in names:
        encode = envs.get_attr("encode_observation")[0]
        view.outward.append(lambda batch: np.array([encode(item) for item in batch]))
    return view
