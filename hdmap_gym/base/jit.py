"""Numba, set up once: cached on disk where that is possible, and free of the GIL."""

import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba's own switch. Heeding it here also saves the time that Numba takes to load.
_INTERPRET = os.environ.get("NUMBA_DISABLE_JIT") == "1"


def compiled(function: Function) -> Function:
    """Compile on first call. Division by zero gives inf, as in NumPy.

    Never return a named tuple to Python: Numba crashes on it if a Ctrl-C is waiting. A plain tuple
    of two arrays is safe, though the Ctrl-C then becomes a `SystemError`.
    """
    return _compile(function, counts_references=True)


def in_place(function: Function) -> Function:
    """`compiled`, for a function that neither makes nor returns an array.

    It counts no references, which in a short loop would take longer than the arithmetic.
    """
    return _compile(function, counts_references=False)


def inlined(function: Function) -> Function:
    """`in_place`, for a small function: it is built into its callers. Python runs it as it is."""
    if _INTERPRET:
        return function
    from numba.extending import register_jitable

    register_jitable(error_model="numpy", _nrt=False, forceinline=True)(function)
    return function


def _compile(function: Function, counts_references: bool) -> Function:
    if _INTERPRET:
        return function
    import numba

    from hdmap_gym.base.jit_cache import CarefulCache

    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(_nrt=counts_references, **options)(function)
    with suppress(RuntimeError, OSError):  # there is no folder that can be written
        dispatcher._cache = CarefulCache(function)
    # Without this, Numba compiles it again for each constant that a caller passes.
    typed = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: typed([*map(numba.types.unliteral, args)], kws)
    return cast(Function, dispatcher)


# Long compiled loops, cut into stretches. Python sees Ctrl-C only between two calls.

_WORK = 50_000_000  # multiplications in one call: under a tenth of a second or so


def stretches(first: int, end: int, work_each: int) -> list[tuple[int, int]]:
    """`range(first, end)` as pairs of (first, end), given the multiplications in one step."""
    size = max(1, _WORK // (work_each + 20))
    return [(low, min(low + size, end)) for low in range(first, end, size)]
