import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from oracle import money_and_fail
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.kinds.city.problem import City
from hdmap_gym.kinds.city.scenarios import random_city

CITY = "HDMapRecruitCity-v0"
LOSSES = {"square": lambda d: d * d, "linear": lambda d: d, "deadline:3": lambda d: d >= 3}
MIXED = City(
    sites=[hg.random_problem(n).model_copy(update={"loss": loss}) for n, loss in enumerate(LOSSES)],
    cap=2,
    max_age=5,
)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("action", ["sites", "flat"])
def test_gymnasiums_checker(action):
    check_env(gym.make(CITY, action=action, reward="sampled").unwrapped)


@pytest.mark.train
@pytest.mark.parametrize("action", ["sites", "flat"])
def test_sb3s_checker(action, recwarn):
    from stable_baselines3.common import env_checker

    recwarn.clear()
    env_checker.check_env(gym.make(CITY, action=action), skip_render_check=False)
    assert not recwarn.list


@pytest.mark.parametrize("reward", ["expected", "sampled"])
def test_each_site_has_its_own_beta_and_loss(reward):
    env = gym.make(CITY, city=MIXED, reward=reward)
    env.action_space.seed(0)
    ages = env.reset(seed=0, options={"age": [5, 1, 2]})[1]["age"]
    for _ in range(100):
        action = env.action_space.sample()
        seen, total, _, _, info = env.step(action)
        assert info["served"].sum() == min(2, np.count_nonzero(action))
        for n, (site, loss) in enumerate(zip(MIXED.sites, LOSSES.values(), strict=True)):
            money, fail = money_and_fail(site, int(action[n] * info["served"][n]))
            paid = sum(v.cost for i, v in enumerate(site.vehicles) if info["arrived"][n] >> i & 1)
            if reward == "sampled":
                money, fail = paid, not info["updated"][n]
            cost = (1 - site.beta) * money + site.beta * fail * loss(ages[n])
            assert (info["site_reward"][n], info["payment"][n]) == approx((-cost, paid))
        ages = np.where(info["updated"], 1, np.minimum(ages + 1, 5))
        assert seen.tolist() == info["age"].tolist() == ages.tolist()
        assert total == approx(info["site_reward"].sum())


@pytest.mark.parametrize(("sites", "cap"), [(4, 1), (4, 2), (12, 5)])
def test_the_sites_that_ask_are_served_with_equal_chances(sites, cap):
    envs = gym.make_vec(CITY, 4000, city=random_city(0, sites, cap))
    envs.reset(seed=0)
    asked = np.tile([0] + [3] * (sites - 1), (4000, 1))
    served = envs.step(asked)[4]["served"]
    assert (served.sum(axis=1) == cap).all()
    assert served.mean(axis=0) == approx([0] + [cap / (sites - 1)] * (sites - 1), abs=0.03)
    asked[:, 2:] = 0
    assert (envs.step(asked)[4]["served"] == (asked > 0)).all()


def test_one_seed_gives_one_traffic_whatever_the_actions_and_the_cap():
    free = gym.make(CITY, city=MIXED.model_copy(update={"cap": 3}))
    capped, flat = gym.make(CITY, city=MIXED), gym.make(CITY, city=MIXED, action="flat")
    listed = [row for row in itertools.product(range(4), repeat=3) if 0 in row]
    assert flat.action_space.n == len(listed)
    free.reset(seed=4), capped.reset(seed=4), flat.reset(seed=4)
    for number, row in enumerate(listed):
        full, some = free.step([3] * 3)[4], capped.step([number % 4] * 3)[4]
        assert (some["arrived"] == full["arrived"] & number % 4 * some["served"]).all()
        assert (flat.step(number)[4]["qualified"] == full["qualified"] & row).all()


def test_a_city_of_one_site_is_the_single_site():
    city = gym.make_vec(CITY, 5, city=City(sites=["lh"], cap=1), max_episode_steps=9)
    site = gym.make_vec("HDMapRecruit-v0", 5, problem="lh", max_episode_steps=9)
    city.reset(seed=1), site.reset(seed=1)
    for actions in np.random.default_rng(0).integers(4, size=(40, 5)):
        for ours, theirs in zip(city.step(actions[:, None])[:4], site.step(actions), strict=False):
            assert ours == approx(theirs)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_autoreset_is_that_of_gymnasiums_own_vector_env(mode):
    native = gym.make_vec(CITY, 2, max_episode_steps=3, autoreset_mode=mode)
    synced = gym.make_vec(CITY, 2, "sync", {"autoreset_mode": mode}, max_episode_steps=3)
    native.reset(seed=0), synced.reset(seed=0)
    for _ in range(8):
        (*ours, info), (*theirs, expected) = (
            envs.step(np.zeros((2, 3), int)) for envs in (native, synced)
        )
        assert np.concatenate(ours, axis=None) == approx(np.concatenate(theirs, axis=None))
        for key in (key for key in expected if key[0] not in "f_"):
            played = info["_" + key]  # Gymnasium's also has the zeros of a copy that was reset
            assert np.array_equal(info[key][played], expected[key][played])
            assert not expected[key][~played].any()


@pytest.mark.parametrize(
    ("kind", "action"),
    [("sites", bad) for bad in (1, [0, 0], [0, 0, 4], [0, -1, 0], [0.0] * 3, [0, [0], 0])]
    + [("flat", bad) for bad in (10, -1, 1.0, [0, 0, 0], 2**70)],
)
def test_an_action_outside_the_space_is_an_error(kind, action):
    env = gym.make(CITY, action=kind).unwrapped
    env.reset(seed=0)
    with pytest.raises(hg.InputError, match="action"):
        env.step(action)


@pytest.mark.parametrize("sites", [2, 21, 1200])
def test_rendering_shows_who_is_served(sites):
    city = random_city(0, sites, 1)
    text, picture = (gym.make(CITY, city=city, render_mode=mode) for mode in ("ansi", "rgb_array"))
    text.reset(seed=0), picture.reset(seed=0)
    before = picture.render()
    text.step([3] * sites), picture.step([3] * sites)
    rows = "".join(text.render().splitlines()[1:-1])
    assert (rows.count("$") + rows.count("*"), rows.count("x")) == (1, sites - 1)
    assert picture.render().shape == before.shape and (picture.render() != before).any()
