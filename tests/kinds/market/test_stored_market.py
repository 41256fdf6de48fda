"""What release 2.0 stored of markets still opens, and the env has not changed."""

import json
from pathlib import Path

import pytest
from trajectories import trajectory

import hdmap_gym as hg
from hdmap_gym.study.results import Run

FOLDER = Path(__file__).parents[2] / "fixtures/format-3"
VALUES = json.loads((FOLDER / "values/markets.json").read_text())


def test_a_stored_pair_has_its_costs_in_a_stored_market():
    score = hg.evaluate(FOLDER / "markets/small.toml", FOLDER / "markets/pair.json")
    assert score.costs + score.best_responses == pytest.approx(VALUES["costs"], rel=1e-9)


@pytest.mark.train
@pytest.mark.parametrize("algo", ["dqn", "ppo"])
def test_a_stored_run_and_its_model_have_the_gap_that_it_recorded(algo):
    import stable_baselines3

    run = Run.load(FOLDER / "markets" / algo)
    model = getattr(stable_baselines3, algo.upper()).load(FOLDER / "markets" / algo / "model.zip")
    for player in (run.policy, model):
        assert hg.evaluate(run.result.problem, player).gap == pytest.approx(run.result.gap)


@pytest.mark.parametrize("stored", VALUES["trajectories"])
def test_a_seed_gives_the_steps_that_it_gave(stored):
    for name, numbers in trajectory(stored["case"]).items():
        assert numbers == pytest.approx(stored["series"][name], rel=1e-11), name
