"""A user's mistake or a missing extra, as opposed to a bug of ours, and each as one line."""

from importlib.util import find_spec
from typing import Any

import numpy as np
from pydantic import ValidationError

_MODULES = {
    "train": ("torch", "stable_baselines3", "tensorboard"),
    "cluster": ("distributed",),
    "offline": ("minari", "h5py"),
    "market": ("pettingzoo",),
}


class InputError(ValueError):
    """Something that was given cannot be used. The message names it and says why."""


class InputWarning(UserWarning):
    """Something that was given could be used only in part."""


class MissingExtraError(ImportError):
    """A feature was asked for whose optional dependencies are not installed."""


def brief(value: Any) -> str:
    """A repr that fits in a one-line message."""
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= 60 else text[:57] + "..."


def explain(error: BaseException) -> str:
    """Any error as one line; pydantic's as `vehicles[1].cost: ...`."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if not isinstance(error, ValidationError):
        return " ".join(str(error).split())
    first = error.errors(include_url=False)[0]
    path = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in first["loc"])
    message = first["msg"].removeprefix("Value error, ").replace("Input should", "must")
    if first["type"] == "missing":
        message = "is missing"
    elif first["type"] == "tuple_type":
        message = "must be a list"
    elif first["type"] == "model_type":
        message = "must be a table of keys and values"
    elif first["type"] != "value_error" and not isinstance(first["input"], dict | list | tuple):
        message += f", not {brief(first['input'])}"
    return f"{path.lstrip('.')}: {message}" if path else message


def has_extra(extra: str) -> bool:
    return all(find_spec(module) for module in _MODULES[extra])


def require_extra(extra: str, purpose: str) -> None:
    if not has_extra(extra):
        raise MissingExtraError(
            f"{purpose} needs the `{extra}` extra. Install hdmap-gym again with it; in a clone, "
            f'pip install ".[{extra}]"'
        )
