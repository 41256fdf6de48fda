"""Numba, set up once: cached on disk where that is possible, and free of the GIL."""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

from hdmap_gym.core import model

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba's own switch. Heeding it here also saves the time that Numba takes to load.
_INTERPRET = os.environ.get("NUMBA_DISABLE_JIT") == "1"


def compiled(function: Function) -> Function:
    """Compile on first call. Division by zero gives inf, as in NumPy."""
    if _INTERPRET:
        return function
    import numba

    options = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return cast(Function, numba.njit(**options)(function))


add_type = compiled(model.add_type)
slot_cost = compiled(model.slot_cost)
square_slot_cost = compiled(model.square_slot_cost)
weigh_money = compiled(model.weigh_money)
