"""Where a benchmark's runs go: local processes, or a Dask cluster. Both yield runs as they end."""

import queue
import tempfile
import threading
import uuid
from collections.abc import Generator, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import closing
from pathlib import Path

from hdmap_gym.base.errors import InputError, explain
from hdmap_gym.base.files import write_file
from hdmap_gym.benchmark.agent_code import agent_files, is_installed
from hdmap_gym.benchmark.results import Run, cause_of
from hdmap_gym.benchmark.worker import Done, Job, Worker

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
