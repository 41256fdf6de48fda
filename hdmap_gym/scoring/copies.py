"""A copy of a user's object that shares no state with it, and a digest that shows any change.

Both are a pickle. State can hide in a closure, a global or a class, which a pickle would only name.
So the user's functions, classes and modules are taken by value, and a library's stay as they are.
What leads outside, such as an open file, gets a stand-in.
"""

import copy
import enum
import hashlib
import io
import logging
import pickle
import queue
import random
import sys
import threading
from abc import ABCMeta
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from types import CellType, CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any, Self

import cloudpickle
import gymnasium as gym
import numpy as np

from hdmap_gym.base.errors import explain
from hdmap_gym.scoring.score import NotExactError

_KNOWN_PACKAGES = sys.stdlib_module_names | {
    *("hdmap_gym", "gymnasium", "numpy", "torch", "stable_baselines3", "sb3_contrib")
}
_OF_A_FUNCTION = ("__name__", "__module__", "__defaults__", "__kwdefaults__", "__dict__")
_WRITING = ("write", "writerow", "put", "send", "execute")
_LOCKS = {type(make()): make for make in (threading.Lock, threading.RLock)}
_MADE_WITH_A_CLASS = ("__module__", "__slots__", "__orig_bases__")
_NOT_FOR_A_COPY = ("__dict__", "__weakref__", "__del__", "_abc_impl", *_MADE_WITH_A_CLASS)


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


class Copier(cloudpickle.Pickler):  # type: ignore[misc]
    """Makes one copy, or one digest. A subclass says more in `reduced`.

    Args:
        rng: Gives each generator in the copy a new stream, or copies would all draw alike.

    Attributes:
        opaque: The names of the classes whose objects could not be copied, and are shared.
        work: About how many microseconds the pickling took, counted and not timed.
    """

    def __init__(self, rng: np.random.Generator | None = None) -> None:
        self._pickled = io.BytesIO()
        super().__init__(self._pickled, pickle.HIGHEST_PROTOCOL)
        self._rng, self.digesting = rng, False
        self._kept: list[Any] = []
        self._scopes: dict[int, _Scope] = {}
        self._own: set[str] = set()
        self.opaque: list[str] = []
        self.work = 0

    def copy(self, value: Any) -> Any:
        self._pickle(value)
        return _Unpickler(self._pickled, self._kept).load()

    def digest(self, value: Any) -> bytes:
        self.digesting = True
        self._pickle(value)
        return hashlib.sha256(self._pickled.getbuffer()).digest()

    def kept(self, value: Any) -> Any:
        """The reduction that puts this very object in the copy."""
        self._kept.append(value)
        return _kept, (id(value) if self.digesting else len(self._kept) - 1,)

    def take_as_own(self, code: Any) -> None:
        """Treat the package of this class or function as the user's, even if it is installed."""
        if package_of(code) not in _KNOWN_PACKAGES:
            self._own.add(package_of(code))

    def reduced(self, value: Any) -> Any:
        """How an object is pickled, or None for its own way."""
        kind = type(value)
        if hasattr(kind, "__torch_function__") and hasattr(kind, "detach"):
            if self.digesting:  # torch's own way is slow, and holds the tensor's address
                return bytes, (value.detach().cpu().double().numpy().tobytes(),)
            return self.kept(copy.deepcopy(value) if value.is_leaf else value.detach().clone())
        if self._rng is not None and (fresh := _reseeded(value, self._rng)) is not None:
            return self.kept(fresh)
        if kind in _LOCKS:
            return _new_lock, (kind,)
        if hasattr(kind, "cache_info"):  # a cache changes no answer
            return same, (value.__wrapped__,)
        if _leads_outside(value):
            return Sink, ()
        if package_of(kind) == "hdmap_gym" and hasattr(kind, "__deepcopy__"):
            return self.kept(value)  # a problem, which is immutable, or a run's task
        if hasattr(kind, "get_vec_normalize_env"):  # an SB3 model acts without these
            return rebuilt(value, replay_buffer=None, rollout_buffer=None)
        if hasattr(kind, "proba_distribution"):  # SB3 keeps the last one, and never reads it
            return rebuilt(value, distribution=None)
        if hasattr(kind, "__del__") and self._is_library(kind.__module__):
            return self._shared(value)  # deleting a copy would close what the original holds
        return None

    def reducer_override(self, value: Any) -> Any:
        self.work += 5
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, ModuleType):
            return self._module(value)
        if isinstance(value, _Scope):
            return ModuleType, (value.name,)
        if isinstance(value, CodeType | _Kept):
            return self.kept(value) if isinstance(value, CodeType) else self.kept(value.names)
        if isinstance(value, CellType):  # one cell may serve several functions
            with suppress(ValueError):  # a variable that is not yet set
                return CellType, (), {"cell_contents": value.cell_contents}, None, None, _set
            return CellType, ()
        if (found := self.reduced(value)) is not None:
            return found
        if type(value) in self.dispatch_table:
            return NotImplemented
        try:
            return value.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
        except Exception:  # each class has its own way to refuse
            return self._shared(value)

    def _pickle(self, value: Any) -> None:
        for root in value if isinstance(value, tuple) else (value,):
            if callable(root) and not hasattr(root, "predict"):
                self.take_as_own(
                    root if isinstance(root, FunctionType | MethodType) else type(root)
                )
        try:
            self.dump(value)
        except NotExactError:
            raise
        except Exception as error:
            raise NotExactError(
                f"agent: it or its env cannot be copied: {explain(error)}"
            ) from error
        self.work += self._pickled.tell() // 200
        self._pickled.seek(0)

    def _is_library(self, module: str | None) -> bool:
        package = (module or "builtins").partition(".")[0]
        path = getattr(sys.modules.get(package), "__file__", None) or ""
        return package in _KNOWN_PACKAGES or ("-packages" in path and package not in self._own)

    def _scope(self, names: dict[str, Any]) -> "_Scope":
        return self._scopes.setdefault(id(names), _Scope(names.get("__name__", "__main__")))

    def _function(self, function: FunctionType) -> Any:
        """The same code, with copies of what it closes over and, if a user's, of its globals."""
        names, cells = function.__globals__, function.__closure__
        if function.__globals__ is globals():
            return NotImplemented  # one of the helpers below, which the pickle itself calls
        if not self._is_library(names.get("__name__", "__main__")):
            scope: Any = self._scope(names)
            used = ("__package__", *_names_in(function.__code__))
            copied = {name: names[name] for name in used if name in names}
        elif cells:
            scope, copied = _Kept(names), {}
        else:
            return self.kept(function)
        state = copied, {name: getattr(function, name) for name in _OF_A_FUNCTION}
        return _new_function, (function.__code__, scope, cells), state, None, None, _set_on_function

    def _module(self, module: ModuleType) -> Any:
        if self._is_library(module.__name__):
            return self.kept(module)
        names = {name: part for name, part in vars(module).items() if not name.startswith("__")}
        return same, (self._scope(vars(module)),), names, None, None, _set

    def _class(self, kind: type) -> Any:
        """A user's class is made anew: it may hold state, and its methods may use globals."""
        fixed = issubclass(kind, tuple | enum.Enum | BaseException)
        if self._is_library(kind.__module__) or fixed or type(kind) not in (type, ABCMeta):
            return NotImplemented if kind is type else self.kept(kind)
        first = {name: part for name, part in vars(kind).items() if name in _MADE_WITH_A_CLASS}
        rest = {
            name: part
            for name, part in vars(kind).items()
            if name not in _NOT_FOR_A_COPY and not isinstance(part, MemberDescriptorType)
        }
        return type(kind), (kind.__name__, kind.__bases__, first), rest, None, None, _set

    def _shared(self, value: Any) -> Any:
        """For what cannot be copied: a sink if it is written to, and else the object itself."""
        if any(hasattr(value, name) for name in _WRITING) and not isinstance(value, Iterator):
            return Sink, ()
        name = type(value).__name__
        if isinstance(value, Iterator):
            raise NotExactError(
                f"agent: it or its env holds a {name}, which cannot be copied and which scoring "
                "would use up; keep that state in attributes"
            )
        self.opaque.append(name)
        return self.kept(value)


@dataclass
class _Scope:
    """In a pickle, stands for the copy of a module, which all of its functions share."""

    name: str


@dataclass
class _Kept:
    """In a pickle, stands for a library's own globals."""

    names: dict[str, Any]


class _Unpickler(pickle.Unpickler):
    def __init__(self, pickled: io.BytesIO, kept: list[Any]) -> None:
        super().__init__(pickled)
        self._kept = kept

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        return self._kept.__getitem__ if found is _kept else found


def _kept(index: int) -> Any:
    """In a pickle, stands for the copier's kept object of that index."""


def same(value: Any) -> Any:
    return value


def rebuilt(value: Any, **replaced: Any) -> Any:
    """The reduction to an object of the same class, with copies of its attributes but for those."""
    return _blank, (type(value),), vars(value) | replaced, None, None, _set_on_object


def _names_in(code: CodeType) -> list[str]:
    """Every global that the code may use is among these."""
    inner = (part for part in code.co_consts if isinstance(part, CodeType))
    return [*code.co_names, *(name for part in inner for name in _names_in(part))]


def _new_function(code: CodeType, scope: Any, cells: Any) -> FunctionType:
    return FunctionType(code, scope if isinstance(scope, dict) else vars(scope), closure=cells)


def _set_on_function(twin: FunctionType, state: tuple[dict[str, Any], dict[str, Any]]) -> None:
    twin.__globals__.update(state[0])
    _set(twin, state[1])


def _new_lock(kind: type) -> Any:
    return _LOCKS[kind]()


def _blank(kind: type) -> Any:
    return object.__new__(kind)


def _set_on_object(twin: Any, attributes: dict[str, Any]) -> None:
    vars(twin).update(attributes)


def _set(twin: Any, attributes: dict[str, Any]) -> None:
    for name, part in attributes.items():
        setattr(twin, name, part)


def package_of(kind: Any) -> str:
    return str(kind.__module__).partition(".")[0]


def _leads_outside(value: Any) -> bool:
    if isinstance(value, queue.Queue):
        return value.maxsize > 0  # nobody would empty the copy
    if isinstance(value, io.IOBase):
        return not isinstance(value, io.StringIO | io.BytesIO) and (
            value.closed or value.writable()
        )
    # TensorBoard's writer, SB3's logger, and torch's optimisers.
    marks = ("add_scalar", "record_mean", "add_param_group")
    return isinstance(value, logging.Logger) or any(hasattr(type(value), name) for name in marks)


def _reseeded(value: Any, rng: np.random.Generator) -> Any:
    """A generator like this one with a new stream, or None if it is no generator."""
    if isinstance(value, np.random.Generator):
        return np.random.Generator(type(value.bit_generator)(int(rng.integers(2**62))))
    seeding = "manual_seed" if hasattr(type(value), "initial_seed") else "seed"  # torch's, or not
    if seeding == "manual_seed" or isinstance(value, np.random.RandomState | gym.Space):
        twin = copy.deepcopy(value)
    elif type(value) is random.Random:
        twin = random.Random()
    else:
        return None
    getattr(twin, seeding)(int(rng.integers(2**32)))
    return twin


class Watch:
    """Tells whether anything that an object can reach has changed, the global generators included.

    Attributes:
        looks: How many checks are worth their time. A small object gets more.
    """

    def __init__(self, value: Any, copier: type[Copier]) -> None:
        self._value, self._copier, first = value, copier, copier()
        self._state = first.digest(value), _global_states()
        self.looks = int(np.clip(20_000 // (first.work + 100), 3, 100))

    def changed(self) -> bool:
        """Whether it has, since the last call."""
        before, self._state = self._state, (self._copier().digest(self._value), _global_states())
        return before != self._state


def _global_states() -> Any:
    torch: Any = sys.modules.get("torch")
    _, keys, *places = np.random.get_state()
    of_torch = torch and torch.get_rng_state().numpy().tobytes()
    return random.getstate(), np.asarray(keys).tobytes(), places, of_torch
