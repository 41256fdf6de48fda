import math

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from oracle import money_and_fail
from pytest import approx

import hdmap_gym as hg

STEADY, TRAFFIC = "HDMapRecruit-v0", "HDMapRecruitTraffic-v0"
LOSSES = {
    "square": lambda age: age**2,
    "linear": lambda age: age,
    "power:4": lambda age: age**4,
    "deadline:8": lambda age: age >= 8,
    "change:0.1": lambda age: 1 - math.exp(-0.1 * age),
    "exponential:1e-07": lambda age: math.expm1(1e-7 * age),
    (0, 2, 7): lambda age: (0, 2, 7)[min(age, 3) - 1],
}


@pytest.mark.parametrize("reward", ["expected", "sampled"])
@pytest.mark.parametrize("loss", LOSSES, ids=str)
def test_rewards_under_each_loss(loss, reward):
    problem = hg.scenario("lh").model_copy(update={"loss": loss})
    single = gym.make(STEADY, problem=problem, reward=reward)
    vector = gym.make_vec(STEADY, 4, problem=problem, reward=reward)
    for age in (1, 2, 7, 8, 9000, 3_000_000):
        vector.reset(seed=age, options={"age": age})
        _, rewards, _, _, info = vector.step(np.arange(4))
        slots = list(zip(range(4), rewards, info["payment"], info["updated"], strict=True))
        for action in range(4):
            single.reset(seed=age, options={"age": age})
            _, gain, _, _, one = single.step(action)
            slots.append((action, gain, one["payment"], one["updated"]))
        for action, gain, paid, updated in slots:
            sampled = reward == "sampled"
            money, fail = (paid, not updated) if sampled else money_and_fail(problem, action)
            assert -gain == approx(0.9 * money + 0.1 * fail * LOSSES[loss](age))


@pytest.mark.filterwarnings("error")
def test_a_loss_that_overflows_leaves_rewards_finite():
    sure = hg.VehicleType(name="sure", arrival=1, quality=1, cost=2)
    problem = hg.Problem(beta=0.5, vehicles=[sure], loss="exponential:3")
    single, vector = gym.make(STEADY, problem=problem), gym.make_vec(STEADY, 2, problem=problem)
    single.reset(seed=0, options={"age": 900}), vector.reset(seed=0, options={"age": 900})
    assert [single.step(0)[1], single.step(1)[1]] == vector.step([0, 1])[1].tolist() == [-5e299, -1]


@pytest.mark.filterwarnings("error")
def test_gymnasiums_checker_on_hidden_traffic():
    check_env(gym.make(TRAFFIC, observation="hidden").unwrapped)


@pytest.mark.parametrize("copies", [None, 3])
def test_hidden_traffic_is_the_same_traffic_unseen(copies):
    make = (lambda *given, **more: gym.make_vec(*given, copies, **more)) if copies else gym.make
    hidden, plain = make(TRAFFIC, observation="hidden"), make(TRAFFIC)
    plain.reset(seed=2)
    for _ in range(2):
        (seen, info), _ = hidden.reset(seed=2), plain.reset(seed=2)
        assert (seen == [1, 0, 0, 0, 0]).all() and "state" not in info
        for step in range(50):
            action = (step + np.arange(copies)) % 4 if copies else step % 4
            seen, reward, _, _, info = hidden.step(action)
            _, expected, _, _, shown = plain.step(action)
            came = shown["arrived"]
            flags = [shown["age"], action & 1, action >> 1, came & 1, came >> 1]
            assert np.array_equal(seen.T, flags) and np.array_equal(reward, expected)
            assert info.keys() == shown.keys() - {"state", "_state"}


def test_age_features_keep_what_hidden_traffic_shows():
    env = hg.wrappers.AgeFeatures(gym.make(TRAFFIC, observation="hidden"), bins=4)
    env.reset(seed=0)
    seen, *_, info = env.step(2)
    assert seen in env.observation_space and seen[4:].tolist() == [0, 1, 0, info["arrived"] >> 1]


def test_steady_traffic_cannot_be_hidden():
    with pytest.raises(hg.InputError, match=TRAFFIC):
        gym.make(STEADY, observation="hidden")
