from importlib import import_module
from importlib.machinery import PathFinder
from pathlib import Path

import pytest

import hdmap_gym
from hdmap_gym.base.moved import MOVED


@pytest.mark.train
def test_every_moved_name_leads_to_a_class():
    for module, places in MOVED.items():
        for name in places:
            assert isinstance(getattr(import_module(f"hdmap_gym.{module}"), name), type)


def test_no_stand_in_hides_a_real_module():
    package = Path(hdmap_gym.__file__).parent
    for module in MOVED:
        *folders, name = module.split(".")
        found = PathFinder.find_spec(name, [str(package.joinpath(*folders))])
        assert found is None or found.origin is None, module


def test_a_stand_in_has_only_what_was_moved():
    with pytest.raises(ImportError):
        from hdmap_gym.core.problem import load_problem  # noqa: F401
