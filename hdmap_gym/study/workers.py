"""Where a benchmark's runs go: local processes, or a Dask cluster. Both yield runs as they end."""

import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import uuid
from collections.abc import Generator, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from hdmap_gym.base.errors import InputError, explain
from hdmap_gym.base.files import write_file
from hdmap_gym.study.agent_code import agent_files, is_installed
from hdmap_gym.study.results import POLICY, RESULT, Run, RunSpec, cause_of

# Gives each run a process of its own, so that it neither inherits nor leaves anything.
#
# A worker is a process that has loaded the libraries, but never a user's code, and forks once for
# each run. It reads pickled jobs from standard input and answers on standard output. It ends, with
# all that it started, when its input closes, which even a killed parent brings about.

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
                    [sys.executable, "-P", "-m", "hdmap_gym.study.worker_process"],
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


Finished = Generator[tuple[Path, Done], None, None]  # each with its job's key


def run_locally(jobs: Mapping[Path, Job], processes: int) -> Finished:
    """A thread for each process hands it one job after another."""
    workers = [Worker() for _ in range(processes)]
    idle: queue.LifoQueue[Worker] = queue.LifoQueue()
    for worker in workers:
        idle.put(worker)

    def run(job: Job) -> Done:
        worker = idle.get()
        try:
            return worker.run(job)
        finally:
            idle.put(worker)

    with ThreadPoolExecutor(processes) as threads:
        try:
            futures = {threads.submit(run, job): place for place, job in jobs.items()}
            for future in as_completed(futures):
                yield futures.pop(future), future.result()  # so that its files are let go
        finally:
            for worker in workers:
                worker.close()


def run_on_cluster(jobs: Mapping[Path, Job], scheduler: str) -> Finished:
    """Jobs go out and results come back over Dask's connections, so no disk need be shared."""
    import distributed

    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: cannot reach {scheduler}: {explain(error)}") from None
    sources = {algo: _agent_sources(algo) for algo in {job.spec.algo for job in jobs.values()}}
    with client:
        futures = {}
        for place, job in jobs.items():
            key = f"hdmap-gym-{uuid.uuid4().hex}"
            futures[client.submit(_run_on_node, job, sources[job.spec.algo], key, key=key)] = place
        for future in distributed.as_completed(futures, loop=client.loop):
            place = futures.pop(future)
            try:
                done = future.result()
            except (CancelledError, distributed.CancelledError):
                raise InputError(
                    f"scheduler: lost {scheduler}; the same command finishes the missing runs"
                ) from None
            except Exception as error:
                done = Done(Run.failed(jobs[place].spec, cause_of(error)), {})
            yield place, done


def _agent_sources(algo: str) -> dict[str, bytes]:
    """The files of a user's agent that are not installed, by their paths as modules."""
    sources = {}
    for module, path in agent_files(algo).items():
        if not is_installed(path):
            ending = "/__init__.py" if path.name == "__init__.py" else ".py"
            # A package may hold more than its imports show, so a node's own copy goes first.
            here = path.parent == Path.cwd()
            name = f"{'first' if here else 'last'}/{module.replace('.', '/')}{ending}"
            sources[name] = path.read_bytes()
    return sources


def _run_on_node(job: Job, sources: dict[str, bytes], key: str) -> Done:
    """Do the job in a fresh process, since Dask's threads share the global random state."""
    import distributed

    tasks, over = distributed.get_worker().state.tasks, threading.Event()
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(Worker([f"{folder}/first"], [f"{folder}/last"])) as worker,
    ):
        for name, source in sources.items():
            write_file(Path(folder, name), source)

        def stop_if_cancelled() -> None:
            # Dask does not interrupt a task whose client has gone.
            while not over.wait(0.2):
                if key not in tasks or tasks[key].state == "cancelled":
                    worker.close()

        threading.Thread(target=stop_if_cancelled, daemon=True).start()
        try:
            return worker.run(job)
        finally:
            over.set()
