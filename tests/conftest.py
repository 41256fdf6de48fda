import gc
import json
import os
from typing import NamedTuple

import pytest

from hdmap_gym.base.errors import has_extra
from hdmap_gym.cli.main import run

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests run two at a time already
gc.set_threshold(50_000)  # each full collection walks all of torch and Numba


def pytest_runtest_setup(item):
    for extra in ("train", "cluster", "offline", "market"):
        if item.get_closest_marker(extra) and not has_extra(extra):
            pytest.skip(f"needs the {extra} extra")


class Printed(NamedTuple):
    code: int
    out: str
    err: str


class Cli:
    """The command line, run in this process."""

    def __init__(self, capsys):
        self._capsys = capsys

    def __call__(self, *arguments, code=0):
        self._capsys.readouterr()
        printed = Printed(
            run([str(argument) for argument in arguments]), *self._capsys.readouterr()
        )
        assert printed.code == code, printed.err
        return printed

    def json(self, *arguments, code=0):
        def refuse(constant):
            raise AssertionError(f"{constant} is not strict JSON")

        return json.loads(self(*arguments, "--json", code=code).out, parse_constant=refuse)

    def refusal(self, *arguments):
        printed = self(*arguments, code=2)
        assert printed.out == ""
        assert printed.err.count("\n") == 1, printed.err
        return printed.err


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Cli(capsys)


@pytest.fixture
def short_estimates(monkeypatch):
    """For a test under hidden traffic that does not need a precise gap."""
    for length in ("ROUGH_SLOTS", "FINAL_SLOTS"):
        monkeypatch.setattr(f"hdmap_gym.kinds.hidden.kind.{length}", 2_000)
