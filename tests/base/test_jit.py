import importlib
import sys

import pytest

KERNEL = """
from hdmap_gym.base.jit import compiled
from jit_part import part

@compiled
def kernel(x):
    return part(x) + 1
"""
PART = """
from hdmap_gym.base.jit import inlined
FACTOR = {factor}

@inlined
def part(x):
    return x {sign} FACTOR
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Imports the two modules afresh, as a new process would. Gives a result and the cache hits."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "jit_kernel.py").write_text(KERNEL)

    def run(factor=2, sign="*"):
        (tmp_path / "jit_part.py").write_text(PART.format(factor=factor, sign=sign))
        importlib.invalidate_caches()
        kernel = importlib.import_module("jit_kernel").kernel
        result = kernel(10)
        del sys.modules["jit_kernel"], sys.modules["jit_part"]
        return result, kernel.stats.cache_hits.total()

    return run


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_damaged_cache_costs_one_recompile(start, tmp_path, ending, kept):
    start()
    (file,) = tmp_path.rglob(f"*.{ending}")
    file.write_bytes(file.read_bytes()[:kept])
    assert [start(), start()] == [(21, 0), (21, 1)]


def test_a_cache_that_cannot_be_written_is_done_without(start, tmp_path):
    start()
    for file in list(tmp_path.rglob("*.nb?")):
        file.unlink()
        file.mkdir()
    assert start() == (21, 0)


def test_a_change_in_another_file_is_noticed(start):
    assert [start(), start()] == [(21, 0), (21, 1)]
    assert start(factor=3) == (31, 0)
    assert start(factor=3, sign="+") == (14, 0)
