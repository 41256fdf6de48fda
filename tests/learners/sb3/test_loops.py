"""`make_vec_env`, `ScoreCallback` and SB3's algorithms, on each kind of problem."""

import gymnasium as gym
import numpy as np
import pytest

sb3 = pytest.importorskip("stable_baselines3")

from stable_baselines3.common.callbacks import EveryNTimesteps  # noqa: E402
from stable_baselines3.common.vec_env import VecCheckNan  # noqa: E402

import hdmap_gym as hg  # noqa: E402
from hdmap_gym.kinds.hidden import kind as hidden  # noqa: E402
from hdmap_gym.scoring import kind  # noqa: E402

pytestmark = pytest.mark.train

SITE = {"beta": 0.3, "vehicles": [{"name": "a", "arrival": 0.8, "quality": 0.9, "cost": 2}]}
TINY = hg.City(sites=[SITE, SITE], cap=1, max_age=8)


@pytest.fixture(autouse=True)
def short_estimates(monkeypatch):
    for module in (kind, hidden):
        monkeypatch.setattr(module, "ROUGH_SLOTS", 40)
        monkeypatch.setattr(module, "FINAL_SLOTS", 400)
    monkeypatch.setattr("hdmap_gym.kinds.site.kind._LEAST_PATIENCE", 100)
    monkeypatch.setattr("hdmap_gym.learners.task.CHECKPOINTS", 2)


def test_inside_another_callback_it_still_meets_every_age():
    env = hg.sb3.make_vec_env("lh", n_envs=2)
    ages = []
    env.venv.env.watchers.append(lambda played: ages.extend(played.next_ages))
    callback = hg.sb3.ScoreCallback(every=1)
    model = sb3.DQN("MlpPolicy", env, learning_starts=400, buffer_size=400, seed=0)
    model.learn(400, callback=EveryNTimesteps(200, callback))
    assert callback.oldest_age == max(ages) > max(ages[198:200] + ages[-2:])
    assert callback.policy == hg.Policy.from_agent(model, env).until(max(ages), then=3)


@pytest.mark.parametrize(
    ("problem", "arguments", "against"),
    [
        (TINY, {}, "optimum"),
        (TINY, {"action": "flat"}, "optimum"),
        ("drift", {"observation": "hidden"}, "bound"),
    ],
)
@pytest.mark.usefixtures("short_estimates")
def test_cities_and_hidden_traffic_in_ones_own_loop(problem, arguments, against):
    env = VecCheckNan(hg.sb3.make_vec_env(problem, 40, max_episode_steps=3, **arguments), True)
    env.reset()
    for _ in range(3):
        observations, _, dones, infos = env.step(np.array([env.action_space.sample()] * 40))
    assert dones.all() and infos[0]["episode"]["l"] == 3 and "state" not in infos[0]
    assert all(
        map(env.observation_space.contains, (observations[0], infos[0]["terminal_observation"]))
    )

    callback = hg.sb3.ScoreCallback()
    model = sb3.PPO("MlpPolicy", env, n_steps=2, batch_size=80, n_epochs=1, seed=0)
    model.learn(80, callback=callback)
    assert callback.score.against == against and callback.score.gap > 0
    if problem is TINY:
        assert callback.score.exact and callback.policy == hg.Policy.from_agent(model, env)


def test_the_callback_scores_in_the_env_that_it_is_given():
    env = gym.make("HDMapRecruit-v0", problem="default")
    callback = hg.sb3.ScoreCallback(env=env)
    model = sb3.A2C("MlpPolicy", hg.sb3.make_vec_env("lh"), seed=0).learn(10, callback=callback)
    assert callback.score.optimal_cost == hg.solve("default").average_cost
    assert callback.policy == hg.Policy.from_agent(model, env)


def test_the_vec_env_renders_text():
    env = hg.sb3.make_vec_env("lh", n_envs=2, seed=0, render_mode="ansi")
    env.reset()
    env.step(np.array([0, 3]))
    assert all(text.strip() in env.render() for text in env.venv.env.render())


@pytest.mark.usefixtures("short_estimates")
def test_a_recurrent_model_trains_and_is_estimated(cli):
    pytest.importorskip("sb3_contrib")
    settings = "n_envs=4", "n_steps=8", "n_epochs=1", 'policy_kwargs={"lstm_hidden_size":4}'
    flags = "--problem=drift", "--observation=hidden", *(f"--set={one}" for one in settings)
    result = cli.json("train", "--algo=sb3_contrib:RecurrentPPO", "--steps=64", *flags)
    assert (result["status"], result["steps_taken"]) == ("done", 64)
    assert (result["exact"], result["against"]) == (False, "bound")


def test_dqn_takes_a_small_city_and_declines_a_large_one(cli):
    TINY.save("tiny.json")
    flags = "train", "--algo=dqn", "--steps=1000", "--set=learning_starts=0"
    result = cli.json(*flags, "--problem=tiny.json")
    assert (result["status"], result["env"]["action"]) == ("done", "flat")
    hg.City(sites=[SITE] * 30, cap=5, max_age=8).save("large.json")
    assert "MultiDiscrete" in cli(*flags, "--problem=large.json", code=2).err
