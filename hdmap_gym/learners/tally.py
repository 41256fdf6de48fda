"""Counts what a run's envs play, where no wrapper can hide it.

A `StepCounter` watches each env, and adds to the run's `Tally`. That lives in a mapped file with a
row for each of the run's processes, so counting a step takes no lock.
"""

import inspect
import math
import mmap
import multiprocessing
import os
import re
import tempfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from gymnasium.vector import VectorEnv

from hdmap_gym.envs.common import Played
from hdmap_gym.envs.watching import looking
from hdmap_gym.scoring.kind import EnvSettings, Kind

# The columns. The file's first row holds only the number of rows in use.
STEPS, REGRET, OLDEST_AGE, RESETS, COPIES, CHOSEN_AGES, STRANGE_STEPS, EPISODE = range(8)
_WIDTH, _MOST_PROCESSES = 8, 65_536
_PROGRESS_EVERY = 1000
_FREE_ARGUMENTS = ("id", "max_episode_steps", "action")  # they do not make a problem easier

_open: dict[Path, "Tally"] = {}  # one for each file in a process, however often it is unpickled


class Tally:
    """What all the envs of one task have done so far. Make one with `new_tally`."""

    def __init__(self, path: Path, ancestors: tuple[int, ...]) -> None:
        self.path, self._ancestors = path, ancestors
        self.on_progress: Callable[[int], None] | None = None
        try:
            with path.open("r+b") as file:
                memory: Any = mmap.mmap(file.fileno(), 0)
        except FileNotFoundError:  # an env that was saved in a run, and loaded after it
            memory = None
        self._shared = memory is not None
        self._cells = memoryview(memory or bytearray(16 * _WIDTH)).cast("d")
        self._pid = self._reported = 0
        self._row = self._cells[:0]
        self._made: Counter[str] = Counter()
        self._process_key: tuple[int, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopened, (self.path, self._ancestors)

    @property
    def steps(self) -> int:
        cells = self._cells
        return int(cells[_WIDTH + STEPS] if cells[0] <= 1 else self.total(STEPS))

    def total(self, column: int) -> float:
        return math.fsum(self._column(column))

    def greatest(self, column: int) -> float:
        return max(self._column(column), default=0)

    def row(self) -> Any:
        """This process's counts, to change in place."""
        if self._pid != os.getpid():
            self._claim_row()
        return self._row

    def add(self, steps: int, regret: float, oldest_age: int) -> None:
        row = self._row if self._pid == os.getpid() else self.row()
        row[STEPS] += steps
        row[REGRET] += regret
        if oldest_age > row[OLDEST_AGE]:
            row[OLDEST_AGE] = oldest_age
        if self.on_progress and row[STEPS] >= self._reported + _PROGRESS_EVERY:
            self._reported = int(row[STEPS])
            self.on_progress(self.steps)

    def next_key(self, purpose: str) -> tuple[int, ...]:
        """Numbers that no other call in the run gets, and that the same run gets again.

        They are a count of this process's calls, then its place among the run's processes.
        """
        self.row()
        self._made[purpose] += 1
        return self._made[purpose] - 1, *self._process_key

    def _column(self, column: int) -> Any:
        return self._cells[_WIDTH + column : _WIDTH * (1 + int(self._cells[0])) : _WIDTH]

    def _claim_row(self) -> None:
        if self._pid:  # forked
            self.on_progress, self._made = None, Counter()
        index = 1
        if self._shared and self.path.exists():
            with FileLock(self.path.with_suffix(".lock")):
                self._cells[0] = index = min(int(self._cells[0]) + 1, _MOST_PROCESSES)
                if index > 1:
                    self._process_key = self._claim_place()
        self._pid, self._row = os.getpid(), self._cells[_WIDTH * index : _WIDTH * (index + 1)]

    def _claim_place(self) -> tuple[int, ...]:
        """This process's place. One that comes to a place that is taken gets a number after it."""
        place = _place_of(multiprocessing.current_process().name, self._ancestors)
        with self.path.with_suffix(".places").open("a+") as places:
            places.seek(0)
            earlier = places.read().splitlines().count(str(place))
            print(place, file=places)
        return (*place, 0, earlier) if earlier else place


@contextmanager
def new_tally(on_progress: Callable[[int], None] | None = None) -> Iterator[Tally]:
    with tempfile.TemporaryDirectory(prefix="hdmap-gym-", ignore_cleanup_errors=True) as folder:
        path = Path(folder, "tally")
        with path.open("wb") as file:
            file.truncate(8 * _WIDTH * (1 + _MOST_PROCESSES))
        tally = _reopened(path, _numbers_in(multiprocessing.Process().name))
        tally.row()
        tally.on_progress = on_progress
        try:
            yield tally
        finally:
            del _open[path]


def _reopened(path: Path, ancestors: tuple[int, ...]) -> Tally:
    if path not in _open:
        _open[path] = Tally(path, ancestors)
    return _open[path]


def _place_of(name: str, ancestors: tuple[int, ...]) -> tuple[int, ...]:
    """Numbers for a process of that name, which do not depend on when it gets going.

    `ancestors` are the numbers of the last process that was made before the run.
    """
    if copy_of_vector_env := re.fullmatch(r"Worker<\w+>-(\d+)", name):  # as Gymnasium names them
        return (int(copy_of_vector_env[1]) + 1,)
    if not (numbers := _numbers_in(name)):
        return 0, zlib.crc32(name.encode())
    *parents, before = ancestors
    first, *rest = numbers[len(parents) :] or (before,)
    return max(first - before, 0), *rest


def _numbers_in(name: str) -> tuple[int, ...]:
    """multiprocessing calls the second child of a first child "Process-1:2", unless it is named."""
    found = re.search(r"(?:Process|PoolWorker)-(\d+(?::\d+)*)$", name)
    return tuple(map(int, found[1].split(":"))) if found else ()


class StepCounter:
    """Watches one unwrapped env, and goes with its copies."""

    def __init__(self, env: Any, kind: Kind[Any], settings: EnvSettings, tally: Tally) -> None:
        self._env, self._kind, self._settings, self._tally = env, kind, settings, tally
        self._vector, self._started = isinstance(env, VectorEnv), False
        self.belongs: bool | None = None  # whether it is the run's env; found out at its first step
        self._in_episode: Any = False  # for each copy, whether it has played since its last reset
        self._left_at: Any = None  # the ages after the last step or reset
        env.watchers.append(self._on_slot)
        env.reset_watchers.append(self._on_reset)

    def _on_slot(self, played: Played) -> None:
        expected, self._left_at = self._left_at, copy(self._env.ages)
        if looking.get():
            return
        if not self._started:
            self._start()
        steps = len(played.ages) if self._vector else 1
        if not self.belongs:
            self._tally.row()[STRANGE_STEPS] += steps
            self._tally.add(steps, 0.0, 0)
            return
        regret = self._kind.advantage(played)
        self._in_episode = True if played.copies is None else self._in_episode | played.copies
        if type(expected) is int:  # one site, for which NumPy would be too slow
            chosen, oldest = played.ages != expected, played.next_ages
        else:
            if played.copies is not None:
                expected = expected[played.copies]
            chosen = expected is not None and not np.array_equal(played.ages, expected)
            regret, oldest = np.sum(regret), int(np.max(played.next_ages, initial=0))
        if chosen:
            self._tally.row()[CHOSEN_AGES] += 1
        self._tally.add(steps, regret, oldest)

    def _on_reset(self, chosen: Any) -> None:
        self._left_at = copy(self._env.ages)
        if not looking.get():
            row = self._tally.row()
            row[RESETS] += np.count_nonzero(self._in_episode & chosen)
            row[CHOSEN_AGES] += bool(np.any((np.transpose(self._left_at) > 1) & chosen))
            self._in_episode = self._in_episode & np.logical_not(chosen)

    def _start(self) -> None:
        self._started = True
        self._tally.row()[COPIES] += getattr(self._env, "num_envs", 1)
        if self.belongs is None:
            self.belongs = _made_with(self._env, self._kind.env_arguments(self._settings))


def _made_with(env: Any, wanted: dict[str, Any]) -> bool:
    """Whether an env that the agent made itself has the run's problem and settings."""
    if env.spec is None or env.spec.id != wanted["id"]:
        return False
    defaults = {name: one.default for name, one in inspect.signature(type(env)).parameters.items()}
    given = defaults | env.spec.kwargs
    return all(
        getattr(env, name, given.get(name)) == wanted[name]
        for name in wanted
        if name not in _FREE_ARGUMENTS
    )
