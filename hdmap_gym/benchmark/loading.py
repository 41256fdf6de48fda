"""Finds the runs in and below any folders."""

from collections.abc import Hashable, Iterable
from pathlib import Path

from hdmap_gym.base.errors import InputError
from hdmap_gym.benchmark.arm_names import arm_key
from hdmap_gym.benchmark.manifest import MANIFEST, SUPERSEDED, Manifest
from hdmap_gym.benchmark.results import RESULT, Run
from hdmap_gym.benchmark.run_folder import DRAFT


def load_runs(folders: Iterable[Path]) -> tuple[list[Run], list[str]]:
    """Every run in or below the folders, once, and a warning for each unfinished benchmark."""
    found: dict[Path, Path] = {}
    warnings = []
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"{folder}: is not a folder")
        studies = sorted(path.parent for path in folder.rglob(MANIFEST))
        results = [
            path
            for path in sorted(folder.rglob(RESULT))
            if path.parent.name != DRAFT
            and not any(path.is_relative_to(study / SUPERSEDED) for study in studies)
        ]
        if not results:
            raise InputError(f"{folder}: holds no run; a run's folder has a {RESULT}")
        found |= {path.resolve(): path.parent for path in results}
        for study in studies:
            planned = Manifest.load(study).run_folders()
            have = sum((study / place / RESULT).exists() for place in planned)
            if have < len(planned):
                warnings.append(f"{study.name} has only {have} of its {len(planned)} runs.")
    runs: dict[Hashable, tuple[Run, Path]] = {}
    for folder in found.values():
        run = Run.load(folder)
        result = run.result
        key = arm_key(result), result.problem, result.env, result.guard, result.steps, result.seed
        twin, place = runs.setdefault(key, (run, folder))
        if (twin.result.status, twin.result.curve) != (result.status, result.curve):
            raise InputError(
                f"{place} and {folder}: both hold seed {result.seed} of {result.algo} with the "
                "same settings, but differ; leave one out, or give them other names or seeds"
            )
    return [run for run, _ in runs.values()], list(dict.fromkeys(warnings))
