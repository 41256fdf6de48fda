"""Lets a training run see every env that is made while it lasts, in child processes too."""

import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

EnvWatcher = Callable[[Any], None]

_INHERITED = "HDMAP_GYM_WATCHER"  # the file from which a child process reads its parent's watcher
_watchers: list[EnvWatcher] = []

# True while a thread steps envs only to score an agent.
looking: ContextVar[bool] = ContextVar("looking", default=False)


def announce(env: Any) -> None:
    """Every env and vector env calls this once it is built."""
    if not _watchers and _INHERITED in os.environ:
        with suppress(FileNotFoundError):  # the run is over
            _watchers.append(pickle.loads(Path(os.environ[_INHERITED]).read_bytes()))
    if _watchers:
        _watchers[-1](env)


@contextmanager
def watched_by(watcher: EnvWatcher, private_folder: Path) -> Iterator[None]:
    """Hand the watcher each env that is made in the block."""
    path, outer = private_folder / "watcher.pickle", os.environ.get(_INHERITED)
    path.write_bytes(pickle.dumps(watcher))
    os.environ[_INHERITED] = str(path)
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)
        os.environ.pop(_INHERITED, None)
        if outer is not None:
            os.environ[_INHERITED] = outer


@contextmanager
def unwatched() -> Iterator[None]:
    """The steps that this thread takes in the block only serve to score, and do not count."""
    token = looking.set(True)
    try:
        yield
    finally:
        looking.reset(token)
