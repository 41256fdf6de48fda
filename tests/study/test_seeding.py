import sys
from importlib import import_module

from hdmap_gym.study.run import seeded


def test_torch_is_seeded_when_it_is_imported_late(tmp_path, monkeypatch):
    (tmp_path / "torch.py").write_text("seeds = []\nmanual_seed = seeds.append")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "torch", None)  # so that the real one, or none, comes back
    del sys.modules["torch"]
    with seeded(7):
        assert import_module("torch").seeds == [7]
