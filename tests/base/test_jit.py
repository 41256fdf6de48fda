import importlib
import os
import subprocess
import sys

import numpy as np
import pytest

from hdmap_gym.base import jit

KERNEL = """
from hdmap_gym.base.jit import compiled
from jit_part import part

@compiled
def kernel(calls, x):
    calls[0] += 1
    if x < 0:
        raise ValueError("below 0")
    return part(x) + 1
"""
PART = """
from hdmap_gym.base.jit import {decorator}
from jit_constant import FACTOR

@{decorator}
def part(x):
    return x {sign} FACTOR
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Imports the modules afresh, as a new process would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))

    def load(factor=2, sign="*", decorator="inlined", kernel=KERNEL):
        monkeypatch.setattr(jit, "_kernels", [])
        part = PART.format(sign=sign, decorator=decorator)
        sources = {"jit_kernel": kernel, "jit_part": part, "jit_constant": f"FACTOR = {factor}"}
        for name, source in sources.items():
            (tmp_path / f"{name}.py").write_text(source)
            os.utime(tmp_path / f"{name}.py", (0, 0))  # older versions of Numba go by the date
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        return importlib.import_module("jit_kernel").kernel

    return load


def run(kernel):
    """The result, and whether its machine code came from the cache."""
    calls = np.zeros(1)
    result = kernel(calls, 10)
    assert calls == 1
    return result, bool(kernel.dispatcher().stats.cache_hits)


@pytest.mark.parametrize(("ending", "kept"), [("nbi", 0), ("nbi", 40), ("nbc", 0), ("nbc", 40)])
def test_a_damaged_cache_costs_one_recompile(load, tmp_path, ending, kept):
    run(load())
    (file,) = tmp_path.rglob(f"*.{ending}")
    file.write_bytes(file.read_bytes()[:kept])
    assert [run(load()), run(load())] == [(21, False), (21, True)]


def test_so_does_that_of_a_callee(load, tmp_path):
    run(load(decorator="compiled"))
    (file,) = tmp_path.rglob("jit_part*.nbc")
    file.write_bytes(b"damaged")
    assert run(load(decorator="compiled", kernel=KERNEL.replace("+ 1\n", "+ 2\n"))) == (22, False)


@pytest.mark.parametrize("endings", ["nb?", "nbc"])
def test_a_cache_that_cannot_be_written_is_done_without(load, tmp_path, endings):
    run(load())
    for file in list(tmp_path.rglob(f"*.{endings}")):
        file.unlink()
        file.mkdir()
    assert run(load()) == (21, False)


def test_so_is_one_that_has_no_folder(load, tmp_path, monkeypatch):
    for name in ("cache", "__pycache__"):
        (tmp_path / name).touch()
    for name in ("XDG_CACHE_HOME", "HOME"):
        monkeypatch.setenv(name, str(tmp_path / "cache"))
    assert run(load()) == (21, False)
    assert not list(tmp_path.rglob("*.nb?"))


@pytest.mark.parametrize("decorator", ["inlined", "compiled"])
def test_a_change_in_another_file_is_noticed(load, tmp_path, decorator):
    assert [run(load(decorator=decorator)) for _ in range(2)] == [(21, False), (21, True)]
    assert run(load(3, "*", decorator)) == (31, False)
    assert run(load(3, "+", decorator)) == (14, False)
    assert len(list(tmp_path.rglob("jit_kernel*.nbi"))) == 1


def test_a_process_that_outlives_an_upgrade_leaves_no_old_code_for_the_new(load):
    old, new = load(), load(sign="+")
    assert [run(old), run(new)] == [(21, False), (13, False)]


def test_a_function_that_raises_is_not_run_again(load):
    calls = np.zeros(1)
    with pytest.raises(ValueError, match="below 0"):
        load()(calls, -1)
    assert calls == 1


def test_a_function_may_make_an_array_though_its_first_caller_may_not(load):
    kernel = KERNEL.replace("part(x)", "twice(x)").replace("@compiled", "@in_place")
    kernel += """
import numpy as np

@compiled
def twice(x):
    return np.full(2, x).sum()
"""
    assert run(load(kernel="from hdmap_gym.base.jit import in_place" + kernel)) == (21, False)


def test_plain_python_lasts_as_long_as_its_block(load, tmp_path):
    kernel = load(decorator="compiled")
    with jit.as_python():
        assert kernel(np.zeros(1), 2**70) == 2**71 + 1
    assert not (tmp_path / "cache").exists()
    assert run(kernel) == (21, False) and kernel.dispatcher().signatures


def test_an_env_with_changing_traffic_and_a_growing_loss_does_not_load_numba():
    code = (
        "import sys, gymnasium as gym, hdmap_gym as hg;"
        "problem = hg.scenario('rush-hour').with_loss('exponential:0.1');"
        "gym.make('HDMapRecruitTraffic-v0', problem=problem).reset(); exit('numba' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
