"""A study's `benchmark.json`: what the runs in its folder share, and which of them are planned."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.documents import Fields, Format, damage_as_input_error, document
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.escaping import slug
from hdmap_gym.base.files import Changes, to_json
from hdmap_gym.kinds import load
from hdmap_gym.scoring.kind import EnvSettings
from hdmap_gym.study.arms import MAX_RUNS, Arm, Posed
from hdmap_gym.study.results import with_present_names
from hdmap_gym.study.settings import settings_text

MANIFEST = "benchmark.json"
_DEFAULTS = "defaults.json"  # where version 2 kept the arms' defaults, if they had other settings
SUPERSEDED = "superseded"  # the folder for runs of an agent's earlier code or data


def _as_arms(stored: Fields) -> Fields:
    """Version 1 has one arm for each algorithm, each with the same seeds on every problem."""
    if not {"algos", "problems", "seeds"} <= stored.keys():
        raise InputError("needs `algos`, `problems` and `seeds`")
    arms = [
        {
            "algo": algo,
            "label": None,
            "preset": settings.get("preset"),
            "settings": {name: settings[name] for name in settings if name != "preset"},
            "folder": slug(algo),
            "seeds": dict.fromkeys(stored["problems"], stored["seeds"]),
        }
        for algo, settings in stored["algos"].items()
    ]
    shared = {name: stored[name] for name in ("problems", "steps", "env")}
    return {"arms": arms, **shared, "envs": {}, "guard": True}


def _renamed(stored: Fields) -> Fields:
    """Version 3 calls each learner by its present name, and also holds each arm's defaults."""
    return stored | {"arms": [with_present_names(arm) for arm in stored["arms"]]}


MANIFEST_FORMAT = Format(_as_arms, _renamed)
DEFAULTS_FORMAT = Format()


@dataclass
class Manifest:
    """`arms` are by their folders under `runs/`, and `seeds[folder][problem]` counts from 0."""

    steps: int
    env: EnvSettings
    guard: bool
    problems: dict[str, Posed] = field(default_factory=dict)
    arms: dict[str, Arm] = field(default_factory=dict)
    seeds: dict[str, dict[str, int]] = field(default_factory=dict)

    def run_folders(self) -> list[Path]:
        return [
            run_folder(arm, problem, seed)
            for arm, by_problem in self.seeds.items()
            for problem, seeds in by_problem.items()
            for seed in range(seeds)
        ]

    def add(self, arm: Arm, problems: Mapping[str, Posed], seeds: int) -> str:
        """Plan the arm's runs too, and return the name of its folder."""
        folder = next((key for key, one in self.arms.items() if one.identity == arm.identity), None)
        if folder is None:
            name = " ".join(filter(None, [arm.label or arm.algo, settings_text(arm.varied)]))
            names = (slug(f"{name} {number}" if number > 1 else name) for number in count(1))
            folder = next(name for name in names if name not in self.arms)
            self.arms[folder], self.seeds[folder] = arm, {}
        self.problems |= problems
        for name in problems:
            self.seeds[folder][name] = max(seeds, self.seeds[folder].get(name, 0))
        return folder

    def conflicts(self, other: "Manifest") -> Iterator[str]:
        """What the other's runs would not share with those that are here."""
        there, here = (
            {"steps": one.steps, "env": one.env.model_dump(), "guard": one.guard}
            | {
                f"problems.{name}": one.problems[name].problem.to_dict()
                | one.problems[name].env.model_dump()
                for name in self.problems
                if name in other.problems
            }
            for one in (self, other)
        )
        return _differences("", json.loads(to_json(there)), json.loads(to_json(here)))

    def save(self, folder: Path, changes: Changes) -> None:
        text = to_json(MANIFEST_FORMAT.stamped(self._fields()))
        if not (folder / MANIFEST).exists() or (folder / MANIFEST).read_bytes() != text.encode():
            changes.write(folder / MANIFEST, text)

    @classmethod
    def load(cls, folder: Path) -> "Manifest":
        defaults: Fields = {}
        # A file of that name may as well be the user's own.
        with suppress(OSError, InputError), document(folder / _DEFAULTS, DEFAULTS_FORMAT) as data:
            defaults = data["defaults"] if isinstance(data.get("defaults"), dict) else {}
        with document(folder / MANIFEST, MANIFEST_FORMAT) as data, damage_as_input_error():
            return cls._of(data, defaults)

    @classmethod
    def _of(cls, data: Fields, defaults: Fields) -> "Manifest":
        env = EnvSettings.model_validate(data["env"])
        manifest = cls(whole_number("steps", data["steps"], 1), env, bool(data["guard"]))
        for name, fields in data["problems"].items():
            own = EnvSettings.model_validate(data["envs"].get(name, data["env"]))
            manifest.problems[name] = Posed(load(dict(fields)).problem, own)
        for arm in data["arms"]:
            key, settings = arm["folder"], dict(arm["settings"])
            if Path(key).name != key or key in ("", ".."):
                raise InputError(f"folder: must be a plain name, not {brief(key)}")
            before = arm["defaults"] if "defaults" in arm else defaults.get(key, settings)
            manifest.arms[key] = Arm(
                arm["algo"], arm["label"], arm["preset"], settings, dict(before)
            )
            manifest.seeds[key] = {
                name: whole_number("seeds", seeds, 1, MAX_RUNS)
                for name, seeds in arm["seeds"].items()
            }
        return manifest

    def _fields(self) -> Fields:
        problems = {name: posed.problem.to_dict() for name, posed in self.problems.items()}
        envs = {
            name: one.env.to_dict() for name, one in self.problems.items() if one.env != self.env
        }
        shared = {"steps": self.steps, "env": self.env.to_dict()}
        arms = [
            {
                name: getattr(arm, name)
                for name in ("algo", "label", "preset", "settings", "defaults")
            }
            | {"folder": key, "seeds": self.seeds[key]}
            for key, arm in self.arms.items()
        ]
        return {"arms": arms, "problems": problems, **shared, "envs": envs, "guard": self.guard}

    @property
    def most_seeds(self) -> int:
        return max((seeds for one in self.seeds.values() for seeds in one.values()), default=1)


def run_folder(arm_folder: str, problem_name: str, seed: int) -> Path:
    return Path("runs", arm_folder, slug(problem_name), f"seed-{seed}")


def _differences(path: str, there: Any, here: Any) -> Iterator[str]:
    if isinstance(there, list) and isinstance(here, list) and len(there) == len(here):
        there, here = dict(enumerate(there)), dict(enumerate(here))
    if not (isinstance(there, dict) and isinstance(here, dict)):
        if there != here:
            yield f"{path}: {brief(there)} there, {brief(here)} here"
        return
    for key in {**there, **here}:
        inner = f"{path}.{key}".lstrip(".")
        if key in there and key in here:
            yield from _differences(inner, there[key], here[key])
        else:
            yield f"{inner}: only {'there' if key in there else 'here'}"
