"""A stack of wrappers around our envs: its layers, which of them are known, and copies of it.

A stack may be a single env, a Gymnasium vector env or an SB3 `VecEnv`. Stable-Baselines3 is
recognised by its attributes, so that nothing here imports torch.
"""

import re
import sys
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from hdmap_gym.base.errors import InputError
from hdmap_gym.envs.common import Common, Dynamics, dynamics_of
from hdmap_gym.envs.watching import unwatched
from hdmap_gym.scoring.copies import Copier, Sink, package_of, rebuilt, same
from hdmap_gym.scoring.score import not_exact

# The methods by which a layer can change what the agent sees or does.
_METHODS = (
    *("step", "step_async", "step_wait", "reset", "observation", "observations"),
    *("action", "actions", "normalize_obs", "_normalize_obs", "_observation", "_observations"),
)
# Classes of Gymnasium and SB3 that only count or record, and hand on what they are given.
_DISPLAYS = frozenset({"HumanRendering", "RecordVideo", "RenderCollection", "VecVideoRecorder"})
_HANDING_ON = _DISPLAYS | {
    *("Wrapper", "RewardWrapper", "VectorWrapper", "VectorRewardWrapper", "SyncVectorEnv"),
    *("Autoreset", "DictInfoToList", "NormalizeReward", "OrderEnforcing", "PassiveEnvChecker"),
    *("RecordEpisodeStatistics", "TimeLimit"),
    *("VecEnv", "VecEnvWrapper", "DummyVecEnv", "Monitor", "VecCheckNan", "VecMonitor"),
}
# What an agent may read of an env, since it never changes.
_FIXED = (
    *("action_space", "observation_space", "single_action_space", "single_observation_space"),
    *("problem", "city", "max_age", "num_envs", "spec"),
)


def is_layer(value: Any) -> bool:
    return isinstance(value, gym.Env | gym.vector.VectorEnv) or hasattr(type(value), "step_wait")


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


def is_normaliser(layer: Any) -> bool:
    """Whether it is an SB3 `VecNormalize`."""
    return hasattr(type(layer), "normalize_obs")


def unknown_code(layer: Any) -> set[str]:
    """The classes whose methods this layer uses, and which may change observations or actions.

    A class of Gymnasium's, SB3's or ours is given by its name. A user's code is given as "?".
    """
    found = set()
    for name in _METHODS:
        owners = [kind for kind in type(layer).__mro__ if name in vars(kind)]
        if not owners:
            continue
        owner, package = owners[0], package_of(owners[0])
        if name in vars(layer):
            found.add("?")
        elif issubclass(owner, Common):  # an env's own method, unless it overrides one
            if package != "hdmap_gym" and any(_has_body(one, name) for one in owners[1:]):
                found.add("?")
        elif package not in ("hdmap_gym", "gymnasium", "stable_baselines3"):
            found.add("?")
        elif owner.__name__ not in _HANDING_ON and not vars(owner).get("passes_through"):
            found.add(owner.__name__)
    return found


def _has_body(kind: type, method: str) -> bool:
    return issubclass(kind, Common) and method not in getattr(kind, "__abstractmethods__", ())


def _is_wrapper(layer: Any) -> bool:
    """Whether it is used just as the one layer inside it is."""
    return isinstance(layer, gym.Wrapper | gym.vector.VectorWrapper) or "venv" in vars(layer)


# Copies.


class StackCopier(Copier):
    """Copies envs for a run without end. Reset the copy before use.

    Normalisers are frozen, nothing is shown or recorded, and the base envs have no watchers.

    Args:
        rng: As for any `Copier`.
        shared: Layers that are not to be copied.
    """

    def __init__(self, rng: np.random.Generator | None = None, shared: Any = ()) -> None:
        super().__init__(rng)
        self._shared_layers = {id(layer) for layer in shared}

    def reduced(self, value: Any) -> Any:
        if isinstance(value, Dynamics | gym.envs.registration.EnvSpec):
            return self.kept(value)
        if not is_layer(value):
            return super().reduced(value)
        return self.kept(value) if id(value) in self._shared_layers else self.layer(value)

    def layer(self, layer: Any) -> Any:
        own, changed = vars(layer), dict[str, Any]()
        if _is_remote(layer):
            return Sink, ()
        if not unknown_code(layer) and any(
            one.__name__ in _DISPLAYS for one in type(layer).__mro__
        ):
            return same, (inner_layers(layer)[0],)
        self.take_as_own(type(layer))
        if isinstance(layer, Common):
            changed = {"watchers": [], "reset_watchers": [], "max_episode_steps": None}
        if is_normaliser(layer):
            changed["training"] = False
        if "allow_early_resets" in own:  # SB3's Monitor
            changed |= {"allow_early_resets": True, "reset_keywords": ()}
        if "class_attributes" in own:  # SB3's list of the class's members
            changed["class_attributes"] = dict.fromkeys(own["class_attributes"])
        if "env_fns" in own:
            changed["env_fns"] = []
        return rebuilt(layer, **changed)

    def copy(self, value: Any) -> Any:
        """The copy of a stack, or of a tuple that begins with one."""
        twin = super().copy(value)
        stack = twin[0] if isinstance(twin, tuple) else twin
        for layer in layers_of(stack) if is_layer(stack) else ():
            if hasattr(type(layer), "update_running_mean"):
                layer.update_running_mean = False
        return twin


class EndlessCopier(StackCopier):
    """Leaves out the time limit."""

    def layer(self, layer: Any) -> Any:
        is_limit = isinstance(layer, gym.wrappers.TimeLimit) and not unknown_code(layer)
        return (same, (layer.env,)) if is_limit else super().layer(layer)


class BareCopier(StackCopier):
    """Leaves out every wrapper that only counts or records, so that no other can read its counts.

    Its digest holds only the layers that are not known.
    """

    def layer(self, layer: Any) -> Any:
        code = unknown_code(layer)
        if self.digesting and (code <= {"VecNormalize"} or isinstance(layer, Common)):
            return list, (inner_layers(layer),)
        if not code and _is_wrapper(layer):
            return same, (inner_layers(layer)[0],)
        return super().layer(layer)


class AgentCopier(StackCopier):
    """Puts a `Blind` in the place of any env that the agent holds."""

    def layer(self, layer: Any) -> Any:
        if unknown_code(layer) and not _is_remote(layer):
            return super().layer(layer)
        fixed = {
            name: getattr(one, name)
            for one in (*bases_of(layer)[:1], layer)
            for name in _FIXED
            if name in vars(one) or hasattr(type(one), name)
            if not (name == "spec" and _is_remote(one))
        }
        return Blind, (fixed,)


class Blind:
    """An env of which only the settings can be read. Any other use counts as a change."""

    def __init__(self, fixed: dict[str, Any]) -> None:
        vars(self).update(fixed, uses=0)

    @property
    def unwrapped(self) -> "Blind":
        return self

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        vars(self)["uses"] += 1
        raise not_exact(f"agent: it reads an env's `{name}`, and not only its observation")


# Envs in other processes.


def _is_remote(layer: Any) -> bool:
    return "remotes" in vars(layer) or "parent_pipes" in vars(layer)


def within_reach(env: Any) -> Any:
    """The env itself. If a part of it is in other processes, a copy that has that part in this one.

    That part is made again from its spec or, failing that, from the functions that made it. In the
    second case its holder is marked `unsure`, since the originals may have changed since.
    """
    env = getattr(env, "__dict__", {}).get("vector_form", env)  # of a game's bare PettingZoo env
    holder = bases_of(env)[0]
    if not (is_layer(holder) and _is_remote(holder)):
        return env
    with unwatched():
        local = _made_again(holder)

    class Local(StackCopier):
        def layer(self, layer: Any) -> Any:
            return self.kept(local) if layer is holder else super().layer(layer)

    return Local().copy(env)


def _made_again(holder: Any) -> Any:
    call = holder.env_method if hasattr(holder, "env_method") else holder.call
    texts = call("__str__")
    if not all(call("has_wrapper_attr", "watchers")):
        raise InputError(f"env: must be one of hdmap-gym's envs, not {texts[0]}")
    # A worker dies if its answer does not pickle, so a spec is asked for only where it will.
    names = {name for text in texts for name in re.findall(r"<(\w+)", text)}
    unknown = sorted(filter(_may_hold_functions, names))
    specs = [] if unknown else list(holder.get_attr("spec"))
    if specs and all(specs):
        stacks = [gym.make(_without_counters(spec)) for spec in specs]
    elif hasattr(holder, "env_fns"):
        stacks = [make() for make in holder.env_fns]
    else:
        raise InputError(
            f"env: {' and '.join(unknown) or texts[0]} cannot be copied out of its process; pass "
            "an env that is wrapped alike in this one"
        )
    if "NormalizeObservation" in names:
        for stack, statistics in zip(stacks, holder.get_attr("obs_rms"), strict=True):
            stack.set_wrapper_attr("obs_rms", statistics)
    makers: list[Any] = [lambda stack=stack: stack for stack in stacks]
    if not isinstance(holder, gym.vector.VectorEnv):
        return sys.modules["stable_baselines3.common.vec_env"].DummyVecEnv(makers)
    local: Any = gym.vector.SyncVectorEnv(makers, autoreset_mode=holder.metadata["autoreset_mode"])
    local.unsure = unknown
    return local


def _may_hold_functions(name: str) -> bool:
    """Whether a layer of that name is none of the envs and wrappers whose arguments are plain."""
    ours = name.startswith("HDMap") or name in ("AgeFeatures", "ArrivalRates", "RecordRegret")
    theirs = name == "Monitor" or name in gym.wrappers.__all__
    return not (ours or theirs) or name.startswith("Transform") or name == "RecordVideo"


def _without_counters(spec: Any) -> Any:
    kept = tuple(one for one in spec.additional_wrappers if one.name not in _HANDING_ON)
    return replace(spec, additional_wrappers=kept)


def shared_dynamics(env: Any) -> Any:
    """The dynamics that all of a stack's copies have."""
    first, *others = map(dynamics_of, bases_of(env))
    if any(_posed(one) != _posed(first) for one in others):
        raise InputError("env: its copies have different problems; pass one copy")
    return first


def _posed(dynamics: Any) -> tuple[Any, bool]:
    return dynamics.problem, dynamics.observation == "hidden"
