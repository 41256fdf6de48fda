"""Where a benchmark's runs go: local processes, or a Dask cluster. Both yield runs as they end."""

import importlib.util
import queue
import tempfile
import threading
import uuid
from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import closing
from pathlib import Path

from hdmap_gym.base.errors import InputError, explain
from hdmap_gym.benchmark.results import Run, RunSpec
from hdmap_gym.benchmark.worker import Worker

Finished = Generator[Run, None, None]


def run_locally(specs: Sequence[RunSpec], jobs: int) -> Finished:
    workers = [Worker() for _ in range(jobs)]
    idle: queue.LifoQueue[Worker] = queue.LifoQueue()
    for worker in workers:
        idle.put(worker)

    def run(spec: RunSpec) -> Run:
        worker = idle.get()
        try:
            return worker.run(spec)
        finally:
            idle.put(worker)

    with ThreadPoolExecutor(jobs) as threads:
        try:
            for future in as_completed([threads.submit(run, spec) for spec in specs]):
                yield future.result()
        finally:
            for worker in workers:
                worker.close()


def run_on_cluster(specs: Sequence[RunSpec], scheduler: str) -> Finished:
    """Specs go out and results come back over Dask's connections, so no disk need be shared."""
    import distributed

    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: cannot reach {scheduler}: {explain(error)}") from None
    with client:
        futures = {}
        for spec in specs:
            key = f"hdmap-gym-{uuid.uuid4().hex}"
            source = _agent_source(spec.algo)
            futures[client.submit(_run_on_node, spec, source, key, key=key)] = spec
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield future.result()
            except (CancelledError, distributed.CancelledError):
                raise InputError(
                    f"scheduler: lost {scheduler}; the same command finishes the missing runs"
                ) from None
            except Exception as error:
                yield Run.failed(futures[future], f"{type(error).__name__}: {explain(error)}")


def _agent_source(algo: str) -> dict[str, bytes]:
    """A user's agent, if it is one file in this folder. Others must be installed on the nodes."""
    module = algo.partition(":")[0]
    found = importlib.util.find_spec(module) if ":" in algo and "." not in module else None
    path = Path(found.origin) if found and found.origin else None
    return {path.name: path.read_bytes()} if path and path.parent == Path.cwd() else {}


def _run_on_node(spec: RunSpec, sources: dict[str, bytes], key: str) -> Run:
    """In a fresh process: Dask's threads share global random state, which would change results."""
    import distributed

    tasks, over = distributed.get_worker().state.tasks, threading.Event()
    with tempfile.TemporaryDirectory() as folder, closing(Worker([folder])) as worker:
        for name, source in sources.items():
            Path(folder, name).write_bytes(source)

        def stop_if_cancelled() -> None:
            # Dask does not interrupt a task whose client has gone.
            while not over.wait(0.2):
                if key not in tasks or tasks[key].state == "cancelled":
                    worker.close()

        threading.Thread(target=stop_if_cancelled, daemon=True).start()
        try:
            return worker.run(spec)
        finally:
            over.set()
