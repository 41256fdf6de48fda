"""Numba, set up once: cached on disk where that is possible, and free of the GIL."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from hdmap_gym.core import model

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile on first call. Division by zero gives inf, as in NumPy."""
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return cast(Function, numba.njit(**options)(function))


add_type = compiled(model.add_type)
slot_cost = compiled(model.slot_cost)
weigh_money = compiled(model.weigh_money)
