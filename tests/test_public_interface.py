"""Every name, argument and flag that a release offered is still there."""

import json
import tomllib
from pathlib import Path

import interface
import pytest
import yaml

import hdmap_gym as hg

RELEASES = sorted((Path(__file__).parent / "fixtures").glob("*/interface.json"))
BY_PLACE = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# Each has its upgrade step in the changelog.
MEANT = {
    "hdmap_gym.plan": {"loss has another default"},
    "hdmap_gym.Recorder": {"guard has another default"},
    "hdmap_gym.to_arrays": {"max_age has another default"},
}


def broken_calls(released, today):
    """The ways in which a call written for the released arguments could now fail or differ."""
    names = [name for name, _, _ in today]
    for place, (name, kind, default) in enumerate(released):
        if name not in names:
            yield f"{name} is gone"
        elif kind in BY_PLACE and today[place : place + 1] != [[name, kind, *today[place][2:]]]:
            yield f"{name} has moved"
        elif default not in (None, today[names.index(name)][2]):
            yield f"{name} has another default"
    known = {name for name, _, _ in released}
    for name, kind, default in today:
        if name not in known and default is None and not kind.startswith("VAR"):
            yield f"{name} is new and required"


@pytest.mark.train
@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.parent.name)
def test_names_and_arguments(path):
    released, today = json.loads(path.read_text())["python"], interface.python_names()
    assert released.keys() - today.keys() == set()
    faults = {
        name: set(broken_calls(released[name], today[name])) - MEANT.get(name, set())
        for name in released
    }
    assert {name: found for name, found in faults.items() if found} == {}


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.parent.name)
def test_commands_and_flags(path):
    today = interface.flags()
    for command, flags in json.loads(path.read_text())["flags"].items():
        assert set(flags) - set(today[command]) == set(), command


@pytest.mark.parametrize(
    ("today", "fault"),
    [
        (lambda a, b=1, c=2: None, None),
        (lambda a: None, "b is gone"),
        (lambda a, c=2, b=1: None, "b has moved"),
        (lambda a, *, b=1: None, "b has moved"),
        (lambda a, b=2: None, "b has another default"),
        (lambda a, b=1, *, c: None, "c is new and required"),
    ],
)
def test_the_comparison_sees_each_kind_of_break(today, fault):
    released = interface.arguments(lambda a, b=1: None)
    assert next(broken_calls(released, interface.arguments(today)), None) == fault


def test_the_version_is_the_same_wherever_it_is_stated():
    root = Path(__file__).parents[1]
    assert (
        tomllib.loads((root / "pyproject.toml").read_text())["project"]["version"] == hg.__version__
    )
    assert yaml.safe_load((root / "CITATION.cff").read_text())["version"] == hg.__version__
