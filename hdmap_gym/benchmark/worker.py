"""Runs in a process of their own, so that one which crashes takes nothing else with it.

The process reads pickled specs from standard input and answers on standard output. It ends, with
all that it started, when its input closes, which even a killed parent brings about.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress

from hdmap_gym.base.errors import explain
from hdmap_gym.benchmark.results import Run, RunSpec

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


class Worker:
    """A process that does one run at a time, and is started afresh if it dies."""

    def __init__(self, first_on_path: Sequence[str] = ()) -> None:
        self._path = os.pathsep.join([*first_on_path, *filter(None, sys.path)])
        self._process: subprocess.Popen[bytes] | None = None
        self._lock, self._closed = threading.Lock(), False

    def run(self, spec: RunSpec) -> Run:
        with self._lock:
            if self._closed:
                return Run.failed(spec, "the benchmark was stopped")
            if self._process is None:
                self._process = subprocess.Popen(
                    # -P keeps the user's folder from shadowing the libraries.
                    [sys.executable, "-P", "-m", __name__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=os.environ | _ONE_THREAD | {"PYTHONPATH": self._path},
                    start_new_session=True,  # Ctrl-C is for the parent to act on
                )
                threading.Thread(target=_stop_when_dead, args=(self._process,), daemon=True).start()
            process = self._process
        assert process.stdin and process.stdout
        try:
            pickle.dump(spec, process.stdin)
            process.stdin.flush()
            run: Run = pickle.load(process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                process.wait(5)
            code = self._stop()
            how = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
            return Run.failed(spec, f"its worker process {how}")
        return run

    def close(self) -> None:
        """Stop the process, in mid-run if need be. Any thread may call this."""
        self._closed = True
        self._stop()

    def _stop(self) -> int:
        with self._lock:
            process, self._process = self._process, None
        if process is None:
            return 0
        _kill_group(process.pid)
        for pipe in (process.stdin, process.stdout):
            with suppress(OSError):
                assert pipe
                pipe.close()
        return process.wait()


def _stop_when_dead(process: subprocess.Popen[bytes]) -> None:
    """A dead worker's forked children would hold its pipe open, and the wait would never end."""
    process.wait()
    _kill_group(process.pid)


def _kill_group(leader: int) -> None:
    with suppress(OSError):
        if hasattr(os, "killpg"):
            os.killpg(leader, signal.SIGKILL)
        else:
            os.kill(leader, signal.SIGTERM)


def _serve() -> None:
    # Whatever an agent reads or prints must not touch the messages.
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    specs: queue.SimpleQueue[RunSpec] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                specs.put(pickle.load(requests))
        finally:
            _kill_group(os.getpid())

    threading.Thread(target=listen, daemon=True).start()
    from hdmap_gym.benchmark.run import execute

    while True:
        spec = specs.get()
        try:
            run = execute(spec)
        except Exception as error:  # such as an agent's module that this machine lacks
            run = Run.failed(spec, f"{type(error).__name__}: {explain(error)}")
        if run.result.status == "interrupted":
            run = Run.failed(spec, "it was interrupted")
        sys.stdout.flush()
        pickle.dump(run, answers)
        answers.flush()


if __name__ == "__main__":
    _serve()
