"""Numba, set up once: cached on disk where that is possible, and free of the GIL."""

import os
from collections.abc import Callable
from contextlib import suppress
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

    from hdmap_gym.solvers.jit_cache import CarefulCache

    dispatcher: Any = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError, OSError):  # there is no folder that can be written
        dispatcher._cache = CarefulCache(function)
    return cast(Function, dispatcher)


add_type = compiled(model.add_type)
slot_cost = compiled(model.slot_cost)
square_slot_cost = compiled(model.square_slot_cost)
weigh_money = compiled(model.weigh_money)
