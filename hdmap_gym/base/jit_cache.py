"""Numba's cache on disk, made safe: the worst that it can cost is a recompile.

Numba's own raises on a damaged file, and looks only at the file that a function stands in, though
it builds the functions and constants of other files into the same machine code.
"""

import hashlib
import numbers
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, ModuleType
from typing import Any

from numba.core.caching import FunctionCache


class CarefulCache(FunctionCache):  # type: ignore[misc]
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            self._forget()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            self._forget()  # the index is written first, and may now point to older code

    def _forget(self) -> None:
        with suppress(OSError):
            self.flush()

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        parts = repr(list(_ingredients(self._py_func, set())))
        return (*super()._index_key(sig, codegen), hashlib.sha256(parts.encode()).hexdigest())


def _ingredients(value: Any, seen: set[Any]) -> Iterator[Any]:
    """The code and the constants that a compiled function is made of, wherever they stand."""
    value = getattr(value, "py_func", value)
    if isinstance(value, numbers.Number | str | tuple):
        yield value
    elif hasattr(value, "__code__") and value not in seen:
        seen.add(value)
        yield value.__defaults__
        yield from _of_code(value.__code__, value.__globals__, seen)


def _of_code(code: CodeType, scope: dict[str, Any], seen: set[Any]) -> Iterator[Any]:
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _of_code(constant, scope, seen)
        else:
            yield from _ingredients(constant, seen)
    for name in code.co_names:
        used = scope.get(name)
        yield from _ingredients(used, seen)
        if isinstance(used, ModuleType) and used.__name__.startswith("hdmap_gym."):
            for attribute in code.co_names:
                yield from _ingredients(vars(used).get(attribute), seen)
