import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.kinds.city.problem import City
from hdmap_gym.wrappers import RecordRegret


def started(env):
    env.reset(seed=0)
    return env


def test_every_repeated_slot_is_charged():
    env = started(RecordRegret(wrappers.RepeatAction(gym.make("HDMapRecruit-v0"), 4)))
    assert env.step(0)[4]["regret"] == approx(hg.advantages("default")[:4, 0].sum())


def test_a_step_that_only_resets_is_not_charged():
    env = started(
        RecordRegret(wrappers.Autoreset(gym.make("HDMapRecruit-v0", max_episode_steps=1)))
    )
    first = hg.advantages("default")[0, 3]
    assert [env.step(3)[4]["regret"] for _ in range(3)] == approx([first, 0, first])


def test_the_action_that_reaches_the_env_is_charged():
    env = gym.make("HDMapRecruitTraffic-v0", observation="hidden")
    env = started(RecordRegret(wrappers.TransformAction(env, lambda action: 3 - action, None)))
    state = env.unwrapped.traffic_state
    assert env.step(1)[4]["regret"] == approx(hg.advantages("rush-hour")[0, state, 2])


@pytest.mark.parametrize("action", [[3, 0], [1, 2]])
def test_sites_under_a_cap_that_never_binds_are_charged_as_if_alone(action):
    city = City(sites=["lh", "default"], cap=2, max_age=40)
    env = started(RecordRegret(gym.make("HDMapRecruitCity-v0", city=city)))
    alone = [hg.advantages(site)[0, mask] for site, mask in zip(city.sites, action, strict=True)]
    assert env.step(np.array(action))[4]["regret"] == approx(sum(alone), rel=1e-6)
