"""Finds the runs in and below any folders."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hdmap_gym.base.errors import InputError
from hdmap_gym.learners.presets import present_name
from hdmap_gym.study.arms import settings_key, settings_text
from hdmap_gym.study.manifest import MANIFEST, SUPERSEDED, Manifest
from hdmap_gym.study.results import AGENT_CODE, RESULT, Run, RunResult
from hdmap_gym.study.run_folder import DRAFT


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


# Names arms by what sets them apart, whatever the order in which their runs come.

ArmKey = tuple[str | None, ...]

_UNSET = "default"


class ArmName(NamedTuple):
    """`name` is as in "mine (res=4)": the `family`, then the `varied` settings with their values.

    A setting that this arm leaves to the agent is in the name, but not in `varied`.
    """

    name: str
    family: str
    varied: dict[str, Any]


def arm_key(result: RunResult) -> ArmKey:
    """The same for the runs of one arm."""
    settings = settings_key(result.settings)
    return result.algo, result.label, _preset_of(result), settings, result.versions.get(AGENT_CODE)


def arm_names(results: Sequence[RunResult]) -> dict[ArmKey, ArmName]:
    families: dict[str, dict[ArmKey, RunResult]] = defaultdict(dict)
    tuned = {result.label or result.algo for result in results if _preset_of(result) == "tuned"}
    for result in results:
        name, preset = result.label or result.algo, _preset_of(result)
        # Runs that were made when "tuned" meant "tuned-v0" keep their plain name if it is free.
        if preset not in (None, "tuned") and (preset == result.preset or name in tuned):
            name += f" ({preset})"
        families[name][arm_key(result)] = result
    names = {}
    for family, arms in families.items():
        traits = {key: _traits(result, list(arms.values())) for key, result in arms.items()}
        apart = [
            name
            for name in {name for own in traits.values() for name in own}
            if len({settings_key([own[name]] if name in own else []) for own in traits.values()})
            > 1
        ]
        for key, result in arms.items():
            shown = settings_text({name: traits[key].get(name, _UNSET) for name in apart})
            varied = {name: value for name, value in result.settings.items() if name in apart}
            names[key] = ArmName(f"{family} ({shown})" if apart else family, family, varied)
    return _told_apart(names)


def _preset_of(result: RunResult) -> str | None:
    return present_name(result.algo, result.preset, result.settings)


def _traits(result: RunResult, family: Sequence[RunResult]) -> dict[str, Any]:
    # A run whose process died, or that is older than digests, goes with the only code there is.
    digests = {one.versions.get(AGENT_CODE) for one in family if one.algo == result.algo} - {None}
    digest = result.versions.get(AGENT_CODE) or (digests.pop() if len(digests) == 1 else None)
    own = {"algo": result.algo, "preset": _preset_of(result), "code": (digest or "unknown")[:7]}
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
