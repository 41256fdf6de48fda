"""The critics that `diffq` and `dqn` hand in."""

import numpy as np
import pytest
from runs import trained

import hdmap_gym as hg
from hdmap_gym.scoring.kind import EnvSettings


@pytest.mark.parametrize("observation", ["age", "discrete"])
def test_diffqs_error_falls_and_has_no_bias(observation):
    env = EnvSettings(observation=observation)
    first, *_, last = trained("diffq", hg.scenario("lh"), 20_000, env=env).curve
    assert last.critic_error < first.critic_error / 2
    assert last.critic_bias is None


@pytest.mark.train
def test_stock_dqn_starts_from_values_near_0_so_its_bias_is_the_true_cost():
    result = trained("stable_baselines3:DQN", hg.scenario("deadline"), 200, gamma=0.9)
    last = result.curve[-1]
    assert 0 < last.critic_bias == pytest.approx(result.average_cost / (1 - 0.9), rel=0.3)


@pytest.mark.train
def test_values_of_centred_rewards_go_back_to_the_envs_units():
    from hdmap_gym.learners.sb3.rewards import CentredRewards

    rewards = CentredRewards(hg.sb3.make_vec_env("lh", 1), unit=2)
    rewards.restore(rewards.statistics() | {"shift": 0.3, "_mean": -4, "_spent": 7, "_updates": 2})
    for_ever = np.array([-1.0, -9.0])
    learned = rewards.normalize_reward(for_ever) / (1 - 0.9)
    assert rewards.in_env_units(learned, 0.9) == pytest.approx(for_ever / (1 - 0.9), rel=1e-5)
