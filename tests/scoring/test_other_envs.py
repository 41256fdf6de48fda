"""Agents scored in an env that differs from the one of their training, where that is sound."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete

import hdmap_gym as hg


class Model:
    """In SB3's style. It recruits everybody where it sees 3 or more."""

    action_space = Discrete(4)

    def __init__(self, observation_space, last=None):
        self.observation_space, self._last_obs = observation_space, last

    def predict(self, observations, deterministic):
        return 3 * (np.ravel(observations) >= 3), None


def site(**arguments):
    return gym.make("HDMapRecruit-v0", max_age=8, **arguments)


def test_a_discrete_model_takes_a_smaller_max_age_but_not_a_larger():
    env = site(observation="discrete")
    assert hg.Policy.from_agent(Model(Discrete(50)), env).switches == [(1, 0), (4, 3)]
    with pytest.raises(hg.InputError, match="observation space"):
        hg.Policy.from_agent(Model(Discrete(5)), env)


def test_other_lower_bounds_are_refused_only_where_a_wrapper_seems_forgotten():
    loose = Box(0, np.inf, (1,))
    shifted = gym.wrappers.TransformObservation(site(), lambda age: age - 1, Box(0, 7, (1,)))
    for model, env, first in [
        (Model(site().observation_space), shifted, 4),
        (Model(loose, last=np.array([[5.0]])), site(), 3),
    ]:
        with pytest.warns(UserWarning, match="observation space"):
            assert hg.Policy.from_agent(model, env).switches == [(1, 0), (first, 3)]
    with pytest.raises(hg.InputError, match="observation space"):
        hg.Policy.from_agent(Model(loose, last=np.array([[0.05]])), site())


def test_copies_with_their_own_normalisers_have_a_policy_if_the_agent_acts_alike():
    envs = gym.vector.SyncVectorEnv([lambda: gym.wrappers.NormalizeObservation(site())] * 2)

    def from_means(*means):
        for env, mean in zip(envs.envs, means, strict=True):
            env.obs_rms.mean[:] = mean
        return hg.Policy.from_agent(lambda seen: 3 * (seen[0] > 0), envs)

    assert from_means(3.2, 3.7).switches == [(1, 0), (4, 3)]
    with pytest.raises(hg.NotExactError, match="pass one copy"):
        from_means(3.2, 4.7)


@pytest.mark.train
def test_a_normaliser_without_statistics_is_refused():
    vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
    model = Model(site().observation_space)
    trained_in = vec_env.VecNormalize(vec_env.DummyVecEnv([site]))
    model.get_vec_normalize_env = lambda: trained_in
    model.num_timesteps = 1
    trained_in.reset()
    hg.Policy.from_agent(model, trained_in)
    with pytest.raises(hg.InputError, match="no statistics"):
        hg.Policy.from_agent(model, vec_env.VecNormalize(vec_env.DummyVecEnv([site])))


def test_a_subclass_that_makes_its_own_observations_is_run():
    class Clipped(type(site().unwrapped)):
        def _observation(self):
            return super()._observation().clip(1, 4)

    assert hg.estimate(lambda seen: 3 * (seen[0] > 5), Clipped(max_age=8), 100).gap == np.inf
