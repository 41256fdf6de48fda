import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

import hdmap_gym as hg

STEADY = "HDMapRecruit-v0"


@pytest.mark.parametrize("reward", ["expected", "sampled"])
@pytest.mark.parametrize(
    ("env_id", "name"), [(STEADY, "hl"), ("HDMapRecruitTraffic-v0", "rush-hour")]
)
def test_an_episodes_mean_cost_is_the_exact_one(env_id, name, reward):
    envs = gym.make_vec(env_id, 1000, problem=name, reward=reward)
    assert not isinstance(envs.unwrapped, gym.vector.SyncVectorEnv)
    table = hg.solve(name).policy.table(1000).reshape(1000, -1)
    (_, info), costs = envs.reset(seed=0), np.zeros(1000)
    for _ in range(1000):
        seen, rewards, _, truncated, info = envs.step(table[info["age"] - 1, info.get("state", 0)])
        costs -= rewards / 1000
    assert truncated.all() and seen in envs.observation_space
    exact = hg.evaluate(name, "optimal").episode_cost
    assert costs.mean() == approx(exact, abs=4 * costs.std() / 1000**0.5)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_autoreset_is_that_of_gymnasiums_own_vector_env(mode):
    native = gym.make_vec(STEADY, 2, max_episode_steps=3, autoreset_mode=mode)
    synced = gym.make_vec(STEADY, 2, "sync", {"autoreset_mode": mode}, max_episode_steps=3)
    native.reset(seed=0), synced.reset(seed=0)
    for _ in range(9):  # nobody is recruited, so nothing is random
        (*ours, info), (*theirs, expected) = (
            envs.step(np.zeros(2, int)) for envs in (native, synced)
        )
        assert np.concatenate(ours, axis=None) == approx(np.concatenate(theirs, axis=None))
        assert info["age"].tolist() == expected["age"].tolist()
        assert ("final_obs" in info) == ("final_obs" in expected)
        if "final_obs" in info:
            assert np.array_equal(np.stack(info["final_obs"]), np.stack(expected["final_obs"]))
            assert np.array_equal(info["final_info"]["age"], expected["final_info"]["age"])


def test_without_autoreset_an_ended_env_must_be_reset():
    envs = gym.make_vec(STEADY, 2, max_episode_steps=1, autoreset_mode="Disabled")
    envs.reset(seed=0)
    envs.step([0, 0])
    assert envs.reset(options={"reset_mask": np.array([True, False])})[0].tolist() == [[1], [2]]
    with pytest.raises(gym.error.ResetNeeded):
        envs.step([0, 0])


def test_neighbouring_seeds_share_no_stream():
    def streams(seed):
        envs = gym.make_vec(STEADY, 8)
        envs.reset(seed=seed)
        arrivals = np.array([envs.step([3] * 8)[4]["arrived"] for _ in range(100)])
        return {column.tobytes() for column in arrivals.T}

    assert streams(0) == streams(0)
    assert len(streams(0) | streams(1)) == 16


@pytest.mark.parametrize("actions", [[0, 4], [-1, 0], [0.0, 1.0], [0]])
def test_bad_actions(actions):
    envs = gym.make_vec(STEADY, 2)
    envs.reset(seed=0)
    with pytest.raises(ValueError, match="action"):
        envs.step(actions)


@pytest.mark.train
def test_sb3_is_told_to_bootstrap_at_a_truncation():
    envs = hg.sb3.make_vec_env("default", n_envs=2, seed=0, max_episode_steps=3)
    envs.reset()
    for _ in range(3):
        seen, _, dones, infos = envs.step(np.zeros(2, int))
    assert dones.all() and seen.tolist() == [[1], [1]]
    assert infos[0]["terminal_observation"].tolist() == [4]
    assert infos[0]["TimeLimit.truncated"] and infos[0]["age"] == 4
    assert infos[0]["episode"]["r"] == approx(-1.4)


def test_a_list_of_seeds_may_hold_none():
    def draw(*seeds):
        envs = gym.make_vec(STEADY, 2)
        for seed in seeds:
            envs.reset(seed=seed)
        return envs.np_random.random()

    assert draw([1, None]) == draw([1, None]) != draw([None, 1])
    assert draw(5, [None, None]) == draw(5)


def test_many_copies_move_by_the_traffics_chain():
    envs = gym.make_vec("HDMapRecruitTraffic-v0", 50_000)
    before, after = envs.reset(seed=0)[1]["state"], envs.step(np.zeros(50_000, int))[4]["state"]
    moves = np.bincount(3 * before + after).reshape(3, 3)
    shares = moves / moves.sum(axis=1, keepdims=True)
    assert shares == approx(hg.scenario("rush-hour").transition, abs=0.015)
