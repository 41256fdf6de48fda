"""Running compiled loops over many sites on all cores, in parts between which Ctrl-C is seen."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

from hdmap_gym.solvers.batch import usable_cores
from hdmap_gym.solvers.jit import Function


def in_threads(count: int, chunk: int, work: Callable[[slice], object]) -> Iterator[int]:
    """Work through slices on all cores, and yield the size of each as it is done."""
    parts = [slice(first, min(first + chunk, count)) for first in range(0, count, chunk)]
    pool = ThreadPoolExecutor(usable_cores())
    try:
        results = pool.map(work, parts) if len(parts) > 1 else map(work, parts)
        for part, _ in zip(parts, results, strict=True):
            yield part.stop - part.start
    finally:
        pool.shutdown(cancel_futures=True)


def uncompiled(function: Function) -> Function:
    """A compiled function as plain Python: Numba crashes if Ctrl-C meets a named tuple's return."""
    return getattr(function, "py_func", function)
