"""A benchmark: arms x problems x seeds, in a folder that can always be resumed and grown."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import NamedTuple

from hdmap_gym.base.errors import InputError
from hdmap_gym.base.files import Changes, refuse_to_replace, remove_if_empty
from hdmap_gym.study.agent_code import code_digest
from hdmap_gym.study.config import Plan, StudyConfig
from hdmap_gym.study.manifest import MANIFEST, SUPERSEDED, Manifest
from hdmap_gym.study.pools import ClusterPool, LocalPool
from hdmap_gym.study.results import AGENT_CODE, POLICY, RESULT, Run
from hdmap_gym.study.run_folder import files_of_run, held, next_numbered
from hdmap_gym.study.worker import Done, Job

Pool = LocalPool | ClusterPool
Notify = Callable[[str], None]


class Outcome(NamedTuple):
    """`runs` are all that the study has. The counts are of those that were asked for."""

    runs: list[Run]
    asked: int
    reused: int
    failed: int


def run_study(
    config: StudyConfig,
    folder: Path,
    *,
    jobs: int,
    scheduler: str | None = None,
    overwrite: bool = False,
    timeout: float | None = None,
    keep_models: bool = False,
    on_note: Notify = lambda line: None,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> Outcome:
    """Do the runs that the folder lacks, that failed before, or whose agent or data has changed."""
    folder = folder.absolute()  # importing an agent may change the directory
    refuse_to_replace([folder / MANIFEST], overwrite=True)
    with ExitStack() as stack:
        stack.enter_context(held(folder, "another benchmark is running in this folder"))
        stored = _stored_study(folder)
        plan = config.plan(None if overwrite else stored)
        pool: Pool = ClusterPool(scheduler, timeout, on_note) if scheduler else LocalPool(jobs)
        stack.callback(pool.close)
        for line in plan.notes:
            on_note(line)
        discarded = stored if overwrite else None
        runs = {} if discarded else _resumed(folder, plan, pool, on_note)

        reused = {place for place in plan.specs if place in runs and _is_over(runs[place])}
        if keep_models and (without := sum(_lacks_model(folder / at, runs[at]) for at in reused)):
            on_note(f"{without} reused runs have no model; --overwrite does them again.")
        missing = {
            place: Job(spec, timeout, keep_models)
            for place, spec in plan.specs.items()
            if place not in reused
        }
        on_progress(len(reused), len(plan.specs))
        ended = stack.enter_context(closing(pool.run(missing)))
        unsaved: dict[Path, Done] = {}
        for count, (place, done) in enumerate(ended, start=len(reused) + 1):
            runs[place], unsaved[place] = done.run, done
            # The study that is there gives way only to one that has a score.
            if not discarded or done.run.result.finished:
                _save(folder, plan.manifest, unsaved, discarded, on_note)
                unsaved, discarded = {}, None
            on_progress(count, len(plan.specs))
        if discarded:
            on_note("No run got a score, so the folder keeps the study that it had.")
    failed = sum(not _is_over(runs[place]) for place in plan.specs)
    return Outcome(list(runs.values()), len(plan.specs), len(reused), failed)


def _stored_study(folder: Path) -> Manifest | None:
    if (folder / MANIFEST).exists():
        return Manifest.load(folder)
    if any((folder / name).exists() for name in ("runs", RESULT)):
        raise InputError(f"{folder}: holds runs that no benchmark made; choose another folder")
    return None


def _resumed(folder: Path, plan: Plan, pool: Pool, on_note: Notify) -> dict[Path, Run]:
    """Store the plan, move the runs that are out of date away, and return the others."""
    runs = {}
    for place in plan.manifest.run_folders():
        with suppress(FileNotFoundError, InputError):
            runs[place] = Run.load(folder / place)
    # All runs of an arm that is asked for, or its row would mix old ones with new.
    arms = {place.parents[1] for place in plan.specs}
    over = {at: run for at, run in runs.items() if at.parents[1] in arms and _is_over(run)}
    stale = dict(_out_of_date(over, pool))
    home = next_numbered(folder / SUPERSEDED)
    with Changes() as changes:
        plan.manifest.save(folder, changes)
        for place in stale:
            changes.move(folder / place, home / place)
    for cause in sorted(set(stale.values())):
        number = list(stale.values()).count(cause)
        on_note(f"{cause} has changed, so {number} runs are out of date. They are now in {home}.")
    unwatched = [
        run.result for at, run in over.items() if at not in stale and run.result.reads is None
    ]
    for algo in sorted({result.algo for result in unwatched if ":" in result.algo}):
        on_note(
            f"warning: some runs of {algo} are from a release that did not note all that they "
            "read. If its code or data has changed since, pass --overwrite or a new --label."
        )
    return {place: run for place, run in runs.items() if place not in stale}


def _out_of_date(runs: Mapping[Path, Run], pool: Pool) -> Iterator[tuple[Path, str]]:
    """Each run that came from other code or data than is there now, and what has changed."""
    results = {place: run.result for place, run in runs.items()}
    code = {algo: code_digest(algo) for algo in {result.algo for result in results.values()}}
    data = pool.digests(sorted({name for one in results.values() for name in one.reads or ()}))
    for place, result in results.items():
        changed = [name for name, digest in (result.reads or {}).items() if digest != data[name]]
        if result.versions.get(AGENT_CODE) not in (None, code[result.algo]):
            yield place, f"The code of {result.algo}"
        elif changed:
            yield place, f"{changed[0]}, which {result.algo} reads,"


def _save(
    folder: Path,
    manifest: Manifest,
    ended: Mapping[Path, Done],
    discarded: Manifest | None,
    on_note: Notify,
) -> None:
    """Write the runs. With a study to discard, they and their manifest take its place."""
    places = discarded.run_folders() if discarded else []
    home, kept = next_numbered(folder / SUPERSEDED), False
    with Changes() as changes:
        for place in places:
            known = files_of_run(folder / place)
            for path in list((folder / place).glob("*")):
                if path in known:
                    changes.remove(path)
                else:
                    changes.move(path, home / place / path.name)
                    kept = True
        if discarded:
            manifest.save(folder, changes)
        for place, (run, files) in ended.items():
            for name, content in files.items():
                changes.write(folder / place / name, content)
            run.write(folder / place, changes)
    for place in places:
        for emptied in (place, *place.parents[:2]):
            remove_if_empty(folder / emptied)
    if kept:
        on_note(f"The discarded runs' folders held other files too. Those are now in {home}.")


def _is_over(run: Run) -> bool:
    """Whether the run need not be tried again."""
    return run.result.finished or run.result.status == "not applicable"


def _lacks_model(folder: Path, run: Run) -> bool:
    learned = run.result.steps_taken > 0
    return learned and {path.name for path in folder.iterdir()} <= {RESULT, POLICY}
