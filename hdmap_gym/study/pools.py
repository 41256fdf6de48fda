"""Where a benchmark's runs go: to local workers, or to a Dask cluster. Both yield runs as they end.

A pool also looks at data files for its study, since it is on its machines that the runs read them.
"""

import queue
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing
from pathlib import Path
from typing import Any

from hdmap_gym.base.errors import InputError, explain, require_extra
from hdmap_gym.base.files import write_file
from hdmap_gym.study.agent_code import agent_files, is_installed
from hdmap_gym.study.data_files import Digests, digests_of
from hdmap_gym.study.results import Run, cause_of
from hdmap_gym.study.worker import Done, Job, Worker

Finished = Generator[tuple[Path, Done], None, None]  # each with its job's key


class LocalPool:
    """A thread for each worker hands it one job after another."""

    def __init__(self, workers: int) -> None:
        self._workers = [Worker() for _ in range(workers)]

    def digests(self, names: Sequence[str]) -> Digests:
        return digests_of(names)

    def run(self, jobs: Mapping[Path, Job]) -> Finished:
        idle: queue.LifoQueue[Worker] = queue.LifoQueue()
        for worker in self._workers:
            idle.put(worker)

        def run(job: Job) -> Done:
            worker = idle.get()
            try:
                return worker.run(job)
            finally:
                idle.put(worker)

        with ThreadPoolExecutor(len(self._workers)) as threads, closing(self):
            futures = {threads.submit(run, job): place for place, job in jobs.items()}
            for future in as_completed(futures):
                yield futures.pop(future), future.result()  # so that its files are let go

    def close(self) -> None:
        for worker in self._workers:
            worker.close()


class ClusterPool:
    """Jobs go out and results come back over Dask's connections, so no disk need be shared.

    It gives up once the cluster has had no worker for `timeout` seconds.
    """

    def __init__(
        self, scheduler: str, timeout: float | None, on_note: Callable[[str], None]
    ) -> None:
        require_extra("cluster", "--scheduler")
        import distributed

        self._scheduler, self._timeout, self._on_note = scheduler, timeout, on_note
        try:
            self._client = distributed.Client(scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"scheduler: cannot reach {scheduler}: {explain(error)}") from None

    def digests(self, names: Sequence[str]) -> Digests:
        if not names:
            return {}
        (future,) = self._as_completed([self._client.submit(digests_of, names, pure=False)])
        found: Digests = future.result()
        return found

    def run(self, jobs: Mapping[Path, Job]) -> Finished:
        sources = {algo: _agent_sources(algo) for algo in {job.spec.algo for job in jobs.values()}}
        futures = {}
        for place, job in jobs.items():
            key = f"hdmap-gym-{uuid.uuid4().hex}"
            arguments = job, sources[job.spec.algo], key
            futures[self._client.submit(_run_on_node, *arguments, key=key)] = place
        for future in self._as_completed(futures):
            place = futures.pop(future)
            try:
                done = future.result()
            except Exception as error:
                done = Done(Run.failed(jobs[place].spec, cause_of(error)), {})
            yield place, done

    def close(self) -> None:
        self._client.close()

    def _as_completed(self, futures: Iterable[Any]) -> Iterator[Any]:
        import distributed

        ended = distributed.as_completed(futures, loop=self._client.loop)
        while not ended.is_empty():
            if not ended.has_ready():
                self._wait_for_a_worker()
                time.sleep(0.1)
            elif (future := next(ended)).cancelled():
                raise self._stopped("was lost")
            else:
                yield future

    def _wait_for_a_worker(self) -> None:
        if self._has_workers():
            return
        self._on_note(f"{self._scheduler} has no worker. Waiting for one.")
        began = time.monotonic()
        while not self._has_workers():
            if self._timeout and time.monotonic() - began > self._timeout:
                raise self._stopped(f"had no worker for {self._timeout:g} s")
            time.sleep(0.1)

    def _has_workers(self) -> bool:
        try:
            return bool(self._client.nthreads())
        except Exception:  # Dask fails in many ways once its connection has gone
            raise self._stopped("was lost") from None

    def _stopped(self, why: str) -> InputError:
        return InputError(f"scheduler: {self._scheduler} {why}; the finished runs are kept")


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
