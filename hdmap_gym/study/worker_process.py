"""The process behind a `Worker`: it stays warm, and forks for each run."""

import gc
import math
import multiprocessing
import os
import pickle
import queue
import sys
import tempfile
import threading
import time
import warnings
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from hdmap_gym.learners.registry import WITH_TORCH
from hdmap_gym.study.agent_code import forget_code
from hdmap_gym.study.results import Run, cause_of
from hdmap_gym.study.run import execute
from hdmap_gym.study.workers import Job, how_it_died, kill_group

# Slow to import, and safe to fork with. Torch loads the last when the first optimiser is made.
_LIBRARIES = ("torch", "stable_baselines3", "sb3_contrib", "pandas", "scipy.stats", "torch._dynamo")
_ANSWER = "answer.pickle"


def _serve() -> None:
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
            kill_group(os.getpid())

    threading.Thread(target=listen, daemon=True).start()
    libraries: list[str] = []
    while True:
        job, scratch = jobs.get()
        if job.spec.algo in WITH_TORCH:
            libraries += ["stable_baselines3", "torch._dynamo"]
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
        return how_it_died(child.exitcode), []
    answer: tuple[Run, list[str]] = pickle.loads((scratch / _ANSWER).read_bytes())
    return answer


def _run(job: Job, scratch: Path) -> None:
    spec, folder = job.spec, scratch / "files"
    folder.mkdir()
    tempfile.tempdir = str(scratch)  # which is removed however the run ends
    multiprocessing.set_start_method(None, force=True)  # the agent may choose its own
    try:
        forget_code(spec.algo)
        run = execute(spec, folder if job.keep_files else None)
    except Exception as error:  # such as an agent's module that this machine lacks
        run = Run.failed(spec, cause_of(error))
    if run.result.status == "interrupted":
        run = Run.failed(spec, "it was interrupted")
    loaded = [name for name in _LIBRARIES if name in sys.modules]
    (scratch / _ANSWER).write_bytes(pickle.dumps((run, loaded)))
    for child in multiprocessing.active_children():
        child.kill()
    with suppress(OSError, ValueError):
        sys.stdout.flush()
        sys.stderr.flush()
    os._exit(0)  # without waiting for threads that the agent left running


if __name__ == "__main__":
    _serve()
