"""Loops as machine code. Numba is loaded when the first of them is called, and not before.

    compiled    a function that runs as machine code
    in_place    the same, for one that neither makes nor returns an array
    inlined     a small part of such functions, which stays plain Python when Python calls it
    variable    a constant, passed so that the callee is not compiled once more for it
    as_python   a block in which nothing is compiled, for work that is over before Numba would load
    stretches   a long loop in pieces, since Python sees Ctrl-C only between two calls

Machine code frees the GIL, and its division by zero gives inf, as NumPy's does. It is cached on
disk, and a cache that is stale, damaged or cannot be written costs only a recompile.
"""

import hashlib
import inspect
import numbers
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import update_wrapper
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
# Whether references are counted. Numba's `register_jitable` documents this option, despite its
# underscore. Where it is left out, a function takes it from whichever caller compiles it first.
_COUNTED, _UNCOUNTED = _OPTIONS | {"_nrt": True}, _OPTIONS | {"_nrt": False}
_WORK = 50_000_000  # multiplications in one stretch: under a tenth of a second or so

# The variable is Numba's own switch. Heeding it here saves the time that Numba takes to load.
_in_python = ContextVar("in_python", default=os.environ.get("NUMBA_DISABLE_JIT") == "1")
_sources: dict[Any, bytes] = {}  # for each function, a hash of its file as it was imported
_kernels: list["_Kernel"] = []
_not_yet_inlined: list[Callable[..., Any]] = []
_setting_up = threading.Lock()


def _noted(function: Function) -> Function:
    # Read now, since the file may be edited or upgraded before the function is first called.
    source = Path(inspect.getfile(function)).read_bytes()
    _sources[function] = hashlib.sha256(source).digest()
    return function


def compiled(function: Function) -> Function:
    """Compile on first call. The plain function stays at hand as `py_func`.

    Never return a named tuple to Python: Numba crashes on it if a Ctrl-C is waiting. A plain tuple
    of two arrays is safe, though the Ctrl-C then becomes a `SystemError`.
    """
    return cast(Function, _Kernel(_noted(function), _COUNTED))


def in_place(function: Function) -> Function:
    """`compiled`, for a function that neither makes nor returns an array.

    It counts no references, which in a short loop would take longer than the arithmetic.
    """
    return cast(Function, _Kernel(_noted(function), _UNCOUNTED))


def inlined(function: Function) -> Function:
    """`in_place`, for a small function: it is built into its callers. Python runs it as it is."""
    _not_yet_inlined.append(_noted(function))
    return function


@inlined
def variable(constant: int) -> int:
    """A whole number to pass on. Numba compiles a function again for each constant that it gets."""
    return constant


@contextmanager
def as_python() -> Iterator[None]:
    """Run compiled functions as plain Python, in this thread and until the block ends."""
    before = _in_python.set(True)
    try:
        with np.errstate(all="ignore"):  # machine code does not warn either
            yield
    finally:
        _in_python.reset(before)


def stretches(first: int, end: int, work_each: int) -> list[tuple[int, int]]:
    """`range(first, end)` as pairs of (first, end), given the multiplications in one step."""
    size = max(1, _WORK // (work_each + 20))
    return [(low, min(low + size, end)) for low in range(first, end, size)]


class _Kernel:
    """A function, and Numba's dispatcher for it once that is needed."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        update_wrapper(self, function)
        self.py_func, self._options = function, options
        self._made: Any = None
        self._caches = True
        _kernels.append(self)

    def __call__(self, *arguments: Any) -> Any:
        if _in_python.get():
            return self.py_func(*arguments)
        # Numba raises on a cache that it cannot use, be it this function's or a callee's. So all
        # are emptied, and if that does not help, done without.
        for caches_next in (True, False):
            dispatcher = self._made or self.dispatcher()
            try:
                return dispatcher(*arguments)
            except Exception as error:  # unpickling a damaged file can raise anything
                if _has_run(dispatcher, arguments, error):
                    raise
            for kernel in _kernels:
                kernel.start_afresh(caches_next)
        return self.dispatcher()(*arguments)

    def dispatcher(self) -> Any:
        import numba
        from numba.extending import register_jitable, typeof_impl

        with _setting_up:
            if self._made is not None:
                return self._made
            typeof_impl.register(_Kernel, lambda kernel, _: numba.typeof(kernel.dispatcher()))
            while _not_yet_inlined:
                register_jitable(forceinline=True, **_UNCOUNTED)(_not_yet_inlined.pop())
            # Numba names the cache's files after the function, and watches only its own source.
            function = self.py_func
            function.__qualname__ = f"{function.__name__}.{_fingerprint(function)}"
            try:
                made = numba.njit(cache=self._caches, nogil=True, **self._options)(function)
            except (RuntimeError, OSError):  # there is no folder that can be written
                made = numba.njit(nogil=True, **self._options)(function)
            self._delete_files(made, but=function.__qualname__)
            self._made = made
            return made

    def start_afresh(self, caches: bool) -> None:
        with _setting_up:
            if self._made is not None:
                self._delete_files(self._made)
            self._made, self._caches = None, self._caches and caches

    def _delete_files(self, dispatcher: Any, but: str | None = None) -> None:
        if folder := dispatcher.stats.cache_path:
            name = f"{Path(inspect.getfile(self.py_func)).stem}.{self.py_func.__name__}"
            for file in Path(folder).glob(f"{name}.*.nb[ic]"):
                if but is None or but not in file.name:
                    with suppress(OSError):
                        file.unlink()


def _has_run(dispatcher: Any, arguments: tuple[Any, ...], error: Exception) -> bool:
    """Whether the error is the machine code's own, which never reads or writes a file."""
    import numba

    was_compiled = tuple(map(numba.typeof, arguments)) in dispatcher.signatures
    return was_compiled and not isinstance(error, OSError)


def _fingerprint(function: Callable[..., Any]) -> str:
    """A hash of all that may be built into the function's machine code, in whatever file."""
    parts = [_COUNTED, _UNCOUNTED, *_ingredients(function.__globals__, {__name__})]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def _ingredients(scope: dict[str, Any], seen: set[str]) -> Iterator[Any]:
    """A module's constants and compiled sources, and those of the modules that it takes from."""
    if scope["__name__"] in seen:
        return
    seen.add(scope["__name__"])
    for name, value in list(scope.items()):
        value = value.py_func if isinstance(value, _Kernel) else value
        if inspect.isfunction(value) and value in _sources:
            yield name, _sources[value]
            yield from _ingredients(value.__globals__, seen)
        elif isinstance(value, ModuleType) and value.__name__.startswith("hdmap_gym."):
            yield from _ingredients(vars(value), seen)
        elif isinstance(value, type) and issubclass(value, tuple):
            yield name, getattr(value, "_fields", None)
        elif isinstance(value, np.ndarray):
            yield name, value.tolist()
        elif isinstance(value, numbers.Number | str | tuple) and not name.startswith("__"):
            yield name, value
