import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

import hdmap_gym as hg

RULE = hg.Policy.from_table([0, 0, 1, 2])


def by_age(observation):
    return RULE(round(float(observation[0])))


def test_the_forms_of_one_rule_are_equal():
    assert hg.Policy.from_switches([(1, 0), (3, 1), (4, 2), (9, 2)]) == RULE
    assert hg.Policy.from_probabilities(np.eye(4)[[0, 0, 1, 2]]).most_likely() == RULE
    assert RULE.switches == [(1, 0), (3, 1), (4, 2)]
    assert RULE(10**9) == 2


@pytest.mark.parametrize(
    "build",
    [
        lambda: hg.Policy.from_table([]),
        lambda: hg.Policy.from_table([0, -1]),
        lambda: hg.Policy.from_table([0.5]),
        lambda: hg.Policy.from_switches([(2, 0)]),
        lambda: hg.Policy.from_switches([(1, 0), (5, 1), (3, 2)]),
        lambda: hg.Policy.from_probabilities([[0.5, 0.6]]),
        lambda: hg.Policy.from_probabilities([[np.nan, 1]]),
        lambda: hg.evaluate("default", hg.Policy.from_table([4])),
        lambda: RULE(0),
    ],
)
def test_bad_policies_are_refused(build):
    with pytest.raises(ValueError, match=r"^(table|switches|probabilities|policy|age): "):
        build()


@pytest.mark.parametrize("name", ["lh", "rush-hour"])
@pytest.mark.parametrize("kind", ["myopic", "random"])
def test_a_saved_policy_keeps_to_its_own_types(tmp_path, name, kind):
    policy = hg.baseline(kind, name)
    policy.save(tmp_path / "rule.json")
    assert hg.Policy.load(tmp_path / "rule.json") == policy
    with pytest.raises(ValueError, match="vehicle types"):
        hg.evaluate("four-types", tmp_path / "rule.json")


def test_a_function_is_seen_through_observation_wrappers():
    env = gym.make("HDMapRecruit-v0")
    assert hg.Policy.from_agent(by_age, env) == RULE
    doubled = wrappers.TransformObservation(env, lambda age: 2 * age, None)
    assert hg.Policy.from_agent(by_age, doubled).switches == [(1, 0), (2, 2)]
    discrete = gym.make_vec("HDMapRecruit-v0", 3, observation="discrete")
    assert hg.Policy.from_agent(lambda index: RULE(index + 1), discrete) == RULE


def test_a_function_of_the_traffic_state():
    env = gym.make("HDMapRecruitTraffic-v0")
    policy = hg.Policy.from_agent(lambda seen: 3 * int(seen[0] > 2 + seen[1:].argmax()), env)
    assert policy.switches["rush"] == [(1, 0), (5, 3)]


def test_a_normaliser_is_used_but_not_updated():
    env = wrappers.NormalizeObservation(gym.make("HDMapRecruit-v0"))
    env.reset(seed=0)
    for _ in range(9):  # ages 1 to 10, whose mean is 5.5
        env.step(0)
    count = env.obs_rms.count
    assert hg.Policy.from_agent(lambda seen: int(seen[0] > 0), env).switches == [(1, 0), (6, 1)]
    assert env.obs_rms.count == count


@pytest.mark.parametrize(
    ("wrapper", "arguments"),
    [(wrappers.FrameStackObservation, [2]), (wrappers.TimeAwareObservation, [])],
)
def test_wrappers_with_memory_are_refused_by_name(wrapper, arguments):
    with pytest.raises(ValueError, match=wrapper.__name__):
        hg.Policy.from_agent(lambda _: 0, wrapper(gym.make("HDMapRecruit-v0"), *arguments))


def test_a_function_that_samples_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="two answers"):
        hg.Policy.from_agent(lambda _: rng.integers(4), gym.make("HDMapRecruit-v0"))


def test_age_features_rise_with_age():
    env = hg.wrappers.AgeFeatures(gym.make("HDMapRecruit-v0"))
    seen = np.array([env.reset(seed=0)[0], *(env.step(0)[0] for _ in range(50))])
    assert (np.diff(seen.sum(axis=1)) > 0).all() and seen[-1] in env.observation_space
    older = hg.Policy.from_agent(lambda features: int(features.sum() > seen[6].sum()), env)
    assert older.switches == [(1, 0), (8, 1)]
