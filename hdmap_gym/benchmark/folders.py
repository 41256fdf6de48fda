"""Keeping two commands, or two attempts at a run, out of each other's folders."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from hdmap_gym.base.errors import InputError


@contextmanager
def locked(folder: Path, lock_name: str, if_taken: str) -> Iterator[None]:
    """Make the folder, and hold it for the block. If another process has it, say `if_taken`."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / lock_name)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"{folder}: {if_taken}") from None
    try:
        yield
    finally:
        lock.release()


def next_numbered(folder: Path, prefix: str = "") -> Path:
    """The first of PREFIX1, PREFIX2, ... that is not in the folder yet."""
    paths = (folder / f"{prefix}{number}" for number in count(1))
    return next(path for path in paths if not path.exists())
