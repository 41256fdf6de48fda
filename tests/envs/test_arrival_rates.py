import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pytest import approx

import hdmap_gym as hg

HIDDEN = {"id": "HDMapRecruitTraffic-v0", "problem": "drift", "observation": "hidden"}


def rates_after(slots, memory):
    """In closed form, from each slot's action and the mask of the vehicles that came."""
    kept, rates = 1 - 1 / memory, []
    for bit in (1, 2):
        came = [bool(arrived & bit) for action, arrived in slots if action & bit][::-1]
        rates.append(
            0.5 * kept ** len(came) + sum(kept**k * c / memory for k, c in enumerate(came))
        )
    return rates


def test_the_rates_are_weighted_means_that_a_reset_forgets():
    env, slots = hg.wrappers.ArrivalRates(gym.make(**HIDDEN), memory=4), []
    env.reset(seed=0)
    for action in np.random.default_rng(0).integers(4, size=40).tolist():
        observation, *_, info = env.step(action)
        slots.append((action, info["arrived"]))
        assert observation == approx([info["age"], *rates_after(slots, 4)])
        assert observation in env.observation_space
    assert env.reset()[0].tolist() == [1, 0.5, 0.5]


@pytest.mark.filterwarnings("ignore:.*unwrapped")
def test_it_passes_the_checker_and_is_remade_from_its_spec():
    env = hg.wrappers.ArrivalRates(gym.make(**HIDDEN))
    check_env(env, skip_render_check=True)
    assert gym.make(env.spec).observation_space == env.observation_space


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_vector_form_starts_anew_with_each_episode(mode):
    envs = gym.make_vec(**HIDDEN, num_envs=2, max_episode_steps=5, autoreset_mode=mode)
    envs = hg.wrappers.VectorArrivalRates(envs)
    envs.reset(seed=0)
    for _ in range(2):
        slots = []
        for action in (3, 1, 0, 2, 3):
            observations, _, _, truncated, info = envs.step(np.array([0, action]))
            slots.append((action, info.get("final_info", info)["arrived"][1]))
            shown = info.get("final_obs", observations)
            assert shown[1][1:] == approx(rates_after(slots, 3))
        assert truncated.all()
        if mode == "NextStep":
            observations = envs.step(np.array([3, 3]))[0]
        assert observations.tolist() == [[1, 0.5, 0.5]] * 2


@pytest.mark.parametrize(
    ("arguments", "memory", "message"),
    [({"observation": "age"}, 3, "hidden"), ({}, 0.5, "memory"), ({}, "3", "memory")],
)
def test_what_it_cannot_take_is_refused(arguments, memory, message):
    with pytest.raises(hg.InputError, match=message):
        hg.wrappers.ArrivalRates(gym.make(**HIDDEN | arguments), memory)
