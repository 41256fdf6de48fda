"""Models and functions as policies: normalisers, spaces, hidden traffic and cities."""

import itertools
import random

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

import hdmap_gym as hg
from hdmap_gym import NotExactError
from hdmap_gym.kinds.city.scenarios import random_city

STEADY, TRAFFIC, CITY = (f"HDMapRecruit{kind}-v0" for kind in ("", "Traffic", "City"))
SMALL = random_city(0, sites=2, cap=1, max_age=6)
AGES = np.array(list(itertools.product(range(1, 7), repeat=2)))


def ppo(env):
    from stable_baselines3 import PPO

    return PPO("MlpPolicy", env, n_steps=32, batch_size=32, n_epochs=1, seed=0, device="cpu")


@pytest.mark.train
def test_a_model_knows_its_normaliser(tmp_path):
    from stable_baselines3.common.vec_env import VecNormalize

    trained_in, bare = VecNormalize(hg.sb3.make_vec_env("lh", 1)), gym.make(STEADY, problem="lh")
    model = ppo(trained_in).learn(32)
    truth = hg.Policy.from_agent(model, trained_in, deterministic=False)
    by_hand = gym.wrappers.TransformObservation(bare, trained_in.normalize_obs, None)
    for agent, env in ((model, bare), (model, by_hand), (model.policy, trained_in)):
        assert hg.Policy.from_agent(agent, env, deterministic=False).table(50) == approx(
            truth.table(50)
        )
    with pytest.raises(hg.InputError, match="get_env"):
        hg.Policy.from_agent(model, gym.wrappers.TransformObservation(bare, np.sqrt, None))

    model.save(tmp_path / "model.zip")
    loaded = model.load(tmp_path / "model.zip")
    assert (
        hg.Policy.from_agent(loaded, trained_in)
        == hg.Policy.from_agent(loaded, by_hand)
        == truth.most_likely()
    )
    with pytest.raises(hg.InputError, match=r"VecNormalize\.load"):
        hg.Policy.from_agent(loaded, bare)
    with pytest.raises(hg.InputError, match=r"VecNormalize\.load"):
        hg.Policy.from_agent(model.load(tmp_path / "model.zip", bare), bare)


@pytest.mark.train
@pytest.mark.parametrize("wrap", [lambda env: env, hg.wrappers.AgeFeatures])
def test_a_loaded_dqn_needs_a_normaliser_only_if_it_had_one(wrap, tmp_path, recwarn):
    from stable_baselines3 import DQN
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    env, path = wrap(gym.make(STEADY, max_age=50)), tmp_path / "model.zip"
    model = DQN("MlpPolicy", env, buffer_size=100, seed=0).learn(30)
    model.save(path)
    for loaded in (DQN.load(path), DQN.load(path, env)):
        assert hg.Policy.from_agent(loaded, env) == hg.Policy.from_agent(model, env)
    assert not recwarn

    DQN("MlpPolicy", VecNormalize(DummyVecEnv([lambda: env])), buffer_size=100, seed=0).learn(
        30
    ).save(path)
    with pytest.raises(hg.InputError, match=r"VecNormalize\.load"):
        hg.Policy.from_agent(DQN.load(path), env)


@pytest.mark.train
def test_a_network_with_code_of_the_users_is_asked_as_a_copy():
    from stable_baselines3 import PPO
    from stable_baselines3.common.torch_layers import FlattenExtractor

    class Scaled(FlattenExtractor):
        def forward(self, observations):
            return super().forward(observations).log()

    env = gym.make(STEADY, max_age=50)
    model = PPO("MlpPolicy", env, policy_kwargs={"features_extractor_class": Scaled}, seed=0)
    greedy = model.predict(np.arange(1, 51)[:, None], deterministic=True)[0]
    assert hg.Policy.from_agent(model, env) == hg.Policy.from_table(greedy)

    hooked, calls = ppo(env), []
    hooked.policy.action_net.register_forward_hook(lambda *_: calls.append(1))
    assert not hg.estimate(hooked, env, slots=40).exact and calls == []


@pytest.mark.train
def test_a_model_for_other_spaces_is_refused():
    model = ppo(gym.make(STEADY))
    assert hg.Policy.from_agent(model, gym.make(STEADY, max_age=50)).is_deterministic
    for env, kind in [
        (gym.make(STEADY, problem="four-types"), "action"),
        (gym.make(TRAFFIC), "observation"),
        (gym.wrappers.NormalizeObservation(gym.make(STEADY)), "observation"),
    ]:
        with pytest.raises(hg.InputError, match=f"its {kind} space"):
            hg.Policy.from_agent(model, env)


def test_a_function_that_rarely_explores_is_refused():
    with pytest.raises(NotExactError, match="changes as it acts"):
        hg.Policy.from_agent(lambda _: int(random.random() < 1e-9), gym.make(STEADY))


@pytest.mark.parametrize("wrap", [lambda env: env, gym.wrappers.FlattenObservation])
def test_hidden_traffic_is_exact_for_an_agent_that_comes_down_to_the_age(wrap):
    env = wrap(gym.make(TRAFFIC, observation="hidden", max_age=8))
    # It would answer a visit from H otherwise, but never recruits H.
    assert hg.Policy.from_agent(lambda seen: 3 if seen[4] else int(seen[0] > 3), env).switches == [
        (1, 0),
        (4, 1),
    ]
    with pytest.raises(NotExactError, match="at age 1"):
        hg.Policy.from_agent(lambda seen: int(seen[0] > 3 or seen[3]), env)


def test_a_function_in_a_small_city():
    env = gym.make(CITY, city=SMALL)
    assert (hg.Policy.from_agent(lambda ages: 3 * (ages > 2), env)(AGES) == 3 * (AGES > 2)).all()
    turned = gym.wrappers.TransformAction(env, lambda masks: masks[::-1], None)
    assert (
        hg.Policy.from_agent(lambda ages: 3 * (ages > 2), turned)(AGES) == 3 * (AGES > 2)[:, ::-1]
    ).all()
    flat = hg.wrappers.AgeFeatures(gym.make(CITY, city=SMALL, action="flat"), bins=4)
    older = hg.Policy.from_agent(lambda seen: 6 if seen[:4].sum() > seen[4:].sum() else 1, flat)
    assert older(AGES).tolist() == [[3, 0] if a > b else [0, 1] for a, b in AGES]


@pytest.mark.train
@pytest.mark.parametrize("action", ["sites", "flat"])
def test_a_model_in_a_small_city(action):
    env = gym.make(CITY, city=SMALL, action=action)
    model = ppo(env)
    greedy = env.unwrapped.dynamics.masks_of(model.predict(AGES, deterministic=True)[0])
    assert (hg.Policy.from_agent(model, env)(AGES) == greedy).all()
    assert (
        hg.Policy.from_agent(model, env, deterministic=False).most_likely()(AGES) == greedy
    ).all()


def test_a_large_city_gets_a_policy_that_asks_the_agent():
    env = gym.make(CITY, city=random_city(0, sites=9, cap=9))
    assert hg.Policy.from_agent(lambda ages: 1 * (ages > 8), env)(np.arange(1, 10)).tolist() == [
        0
    ] * 8 + [1]
