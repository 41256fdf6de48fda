import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from oracle import fleet
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.learners.tally import Tally


def outcome(result):
    return {key: result[key] for key in result if "seconds" not in key}


@pytest.mark.train
@pytest.mark.parametrize("algo", ["dqn", "ppo"])
def test_a_run_learns_and_leaves_a_whole_folder(cli, algo):
    import stable_baselines3
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    result = cli.json("train", "--algo", algo, "--problem=lh", "--steps=100000", "--out=run")
    assert result["gap"] < hg.evaluate("lh", "single-threshold").gap / 2
    assert result == json.loads(Path("run/result.json").read_text())
    assert result["steps_taken"] == 100_000 and result["env"]["reward"] == "sampled"
    assert result["gap"] == result["curve"][-1]["gap"] == cli.json("evaluate", "run")["gap"]
    assert (result["sampled_gap"] is not None) == (algo == "ppo")
    assert result["reference"]["method"] == "brvi"
    assert Path("run/plot.png").read_bytes().startswith(b"\x89PNG")

    logged = EventAccumulator("run/tensorboard").Reload().Scalars("exact/gap")
    assert [event.value for event in logged] == approx(
        [float(point["gap"]) for point in result["curve"]]
    )
    model = getattr(stable_baselines3, algo.upper()).load("run/model.zip")
    unguarded = hg.Policy.from_agent(model, gym.make("HDMapRecruit-v0", problem="lh"))
    assert unguarded == hg.Policy.load("run/policy.json")
    assert len(list(Path("run/tensorboard").iterdir())) == 1
    assert len(EventAccumulator("run/tensorboard").Reload().Scalars("train/loss")) > 15

    # Going on from the model keeps what it has learned.
    flags = "--problem=lh", "--steps=12000", "--seed=1", "--set=start_from=run"
    more = cli.json("train", "--algo", algo, *flags)
    assert max(point["gap"] for point in more["curve"][5:]) < result["gap"] + 0.02
    assert more["steps_taken"] == 12_000 and "100,000 steps" in more["unranked"]


@pytest.mark.parametrize(
    "algo",
    [*(pytest.param(algo, marks=pytest.mark.train) for algo in ("dqn", "ppo")), "psrl", "diffq"],
)
def test_one_seed_gives_one_result(cli, algo):
    steps = {"psrl": 2000, "dqn": 5600}.get(algo, 8000)
    flags = (
        "train",
        "--algo",
        algo,
        f"--steps={steps}",
        "--problem=rush-hour",
    )
    first, again, other = (cli.json(*flags, "--seed", seed) for seed in (0, 0, 1))
    assert outcome(first) == outcome(again)
    assert first["regret"] != other["regret"]


@pytest.mark.train
def test_ctrl_c_keeps_what_was_learned(cli, monkeypatch):
    add = Tally.add

    def interrupt(tally, *arguments):
        add(tally, *arguments)
        if tally.steps >= 9000:
            raise KeyboardInterrupt

    monkeypatch.setattr(Tally, "add", interrupt)
    result = cli.json("train", "--algo=ppo", "--out=run", code=130)
    assert (result["status"], result["steps_taken"]) == ("interrupted", 9000)
    assert Path("run/model.zip").exists()
    assert hg.evaluate("default", "run").gap == result["gap"]


@pytest.mark.train
@pytest.mark.parametrize(
    "flags",
    [
        ["--algo=stable_baselines3:A2C", "--set=n_envs=4"],
        ["--algo=dqn", "--preset=stock", "--set=gamma=0.9"],
        ["--algo=ppo", "--observation=discrete", "--max-age=100", "--reward=expected"],
    ],
)
def test_other_algorithms_and_settings_keep_to_the_budget(cli, flags):
    assert cli.json("train", *flags, "--steps=1000")["steps_taken"] == 1000


@pytest.mark.train
def test_scoring_leaves_training_bit_identical():
    import torch
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    def weights(callback):
        env = VecNormalize(hg.sb3.make_vec_env("default", n_envs=4))
        model = PPO("MlpPolicy", env, n_steps=32, n_epochs=2, seed=0).learn(512, callback=callback)
        return torch.nn.utils.parameters_to_vector(model.policy.parameters())

    callback = hg.sb3.ScoreCallback(every=128)
    assert torch.equal(weights(callback), weights(None))
    assert [steps for steps, _ in callback.history] == [128, 256, 384, 512]


def test_unseen_ages_are_guarded_and_dummy_steps_not_counted(cli):
    result = cli.json("train", "--algo=my_agents:idle", "--steps=30", "--guard")
    assert (result["steps_taken"], result["oldest_age"]) == (30, 6)
    assert result["switches"] == [[1, 0], [7, 3]]
    assert result["unguarded_gap"] == "inf"
    assert result["regret"] == approx(6 * hg.advantages("default")[:5, 0].sum())


def test_a_run_is_replaced_only_when_asked(cli):
    flags = "train", "--algo=my_agents:wander", "--steps=10", "--out=run"
    assert "single-threshold" in cli(*flags).out
    assert "--overwrite" in cli.refusal(*flags)
    cli("train", "--algo=my_agents:fragile", "--seed=1", "--out=run", "--overwrite", code=1)
    assert json.loads(Path("run/result.json").read_text())["seed"] == 0
    assert cli.json(*flags, "--seed=3", "--overwrite")["seed"] == 3


def test_a_problem_that_outlasts_the_observation_is_refused(cli):
    fleet(1e-10, (0.5, 0.5, 2)).save("slow.toml")
    assert "--max-age" in cli.refusal("train", "--algo=psrl", "--problem=slow.toml")


def test_without_the_extra_train_prints_the_install_line(cli, monkeypatch):
    monkeypatch.setattr("hdmap_gym.base.errors.find_spec", lambda module: None)
    assert 'pip install ".[train]"' in cli.refusal("train")


@pytest.mark.parametrize(("algo", "steps"), [("psrl", 20_000), ("diffq", 100_000)])
def test_average_reward_learners_beat_a_single_threshold(cli, algo, steps):
    assert cli.json("train", "--algo", algo, "--problem=lh", "--steps", steps)["gap"] < 0.02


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


@pytest.mark.parametrize(("algo", "steps"), [("psrl", 5000), ("diffq", 50_000)])
def test_learners_find_a_deadline(cli, algo, steps):
    flags = "--problem=deadline", "--steps", steps, "--guard"
    assert cli.json("train", "--algo", algo, *flags)["gap"] < 0.1
