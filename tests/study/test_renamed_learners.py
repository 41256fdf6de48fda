"""Until format version 3, `dqn` and `ppo` were the names of today's pooled learners."""

import json
import re
import shutil
from pathlib import Path

import pytest

from hdmap_gym.learners.presets import TUNED
from hdmap_gym.study.config import StudyConfig
from hdmap_gym.study.loading import arm_names, load_runs
from hdmap_gym.study.manifest import Manifest
from hdmap_gym.study.results import with_present_names

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize(
    ("study", "names"),
    [
        ("format-2/half-study", ["diffq", "pooled-dqn", "pooled-ppo", "psrl"]),
        ("format-2/half-study-v0", ["dqn (tuned with", "pooled-ppo (tuned with"]),
        ("format-1/half-benchmark", ["diffq", "dqn (tuned with", "pooled-ppo (tuned with", "psrl"]),
    ],
)
def test_stored_runs_are_named_for_the_update_that_they_ran(study, names):
    results = [run.result for run in load_runs([FIXTURES / study])[0]]
    found = (re.sub(r" \d+ changes\)", "", arm.name) for arm in arm_names(results).values())
    assert sorted(found) == names
    arms = Manifest.load(FIXTURES / study).arms.values()
    assert {(arm.algo, arm.preset) for arm in arms} == {(one.algo, one.preset) for one in results}


@pytest.mark.parametrize(
    ("stored", "now"),
    [
        ({"algo": "dqn", "preset": "stock", "settings": {}}, ("dqn", "stock")),
        ({"algo": "ppo", "preset": "stock", "settings": {"barrier": 1}}, ("pooled-ppo", "stock")),
        (
            {"algo": "stable_baselines3:DQN", "preset": None, "settings": {"pooled_replay": True}},
            ("pooled-dqn", "stock"),
        ),
        ({"algo": "mine:ppo", "preset": None, "settings": {"patience": 3}}, ("mine:ppo", None)),
    ],
)
def test_only_settings_of_the_pooled_learners_rename_one(stored, now):
    renamed = with_present_names(stored)
    assert (renamed["algo"], renamed["preset"]) == now


@pytest.mark.train
def test_a_stored_study_goes_on_under_the_new_name_and_never_mixes_the_two(tmp_path):
    shutil.copytree(FIXTURES / "format-2/half-study", tmp_path, dirs_exist_ok=True)
    stored = json.loads((tmp_path / "runs/dqn/lh/seed-0/result.json").read_text())["settings"]
    _, specs, _ = StudyConfig(algos="pooled-dqn").plan(Manifest.load(tmp_path))
    assert specs[Path("runs/dqn/lh/seed-1")].settings == stored

    _, specs, notes = StudyConfig(algos="dqn").plan(Manifest.load(tmp_path))
    assert all(path.parts[1] != "dqn" and specs[path].settings == TUNED["dqn"] for path in specs)
    assert notes == ["The folder's runs/dqn are runs of pooled-dqn, not of dqn."]
