"""The layers of a stack of wrappers, single or vector, and which are known to change nothing.

Stable-Baselines3 is recognised by its attributes, so that nothing here imports torch.
"""

from typing import Any

import gymnasium as gym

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
    if not all(map(is_ours, patches)):
        found.add("?")
    for name in _METHODS:
        owner = next((kind for kind in type(layer).__mro__ if name in vars(kind)), None)
        if owner is None:
            continue
        package = owner.__module__.partition(".")[0]
        if package == "hdmap_gym":
            if inner_layers(layer) and not vars(owner).get("passes_through"):
                found.add(owner.__name__)
        elif package not in ("gymnasium", "stable_baselines3"):
            found.add("?")
        elif owner.__name__ not in _HANDING_ON:
            found.add(owner.__name__)
    return found


def is_ours(method: Any) -> bool:
    """Whether a method that was set on an instance comes from this package, as step counters do."""
    return str(getattr(getattr(method, "func", method), "__module__", "")).startswith("hdmap_gym.")


def is_normaliser(layer: Any) -> bool:
    """Whether it is an SB3 `VecNormalize`."""
    return _has(layer, "normalize_obs")


def _has(layer: Any, method: str) -> bool:
    return hasattr(type(layer), method)
