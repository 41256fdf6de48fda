"""A worker gives each run a process of its own, so that it neither inherits nor leaves anything.

The worker is a process that has loaded the libraries, but never a user's code, and forks once for
each run. It reads pickled jobs from standard input and answers on standard output. It ends, with
all that it started, when its input closes, which even a killed parent brings about.

`Worker` is the parent's end of this, and `serve` the other.
"""

import gc
import math
import multiprocessing
import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import psutil  # type: ignore[import-untyped, unused-ignore]

from hdmap_gym.learners.registry import WITH_TORCH
from hdmap_gym.study.agent_code import forget_code, may_use_torch
from hdmap_gym.study.data_files import FilesRead
from hdmap_gym.study.results import POLICY, RESULT, Run, RunSpec, cause_of
from hdmap_gym.study.run import execute

_ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"),
    "PYTHONHASHSEED": "0",  # or the order of a set of names would differ from worker to worker
}
# Slow to import, and safe to fork with. Torch loads the last when the first optimiser is made.
_LIBRARIES = ("torch", "stable_baselines3", "sb3_contrib", "pandas", "scipy.stats", "torch._dynamo")
_ANSWER = "answer.pickle"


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
                    [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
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
            return _how_it_died(self._stop())
        return answer

    def _stop(self) -> int:
        with self._lock:
            process, self._process = self._process, None
        if process is None:
            return 0
        if process.poll() is None:
            _kill_descendants(process.pid)
            process.kill()
        _kill_group(process.pid)
        for pipe in (process.stdin, process.stdout):
            with suppress(OSError):
                assert pipe
                pipe.close()
        return process.wait()


def serve() -> None:
    # Whatever an agent reads or prints must not touch the messages.
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    jobs: queue.SimpleQueue[tuple[Job, Path]] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                jobs.put(pickle.load(requests))
        finally:
            _kill_descendants(os.getpid())
            _kill_group(os.getpid())
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    libraries: list[str] = []
    while True:
        job, scratch = jobs.get()
        if job.spec.algo in WITH_TORCH:
            libraries += ["stable_baselines3", "torch._dynamo"]
        elif may_use_torch(job.spec.algo):
            libraries += ["torch"]
        _warm_up(job, libraries)
        answer, libraries = _in_a_child(job, scratch)
        pickle.dump(answer, answers)
        answers.flush()


def _warm_up(job: Job, libraries: list[str]) -> None:
    with suppress(Exception):  # the run will meet the same error, and report it
        for name in libraries:
            import_module(name)
        job.spec.kind.reference()
    gc.freeze()  # or each child's collector would copy all of this process's memory


def _in_a_child(job: Job, scratch: Path) -> tuple[Run | str, list[str]]:
    """The run or why there is none, and the libraries that it loaded."""
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    child = context.Process(target=_run, args=(job, scratch))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*fork")  # the one other thread only waits for input
        child.start()
    deadline = time.monotonic() + (job.timeout or math.inf)
    while child.is_alive():  # `join` alone would wait for the child's own children too
        if time.monotonic() > deadline:
            return f"it timed out after {job.timeout:g} s", []
        child.join(0.05)
    if child.exitcode or not (scratch / _ANSWER).exists():
        return _how_it_died(child.exitcode), []
    answer: tuple[Run, list[str]] = pickle.loads((scratch / _ANSWER).read_bytes())
    return answer


def _run(job: Job, scratch: Path) -> None:
    spec, folder = job.spec, scratch / "files"
    folder.mkdir()
    tempfile.tempdir = str(scratch)  # which is removed however the run ends
    multiprocessing.set_start_method(None, force=True)  # the agent may choose its own
    try:
        forget_code(spec.algo)
        files = FilesRead(spec, scratch)
        result, policy = execute(spec, folder if job.keep_files else None)
        run = Run(result.model_copy(update={"reads": files.digests()}), policy)
    except Exception as error:  # such as an agent's module that this machine lacks
        run = Run.failed(spec, cause_of(error))
    if run.result.status == "interrupted":
        run = Run.failed(spec, "it was interrupted")
    loaded = [name for name in _LIBRARIES if name in sys.modules]
    (scratch / _ANSWER).write_bytes(pickle.dumps((run, loaded)))
    _kill_descendants(os.getpid())
    with suppress(OSError, ValueError):
        sys.stdout.flush()
        sys.stderr.flush()
    os._exit(0)  # without waiting for threads that the agent left running


def _how_it_died(code: int) -> str:
    how = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
    return f"its worker process {how}"


def _kill_descendants(pid: int) -> None:
    with suppress(psutil.Error):
        for process in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                process.kill()


def _kill_group(leader: int) -> None:
    """Where there are process groups, this also reaches processes whose parent has died."""
    if hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(leader, signal.SIGKILL)


def _stop_when_dead(process: subprocess.Popen[bytes]) -> None:
    """Kill a dead worker's children: they hold its pipe open, so a read would never end."""
    process.wait()
    _kill_group(process.pid)
