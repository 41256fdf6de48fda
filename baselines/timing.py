"""What the benchmarks here share: taking times, and printing them against their targets."""

import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from hdmap_gym.base.pages import markdown_text


class Row(NamedTuple):
    what: str
    measured: str
    target: str = ""
    met: bool | None = None


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def fastest(*works: Callable[[], object], repeats: int = 5) -> list[float]:
    """The least time of each. They take turns, so that a busy spell slows all alike."""
    times = [[seconds(work) for work in works] for _ in range(repeats)]
    return [min(column) for column in zip(*times, strict=True)]


def python_process(*arguments: object) -> tuple[float, float]:
    """The seconds and peak megabytes of a whole Python process. Linux only."""
    began = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"python {arguments} failed")
    return time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e6


def hdmap_gym(*arguments: object) -> tuple[float, float]:
    return python_process("-m", "hdmap_gym", *arguments)


class Took(NamedTuple):
    """A command's seconds by the clock, and on all cores together."""

    wall: float
    cpu: float

    def __str__(self) -> str:
        return f"{self.wall:.1f} s ({self.cpu:.1f} s of CPU)"


def command(*arguments: object, release: Path | None = None) -> Took:
    """A whole `hdmap-gym` command: ours, or that of an earlier release's folder."""
    changed = {"PYTHONPATH": str(release.resolve())} if release else {}
    line = [sys.executable, "-P", "-m", "hdmap_gym", *map(str, arguments)]
    before, began = os.times(), time.perf_counter()
    subprocess.run(line, check=True, env=os.environ | changed, capture_output=True)
    after = os.times()
    return Took(time.perf_counter() - began, sum(after[2:4]) - sum(before[2:4]))


def show(rows: Sequence[Row]) -> None:
    verdicts = {True: "yes", False: "NO", None: ""}
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    cells = [(*row[:3], verdicts[row.met]) for row in rows]
    print(markdown_text(("what", "measured", "target", "met"), cells))
