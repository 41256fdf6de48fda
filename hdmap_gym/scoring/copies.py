"""A deep copy that can be run without touching the original, or anything that it writes to.

`copy.deepcopy` is not enough: it shares functions, and so all that they close over, and it fails
on an open file.
"""

import copy
import dis
import io
import queue
import sys
from collections import deque
from contextlib import suppress
from enum import Enum
from functools import lru_cache, partial
from numbers import Number
from types import (
    BuiltinMethodType,
    CellType,
    CodeType,
    FunctionType,
    MethodType,
    ModuleType,
    NoneType,
)
from typing import Any, Self

import numpy as np

from hdmap_gym.base.checks import Value

_FIXED = (NoneType, int, float, str, bytes, type, ModuleType, Enum, Number, np.dtype, Value)
_WRITING = ("write", "writerow", "put", "send", "execute")
_OWN_COPYING = ("__new__", "__reduce__", "__reduce_ex__", "__getstate__")
_WRITTEN_IN_C = 1 << 8  # the flag of an immutable type


class Sink:
    """Stands in for a file, a queue or a logger, and takes every call without effect."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self

    def __call__(self, *arguments: Any, **keywords: Any) -> None:
        return None

    def __enter__(self) -> Self:
        return self

    __exit__ = __call__


class Copier:
    """Call it for a value's copy. With `portable`, the copy shares nothing that cannot be sent."""

    def __init__(self, portable: bool = False) -> None:
        self._portable = portable
        self._copies: dict[int, Any] = {}
        self._scopes: dict[int, dict[str, Any]] = {}
        self._originals: list[Any] = []  # kept alive, or their ids could be used again

    def __call__(self, value: Any) -> Any:
        if isinstance(value, _FIXED) or type(value) is object:
            return value
        if id(value) not in self._copies:
            self.note(value, self.copy_of(value))
        return self._copies[id(value)]

    def note(self, value: Any, twin: Any) -> Any:
        self._originals.append(value)
        self._copies[id(value)] = twin
        return twin

    def copy_of(self, value: Any) -> Any:
        kind = type(value)
        if kind is tuple:
            return tuple(map(self, value))
        if kind is list or kind is deque:
            twin = self.note(value, [] if kind is list else deque(maxlen=value.maxlen))
            twin.extend(map(self, list(value)))
            return twin
        if kind is dict:
            twin = self.note(value, {})
            twin.update({key: self(item) for key, item in list(value.items())})
            return twin
        if kind is FunctionType:
            return self._function(value)
        if kind is MethodType:
            return MethodType(self(value.__func__), self(value.__self__))
        if kind is BuiltinMethodType and not isinstance(value.__self__, _FIXED):
            return getattr(self(value.__self__), value.__name__)
        if kind is partial:
            return partial(self(value.func), *self(value.args), **self(value.keywords))
        if _leads_outside(value):
            return Sink()
        if hasattr(kind, "__del__"):  # deleting a copy would close what the original holds too
            return self._in_place_of(value)
        return self.rebuilt(value) if _is_plain(kind) else self._deep_copy(value)

    def rebuilt(self, value: Any, **replaced: Any) -> Any:
        """An object of the same class with copies of the attributes, but for those replaced."""
        twin = self.note(value, object.__new__(type(value)))
        attributes = {name: part for name, part in vars(value).items() if name not in replaced}
        vars(twin).update({name: self(part) for name, part in attributes.items()}, **replaced)
        return twin

    def isolate_class(self, twin: Any) -> None:
        """Copy a user's class attributes and methods onto the twin, so that it shares no state."""
        hidden = set(vars(twin))
        for owner in type(twin).__mro__:
            for name, part in () if _is_library(owner.__module__) else vars(owner).items():
                if name in hidden or name.startswith(("__", "_abc")):
                    continue
                if isinstance(part, FunctionType):
                    vars(twin)[name] = MethodType(self(part), twin)
                elif not hasattr(part, "__get__"):
                    vars(twin)[name] = self(part)
            hidden.update(vars(owner))

    def _function(self, function: Any) -> Any:
        """The same code with copies of what it closes over and, if a user's, of its globals."""
        scope, cells = function.__globals__, function.__closure__ or ()
        library = _is_library(function.__module__)
        if library and not cells:
            return function
        if not library:
            scope = self._scopes.setdefault(id(scope), dict(scope))
        fresh = [cell for cell in cells if id(cell) not in self._copies]
        for cell in fresh:
            self.note(cell, CellType())
        closure = tuple(self._copies[id(cell)] for cell in cells)
        twin = self.note(function, FunctionType(function.__code__, scope, closure=closure))
        vars(twin).update(vars(function))
        twin.__defaults__ = self(function.__defaults__)
        twin.__kwdefaults__ = self(function.__kwdefaults__)
        for cell in fresh:
            with suppress(ValueError):  # a variable that is not yet set
                self._copies[id(cell)].cell_contents = self(cell.cell_contents)
        for name in () if library else _globals_read(function.__code__):
            if name in function.__globals__:
                scope[name] = self(function.__globals__[name])
        return twin

    def _deep_copy(self, value: Any) -> Any:
        known = len(self._copies)
        try:
            return copy.deepcopy(value, self._copies)
        except Exception:  # each class has its own way to refuse
            for key in list(self._copies)[known:]:  # half-made
                del self._copies[key]
            return self._in_place_of(value)

    def _in_place_of(self, value: Any) -> Any:
        """For what cannot be copied: a sink if it may be written to, and else the original."""
        writes = any(hasattr(value, name) for name in _WRITING)
        return Sink() if writes or self._portable else value


def _leads_outside(value: Any) -> bool:
    if isinstance(value, queue.Queue):
        return value.maxsize > 0  # nobody would empty the copy
    return isinstance(value, io.IOBase) or hasattr(type(value), "add_scalar")


def _is_plain(kind: type) -> bool:
    """Whether an object of this class is its `__dict__` and no more."""
    return (
        kind.__dictoffset__ != 0
        and not hasattr(kind, "__deepcopy__")
        and not any(owner.__flags__ & _WRITTEN_IN_C for owner in kind.__mro__[:-1])
        and not any(vars(owner).get("__slots__") for owner in kind.__mro__)
        and all(getattr(kind, name) is getattr(object, name) for name in _OWN_COPYING)
    )


def _is_library(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    return package in sys.stdlib_module_names or package == "hdmap_gym" or "-packages" in path


@lru_cache(maxsize=1024)
def _globals_read(code: CodeType) -> frozenset[str]:
    names = {one.argval for one in dis.get_instructions(code) if one.opname == "LOAD_GLOBAL"}
    inner = [_globals_read(part) for part in code.co_consts if isinstance(part, CodeType)]
    return frozenset(names.union(*inner))
