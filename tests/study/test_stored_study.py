"""A study as format version 3 stores it. The fixture never changes."""

import json
from pathlib import Path

from pytest import approx

from hdmap_gym.study.loading import load_runs
from hdmap_gym.study.manifest import Manifest

STUDY = Path(__file__).parents[1] / "fixtures/format-3/study"


def test_it_opens_with_its_defaults_and_what_its_runs_read():
    manifest, (runs, warnings) = Manifest.load(STUDY), load_runs([STUDY])
    diffq = manifest.arms["diffq"]
    assert (diffq.settings["eta"], diffq.defaults["eta"], manifest.guard) == (0.1, 0.01, False)
    assert not warnings and [list(run.result.reads) for run in runs] == [[], ["wait.txt"]]
    for (result, policy), path in zip(runs, sorted(STUDY.rglob("result.json")), strict=True):
        stored = float(json.loads(path.read_text())["gap"])
        assert result.kind.score(policy).gap == approx(stored) == result.gap
