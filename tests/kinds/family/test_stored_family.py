"""What release 2.0 stored of families still opens, and the named ones have not changed."""

import json
from pathlib import Path

import pytest
from trajectories import trajectory

import hdmap_gym as hg
from hdmap_gym.kinds import load

FOLDER = Path(__file__).parents[2] / "fixtures/format-3"
VALUES = json.loads((FOLDER / "values/families.json").read_text())


@pytest.mark.parametrize("source", VALUES["members"])
def test_members_are_the_same_to_the_last_bit(source):
    family = load(FOLDER / "families" / source if "." in source else source).problem
    found = [family.problem(1).to_dict(), family.test[-1].to_dict()]
    assert found == VALUES["members"][source]


def test_a_stored_policy_has_its_gaps():
    policy = hg.Policy.load(FOLDER / "families/policy.json")
    score = hg.evaluate(FOLDER / "families/drawn.toml", policy)
    assert score.gaps + score.training_gaps == pytest.approx(VALUES["gaps"], rel=1e-9)


@pytest.mark.parametrize("stored", VALUES["trajectories"])
def test_a_seed_gives_the_steps_that_it_gave(stored):
    for name, numbers in trajectory(stored["case"]).items():
        assert numbers == pytest.approx(stored["series"][name], rel=1e-11), name
