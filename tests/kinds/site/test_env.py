import copy
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from oracle import money_and_fail
from pytest import approx

import hdmap_gym as hg

IDS = ["HDMapRecruit-v0", "HDMapRecruitTraffic-v0"]


def make(name, **arguments):
    return gym.make(IDS[name == "rush-hour"], problem=name, **arguments)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("observation", ["age", "discrete"])
@pytest.mark.parametrize("reward", ["expected", "sampled"])
def test_gymnasiums_checker(env_id, observation, reward):
    check_env(gym.make(env_id, observation=observation, reward=reward).unwrapped)


@pytest.mark.train
@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("observation", ["age", "discrete"])
def test_sb3s_checker(env_id, observation, recwarn):
    from stable_baselines3.common import env_checker

    recwarn.clear()
    env_checker.check_env(gym.make(env_id, observation=observation), skip_render_check=False)
    assert not recwarn.list


@pytest.mark.parametrize("reward", ["expected", "sampled"])
@pytest.mark.parametrize("kind", ["optimal", "zero-wait", "random"])
@pytest.mark.parametrize("name", ["lh", "four-types", "rush-hour"])
def test_mean_cost_and_regret_are_the_exact_scores(name, kind, reward):
    policy = hg.solve(name).policy if kind == "optimal" else hg.baseline(kind, name)
    env = hg.wrappers.RecordRegret(make(name, reward=reward, max_episode_steps=-1))
    steps, (_, info) = 30_000, env.reset(seed=1)
    table = policy.most_likely().table(500).reshape(500, -1).tolist()
    draws = np.random.default_rng(0).integers(env.action_space.n, size=steps).tolist()
    seen = []
    for draw in draws:
        row = table[info["age"] - 1]
        action = draw if kind == "random" else row[info.get("state", 0) % len(row)]
        _, gain, _, _, info = env.step(action)
        seen.append((-gain, info["regret"], info["payment"], info["age"]))
    score = hg.evaluate(name, policy)
    exact = score.average_cost, score.gap * score.optimal_cost, score.mean_payment, score.mean_age
    batches = np.reshape(seen, (30, -1, 4)).mean(axis=1)
    error = 4 * batches.std(axis=0, ddof=1) / 30**0.5 + 1e-9
    assert (abs(batches.mean(axis=0) - exact) <= error).all()


@pytest.mark.parametrize("action", range(4))
def test_updates_come_with_frequency_q(action):
    env, steps = make("default", max_episode_steps=-1), 20_000
    env.reset(seed=action)
    fail = money_and_fail(hg.scenario("default"), action)[1]
    updates = np.mean([env.step(action)[4]["updated"] for _ in range(steps)])
    assert updates == approx(1 - fail, abs=4 * (fail * (1 - fail) / steps) ** 0.5)


@pytest.mark.parametrize("name", ["default", "rush-hour"])
def test_one_seed_gives_one_traffic_whatever_the_actions(name):
    everybody, some = make(name), make(name)
    everybody.reset(seed=5), some.reset(seed=5)
    for step in range(600):
        full, part = everybody.step(3)[4], some.step(step % 4)[4]
        assert part["arrived"] == full["arrived"] & step % 4
        assert part["qualified"] == full["qualified"] & step % 4
        assert part.get("state") == full.get("state")


def test_the_observation_saturates_but_the_cost_does_not():
    env = make("default", max_age=5)
    env.reset(seed=0, options={"age": 9})
    observation, reward, _, _, info = env.step(0)
    assert (observation.tolist(), info["age"], reward) == ([5], 10, approx(-8.1))


def test_an_episode_is_truncated_after_1000_steps():
    env = make("default")
    env.reset(seed=0)
    ends = [env.step(3)[2:4] for _ in range(1000)]
    assert ends == [(False, False)] * 999 + [(False, True)]


@pytest.mark.parametrize("action", [4, -1, 1.5, "1", None, [1, 2]])
def test_an_action_outside_the_space_is_an_error(action):
    env = make("default").unwrapped
    env.reset(seed=0)
    with pytest.raises(ValueError, match="action"):
        env.step(action)


def test_one_to_twelve_types():
    for types in (1, 12):
        env = gym.make(IDS[0], problem=hg.random_problem(0, types), render_mode="rgb_array")
        env.reset(seed=0)
        assert env.step(2**types - 1)[1] < 0 and env.render().shape[2] == 3
    with pytest.raises(ValueError, match="12"):
        gym.make(IDS[0], problem=hg.random_problem(0, 13))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("env_id", IDS)
def test_a_copy_goes_on_alike(env_id, clone):
    env = gym.make(env_id, reward="sampled", render_mode="ansi")
    env.reset(seed=0)
    env.step(1)
    twin = clone(env)
    assert all(data_equivalence(env.step(1), twin.step(1)) for _ in range(600))
    assert env.render() == twin.render()


def test_workers_under_spawn():
    spawned = gym.make_vec(f"hdmap_gym:{IDS[0]}", 2, "async", {"context": "spawn"})
    local = gym.make_vec(IDS[0], 2, "sync")
    spawned.reset(seed=0), local.reset(seed=0)
    for _ in range(20):
        assert data_equivalence(spawned.step([1, 3])[:4], local.step([1, 3])[:4])
    spawned.close()


def test_the_env_loads_no_heavy_library():
    code = (
        "import sys, gymnasium as gym, hdmap_gym\n"
        f"for name in {IDS}: env = gym.make(name); env.reset(); env.step(0)\n"
        "gym.make_vec(name, 2)\n"
        "assert not {'torch', 'numba', 'matplotlib', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
