import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from runs import trained

import hdmap_gym as hg


def drive(sampler, rng, slots, age=1):
    """A world with no env: L and H of the default problem."""
    actions = []
    for _ in range(slots):
        actions.append(sampler.act(age))
        arrived = int([1, 2] @ (rng.random(2) < [0.5, 0.95])) & actions[-1]
        qualified = int([1, 2] @ (rng.random(2) < [0.6, 0.7])) & arrived
        sampler.observe(arrived, qualified, [0, 2, 2.5, 4.5][arrived])
        age = 1 if qualified else age + 1
    return actions


def test_the_sampler_learns_outside_any_env_and_resumes_from_its_file(tmp_path):
    sampler = hg.PosteriorSampler(0.1, ["L", "H"], seed=0)
    drive(sampler, np.random.default_rng(0), 5000)
    assert sampler.estimate().costs == approx([2, 2.5])
    assert sampler.estimate().arrivals[0] == approx([0.5, 0.95], abs=0.08)
    assert hg.evaluate("default", sampler.policy()).gap < 0.01
    sampler.save(tmp_path / "state.json")
    loaded = hg.PosteriorSampler.load(tmp_path / "state.json")
    assert drive(loaded, np.random.default_rng(1), 500) == drive(
        sampler, np.random.default_rng(1), 500
    )


def test_the_sampler_refuses_an_impossible_outcome():
    sampler = hg.PosteriorSampler(0.1, 2)
    with pytest.raises(ValueError, match="call act first"):
        sampler.observe(0, 0, 0)
    with pytest.raises(ValueError, match="arrived"):
        sampler.observe(3 ^ sampler.act(1), 0, 1)


def test_the_sampler_keeps_its_loss_in_its_file(tmp_path):
    for loss in ("square", "deadline:8", "exponential:2.5"):
        sampler = hg.PosteriorSampler(0.9, 2, loss=loss, seed=0)
        drive(sampler, np.random.default_rng(0), 60)
        sampler.save(tmp_path / "state.json", overwrite=True)
        loaded = hg.PosteriorSampler.load(tmp_path / "state.json")
        assert (loaded.loss, loaded.policy()) == (loss, sampler.policy())


def test_a_saved_psrl_model_fits_its_own_problem(cli):
    result = cli.json("train", "--algo=psrl", "--problem=rush-hour", "--steps=200", "--out=run")
    problem, sampler = hg.scenario("rush-hour"), hg.PosteriorSampler.load("run/model.json")
    assert (sampler.types, sampler.states) == (problem.names, problem.state_names)
    assert hg.evaluate(problem, sampler.policy()).gap == result["unguarded_gap"]

    # The first release saved numbers for names.
    stored = json.loads(Path("run/model.json").read_text())
    stored |= {"types": ["0", "1"], "states": [str(n) for n in range(problem.state_count)]}
    Path("old.json").write_text(json.dumps(stored | {"plan": {"switches": [[1, 3]]}}))
    numbered = hg.PosteriorSampler.load("old.json").policy()
    assert hg.evaluate(problem, numbered).gap == result["unguarded_gap"]


@pytest.mark.parametrize("loss", ["square", "exponential:0.3"])
def test_it_comes_near_the_index_of_the_true_city(loss):
    city = hg.random_city(0, sites=2, cap=1, max_age=20).with_loss(loss)
    result = trained("psrl", city, 6000)
    assert result.steps_taken == 6000
    assert result.gap < hg.evaluate(city, "gain-index").gap + 0.01
