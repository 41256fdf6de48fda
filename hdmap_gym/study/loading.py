"""Finds the runs in and below any folders, and names their arms by what sets them apart.

The order in which the runs come changes no name.
"""

import os
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hdmap_gym.base.errors import InputError
from hdmap_gym.base.files import ASIDE
from hdmap_gym.learners.presets import settings_of
from hdmap_gym.study.manifest import MANIFEST, SUPERSEDED, Manifest
from hdmap_gym.study.results import AGENT_CODE, RESULT, Run, RunResult
from hdmap_gym.study.run_folder import DRAFT
from hdmap_gym.study.settings import settings_key, settings_text

ArmKey = tuple[str | None, ...]

_UNSET = "default"
_MOST_CHANGES = 2  # to a preset, that a name spells out


def load_runs(folders: Iterable[Path]) -> tuple[list[Run], list[str]]:
    """Every run in or below the folders, once, and a warning for each unfinished benchmark."""
    found: dict[Path, Path] = {}
    warnings = []
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"{folder}: is not a folder")
        studies, results = _studies_and_runs(folder)
        if not results:
            raise InputError(f"{folder}: holds no run; a run's folder has a {RESULT}")
        found |= {path.resolve(): path for path in results}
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


def _studies_and_runs(top: Path) -> tuple[list[Path], list[Path]]:
    """Their folders, less those of runs that are still at work or have been superseded."""
    studies, runs = [], []
    for name, folders, files in os.walk(top):
        passed_over = {DRAFT}
        if MANIFEST in files and {"runs", SUPERSEDED} & set(folders):
            studies.append(Path(name))
            passed_over.add(SUPERSEDED)
        if RESULT in files:
            runs.append(Path(name))
        folders[:] = sorted(one for one in set(folders) - passed_over if not one.startswith(ASIDE))
    return studies, runs


class ArmName(NamedTuple):
    """`name` is as in "mine (res=4)": the `family`, then the `varied` settings with their values.

    A setting that this arm leaves to the agent is in the name, but not in `varied`. `changes` are
    the settings in which the family departs from its preset, where they are too many for its name.
    """

    name: str
    family: str
    varied: dict[str, Any]
    changes: str = ""


def arm_key(result: RunResult) -> ArmKey:
    """The same for the runs of one arm."""
    settings = settings_key(result.settings)
    return result.algo, result.label, result.preset, settings, result.versions.get(AGENT_CODE)


def arm_names(results: Sequence[RunResult]) -> dict[ArmKey, ArmName]:
    families: dict[tuple[str, str], dict[ArmKey, RunResult]] = defaultdict(dict)
    for result in results:
        families[result.label or result.algo, result.preset or "tuned"][arm_key(result)] = result
    names = {}
    for arms in families.values():
        traits = {key: _traits(result, list(arms.values())) for key, result in arms.items()}
        apart = [
            name
            for name in {name for own in traits.values() for name in own}
            if len({settings_key([own[name]] if name in own else []) for own in traits.values()})
            > 1
        ]
        for key, result in arms.items():
            family, changes = _family(result, apart)
            shown = settings_text({name: traits[key].get(name, _UNSET) for name in apart})
            varied = {name: value for name, value in result.settings.items() if name in apart}
            names[key] = ArmName(
                f"{family} ({shown})" if apart else family, family, varied, changes
            )
    return _told_apart(names)


def _family(result: RunResult, apart: Sequence[str]) -> tuple[str, str]:
    """A name that claims no preset which the arm has left, and the changes that it leaves out."""
    name, preset = result.label or result.algo, result.preset
    if preset is None or (result.label and preset == "tuned"):
        return name, ""
    usual = settings_of(preset, result.algo, result.kind.facts().offers)
    given = dict.fromkeys(usual, _UNSET) | result.settings
    changes = {
        key: value
        for key, value in given.items()
        if key not in apart
        and (key not in usual or settings_key(value) != settings_key(usual[key]))
    }
    if not changes:
        return name if preset == "tuned" else f"{name} ({preset})", ""
    if len(changes) <= _MOST_CHANGES:
        return f"{name} ({preset} with {settings_text(changes)})", ""
    return f"{name} ({preset} with {len(changes)} changes)", settings_text(changes)


def _traits(result: RunResult, family: Sequence[RunResult]) -> dict[str, Any]:
    # A run whose process died, or that is older than digests, goes with the only code there is.
    digests = {one.versions.get(AGENT_CODE) for one in family if one.algo == result.algo} - {None}
    digest = result.versions.get(AGENT_CODE) or (digests.pop() if len(digests) == 1 else None)
    own = {"algo": result.algo, "preset": result.preset, "code": (digest or "unknown")[:7]}
    if len({one.algo for one in family}) > 1:
        del own["preset"]
        if len(digests) < 2:
            del own["code"]
    return {f"@{name}" if name in result.settings else name: own[name] for name in own} | (
        result.settings
    )


def _told_apart(names: dict[ArmKey, ArmName]) -> dict[ArmKey, ArmName]:
    """Arms that still read alike, as with the settings 4 and "4", are numbered in a fixed order."""
    alike: dict[str, set[str]] = defaultdict(set)
    for key, arm in names.items():
        alike[arm.name].add(repr(key[:-1]))
    for key, arm in names.items():
        if number := sorted(alike[arm.name]).index(repr(key[:-1])):
            names[key] = arm._replace(name=f"{arm.name} ({number + 1})")
    return names
