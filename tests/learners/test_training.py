import json
from pathlib import Path

import gymnasium as gym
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


@pytest.mark.parametrize(("algo", "steps"), [("psrl", 5000), ("diffq", 50_000)])
def test_learners_find_a_deadline(cli, algo, steps):
    assert cli.json("train", "--algo", algo, "--problem=deadline", "--steps", steps)["gap"] < 0.1


@pytest.mark.train
def test_in_a_city_a_network_is_scored_once_for_each_update(cli):
    hg.City(sites=[hg.scenario("lh")] * 2, cap=1, max_age=3).save("city.json")
    flags = "--preset=stock", "--set=n_steps=16", "--set=batch_size=16", "--set=n_epochs=1"
    result = cli.json("train", "--algo=ppo", "--problem=city.json", "--steps=40", *flags)
    assert [point["steps"] for point in result["curve"]] == [2, 18, 34, 40]


@pytest.mark.train
def test_a_sampled_policy_whose_cost_overflows_does_not_lose_the_run(monkeypatch):
    from stable_baselines3 import PPO

    from hdmap_gym.learners.task import Recorded
    from hdmap_gym.study.arms import plan_runs
    from hdmap_gym.study.learning_curve import LearningCurve

    env = gym.make("HDMapRecruit-v0")
    model = PPO("MlpPolicy", env)
    (spec,) = plan_runs(["ppo"], {"it": hg.scenario("default")}, [0], 1, guard=False)
    curve = LearningCurve(spec)
    curve.add(1, Recorded(model, env, sampled=True), None, None)
    rare = hg.Policy.from_probabilities([[1, 1e-200, 0, 0]])
    monkeypatch.setattr(curve._last, "sampled", rare)
    result = curve.result("done", {}, steps_taken=1).result
    assert (result.gap, result.sampled_gap) == (curve.last_point.gap, None)
