"""Where the classes are now that pickles and saved models name by an earlier release's modules."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each module that has gone, with the place of each name that was in it.
MOVED: dict[str, dict[str, str]] = {
    "core.extras": {"MissingExtraError": "base.errors"},
    "envs.rules": {"Rules": "envs.dynamics:Dynamics"},
    "experiments": {},
    "experiments.sweeps": dict.fromkeys(("Sweep", "SweepPoint"), "planning.sweeps"),
    "learners.sb3_networks": dict.fromkeys(
        ("AgeExtractor", "DuelingPolicy", "_DuelingHead"), "learners.sb3.networks"
    ),
    "solvers.age_target": {"CheapestRule": "planning.age_target"},
    "solvers.scoring": {"Score": "scoring.score"},
}
_PACKAGE = "hdmap_gym."


class _StandIns(MetaPathFinder, Loader):
    """Makes a module that has gone, if and when something imports it."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name.startswith(_PACKAGE) and name.removeprefix(_PACKAGE) in MOVED:
            return ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        for name, place in MOVED[module.__name__.removeprefix(_PACKAGE)].items():
            home, _, new_name = place.partition(":")
            setattr(module, name, getattr(import_module(_PACKAGE + home), new_name or name))


def keep_released_names() -> None:
    sys.meta_path.append(_StandIns())
