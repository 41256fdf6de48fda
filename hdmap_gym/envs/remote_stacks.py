"""Fetches wrapped envs from the workers of an `AsyncVectorEnv` or a `SubprocVecEnv`.

A worker dies if a call raises or its result does not pickle, so it packs the copy itself.
"""

import inspect
import io
import pickle
from typing import Any

import cloudpickle  # type: ignore[import-untyped, unused-ignore]
import gymnasium as gym

from hdmap_gym.base.errors import InputError, explain
from hdmap_gym.envs.layers import layers_of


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
    from hdmap_gym.envs.stacks import StackCopier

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
