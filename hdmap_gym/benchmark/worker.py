"""Gives each run a process of its own, so that it neither inherits nor leaves anything.

A worker is a process that has loaded the libraries, but never a user's code, and forks once for
each run. It reads pickled jobs from standard input and answers on standard output. It ends, with
all that it started, when its input closes, which even a killed parent brings about.
"""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hdmap_gym.benchmark.results import POLICY, RESULT, Run, RunSpec

_ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"),
    "PYTHONHASHSEED": "0",  # or the order of a set of names would differ from worker to worker
}


class Job(NamedTuple):
    """A run, the seconds that it may take, and whether it gets a folder to save files in."""

    spec: RunSpec
    timeout: float | None = None
    keep_files: bool = False


class Done(NamedTuple):
    """A run, and the files that it saved, by their paths in its folder."""

    run: Run
    files: dict[str, bytes]


class Worker:
    """Does one run at a time, and is started afresh if one dies or takes too long."""

    def __init__(self, first_on_path: Sequence[str] = (), last_on_path: Sequence[str] = ()) -> None:
        self._path = os.pathsep.join([*first_on_path, *filter(None, sys.path), *last_on_path])
        self._process: subprocess.Popen[bytes] | None = None
        self._lock, self._closed = threading.Lock(), False

    def run(self, job: Job) -> Done:
        with tempfile.TemporaryDirectory(
            prefix="hdmap-gym-", ignore_cleanup_errors=True
        ) as scratch:
            answer = self._ask(job, Path(scratch))
            if isinstance(answer, str):
                self._stop()  # and with it whatever the run had started
                answer = Run.failed(job.spec, answer)
            saved = Path(scratch, "files")
            files = {
                path.relative_to(saved).as_posix(): path.read_bytes()
                for path in saved.rglob("*")
                if path.is_file()
            }
        # The agent's own files of these names must not pass for the run's.
        for name in files.keys() & {RESULT, POLICY}:
            files[f"agent-{name}"] = files.pop(name)
        return Done(answer, files)

    def close(self) -> None:
        """Stop the process, in mid-run if need be. Any thread may call this."""
        self._closed = True
        self._stop()

    def _ask(self, job: Job, scratch: Path) -> Run | str:
        """The run, or why there is none."""
        with self._lock:
            if self._closed:
                return "the benchmark was stopped"
            if self._process is None:
                self._process = subprocess.Popen(
                    # -P keeps the user's folder from shadowing the libraries.
                    [sys.executable, "-P", "-m", "hdmap_gym.benchmark.worker_process"],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=os.environ | _ENVIRONMENT | {"PYTHONPATH": self._path},
                    start_new_session=True,  # Ctrl-C is for the parent to act on
                )
                threading.Thread(target=_stop_when_dead, args=(self._process,), daemon=True).start()
            process = self._process
        assert process.stdin and process.stdout
        try:
            pickle.dump((job, scratch), process.stdin)
            process.stdin.flush()
            answer: Run | str = pickle.load(process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                process.wait(5)
            return how_it_died(self._stop())
        return answer

    def _stop(self) -> int:
        with self._lock:
            process, self._process = self._process, None
        if process is None:
            return 0
        kill_group(process.pid)
        for pipe in (process.stdin, process.stdout):
            with suppress(OSError):
                assert pipe
                pipe.close()
        return process.wait()


def how_it_died(code: int) -> str:
    how = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
    return f"its worker process {how}"


def kill_group(leader: int) -> None:
    with suppress(OSError):
        if hasattr(os, "killpg"):
            os.killpg(leader, signal.SIGKILL)
        else:
            os.kill(leader, signal.SIGTERM)


def _stop_when_dead(process: subprocess.Popen[bytes]) -> None:
    """Kill a dead worker's children: they hold its pipe open, so a read would never end."""
    process.wait()
    kill_group(process.pid)
