import sys
from pathlib import Path

import pytest

from hdmap_gym.study.run import seed_globals


@pytest.mark.parametrize(
    ("imports", "seeds"),
    [("torch", [7]), ("some_library", [7]), ("importlib", [7]), ("numpy, math", None)],
)
def test_torch_is_seeded_for_an_agent_that_may_import_it_late(
    tmp_path, monkeypatch, imports, seeds
):
    monkeypatch.chdir(tmp_path)
    Path("late.py").write_text("import helper")
    Path("helper.py").write_text(f"def learn(task):\n    import {imports}")
    Path("installed").mkdir()
    Path("installed/torch.py").write_text("seeds = []\nmanual_seed = seeds.append")
    monkeypatch.syspath_prepend(tmp_path / "installed")
    monkeypatch.setattr("site.getusersitepackages", lambda: tmp_path / "installed")
    monkeypatch.setitem(sys.modules, "torch", None)  # so that the real one, or none, comes back
    del sys.modules["torch"]
    seed_globals("late:learn", 7)
    assert getattr(sys.modules.get("torch"), "seeds", None) == seeds
