"""`Tally`: the counts of one run, which every process of the run adds to.

They live in a mapped file with a row for each process, so counting a step takes no lock.
"""

import math
import mmap
import multiprocessing
import os
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock

# The columns. The file's first row holds only the number of rows in use.
STEPS, REGRET, OLDEST_AGE, RESETS, COPIES, CHOSEN_AGES, STRANGE_STEPS, EPISODE = range(8)
_WIDTH, _MOST_PROCESSES = 8, 65_536
_PROGRESS_EVERY = 1000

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
        self._pid, self._row = os.getpid(), self._cells[_WIDTH * index : _WIDTH * (index + 1)]
        if index > 1:
            self._process_key = self._place() or (0, index)

    def _place(self) -> tuple[int, ...]:
        """Which child of which child this process is, counted from the start of the run."""
        *parents, before = self._ancestors
        place = _identity(multiprocessing.current_process())[len(parents) :]
        if not place or place[0] <= before or place == self._process_key:
            return ()  # multiprocessing did not start it, so only its row tells it apart
        return place[0] - before, *place[1:]


@contextmanager
def new_tally(on_progress: Callable[[int], None] | None = None) -> Iterator[Tally]:
    with tempfile.TemporaryDirectory(prefix="hdmap-gym-", ignore_cleanup_errors=True) as folder:
        path = Path(folder, "tally")
        with path.open("wb") as file:
            file.truncate(8 * _WIDTH * (1 + _MOST_PROCESSES))
        tally = _reopened(path, _identity(multiprocessing.Process()))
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


def _identity(process: Any) -> tuple[int, ...]:
    """multiprocessing numbers each process's children as they are made, under any start method."""
    return tuple(process._identity)
