"""A benchmark: arms x problems x seeds, in a folder that can always be resumed and grown."""

import shutil
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from hdmap_gym.base.errors import InputError, require_extra
from hdmap_gym.base.files import write_file
from hdmap_gym.study.agent_code import code_digest
from hdmap_gym.study.config import Plan, StudyConfig
from hdmap_gym.study.manifest import MANIFEST, SUPERSEDED, Manifest
from hdmap_gym.study.results import AGENT_CODE, POLICY, RESULT, Run
from hdmap_gym.study.run_folder import locked, next_numbered
from hdmap_gym.study.workers import Job, run_locally, run_on_cluster


class Outcome(NamedTuple):
    """`runs` are all that the folder holds. The counts are of those that were asked for."""

    runs: list[Run]
    asked: int
    reused: int
    failed: int


def plan_study(config: StudyConfig, folder: Path, overwrite: bool) -> Plan:
    """The runs to do, checked against the study that the folder holds already."""
    if not (folder / MANIFEST).exists():
        if any((folder / name).exists() for name in ("runs", RESULT)):
            raise InputError(f"{folder}: holds runs that no benchmark made; choose another folder")
        return config.plan()
    return config.plan(None if overwrite else Manifest.load(folder))


def run_study(
    config: StudyConfig,
    folder: Path,
    *,
    jobs: int,
    scheduler: str | None = None,
    overwrite: bool = False,
    timeout: float | None = None,
    keep_models: bool = False,
    on_note: Callable[[str], None] = lambda line: None,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> Outcome:
    """Do the runs that the folder lacks, that failed before, or whose agent has changed."""
    if scheduler:
        require_extra("cluster", "--scheduler")
    folder = folder.absolute()  # importing an agent may change the directory
    if not folder.exists():
        plan_study(config, folder, overwrite)  # so that a refusal leaves no folder behind
    with locked(folder, ".lock", "another benchmark is running in this folder"):
        manifest, specs, notes = plan_study(config, folder, overwrite)
        if overwrite and (folder / "runs").exists():
            shutil.rmtree(folder / "runs")
        manifest.save(folder)
        for draft in folder.glob("runs/**/.*.draft"):  # left by a command that was killed
            draft.unlink()
        runs = {place: run for place in manifest.run_folders() if (run := _stored(folder / place))}
        notes += _supersede_changed(
            folder, runs, {spec.algo for spec in specs.values()}, set(specs)
        )
        reused = [place for place in specs if place in runs and _is_over(runs[place])]
        if keep_models and (
            without := [place for place in reused if _lacks_model(folder / place, runs[place])]
        ):
            notes.append(f"{len(without)} reused runs have no model; --overwrite does them again.")
        for line in notes:
            on_note(line)
        missing = {
            place: Job(spec, timeout, keep_models)
            for place, spec in specs.items()
            if not (place in runs and _is_over(runs[place]))
        }
        on_progress(len(reused), len(specs))
        if missing:
            source = run_on_cluster(missing, scheduler) if scheduler else run_locally(missing, jobs)
            with closing(source) as finished:
                for done, (place, (run, files)) in enumerate(finished, start=len(reused) + 1):
                    for name, content in files.items():
                        write_file(folder / place / name, content, overwrite=True)
                    run.save(folder / place)
                    runs[place] = run
                    on_progress(done, len(specs))
    failed = sum(not _is_over(runs[place]) for place in specs)
    return Outcome(list(runs.values()), len(specs), len(reused), failed)


def _supersede_changed(
    folder: Path, runs: dict[Path, Run], algos: set[str], asked: set[Path]
) -> list[str]:
    """Move the runs that are asked for, but came from other code, out of the study."""
    notes = []
    for algo in sorted(algos):
        digest = code_digest(algo)
        made_by = {
            place: run.result.versions.get(AGENT_CODE)
            for place, run in runs.items()
            if run.result.algo == algo and place in asked and _is_over(run)
        }
        if digest and (unknown := list(made_by.values()).count(None)):
            notes.append(
                f"warning: {unknown} runs of {algo} do not say what code made them. If it has "
                "changed since, pass --overwrite or a new --label."
            )
        if stale := [place for place, code in made_by.items() if code not in (None, digest)]:
            home = next_numbered(folder / SUPERSEDED)
            for place in stale:
                (home / place).parent.mkdir(parents=True, exist_ok=True)
                (folder / place).replace(home / place)
                del runs[place]
            notes.append(
                f"The code of {algo} has changed, so {len(stale)} runs are done again. The old "
                f"ones are in {home}."
            )
    return notes


def _stored(folder: Path) -> Run | None:
    with suppress(FileNotFoundError, InputError):
        return Run.load(folder)
    return None


def _is_over(run: Run) -> bool:
    """Whether the run need not be tried again."""
    return run.result.finished or run.result.status == "not applicable"


def _lacks_model(folder: Path, run: Run) -> bool:
    learned = run.result.steps_taken > 0
    return learned and {path.name for path in folder.iterdir()} <= {RESULT, POLICY}
