import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import stats

import hdmap_gym as hg

ID = "HDMapRecruitFamily-v0"


def figures_of(member):
    fleet = [[one.arrival, one.quality, one.cost] for one in member.vehicles]
    return np.float32([member.beta, *np.ravel(fleet)]).tolist()


@pytest.mark.parametrize("observation", ["context", "hidden"])
def test_gymnasiums_checker_passes(observation):
    check_env(gym.make(ID, observation=observation).unwrapped)
    envs = gym.make_vec(ID, 2, observation=observation, render_mode="ansi")
    envs.reset(seed=0)
    assert envs.step([7, 7])[0] in envs.observation_space and "V3" in envs.render()[1]


@pytest.mark.parametrize("reward", ["expected", "sampled"])
@pytest.mark.parametrize("loss", ["square", "deadline:3"])
def test_a_member_steps_as_its_own_env_does_on_the_same_draws(reward, loss):
    family, actions = hg.Family(loss=loss), np.random.default_rng(0).integers(8, size=(300, 5))
    for make, sent in [
        (gym.make, actions[:, 0]),
        (lambda *a, **k: gym.make_vec(*a, 5, **k), actions),
    ]:
        ours = make(ID, family=family, reward=reward)
        theirs = make("HDMapRecruit-v0", problem=family.problem(3), reward=reward)
        ours.reset(options={"member": 3}), theirs.reset()
        ours.unwrapped.np_random, theirs.unwrapped.np_random = map(np.random.default_rng, (1, 1))
        for action in sent:
            (seen, got, *_, info), (age, wanted, *_, own) = ours.step(action), theirs.step(action)
            assert np.array_equal(seen[..., :1], age) and np.allclose(got, wanted, 1e-12, 0)
            assert all(np.allclose(info[key], own[key], 1e-12, 0) for key in own)


def test_each_copy_has_the_traffic_of_the_member_that_it_shows():
    family, envs = hg.Family(), gym.make_vec(ID, 40)
    seen, info = envs.reset(seed=0)
    members = [family.problem(number) for number in info["member"]]
    assert len(set(members)) == 40 and seen[:, 1:].tolist() == list(map(figures_of, members))
    good = np.array([envs.step(np.full(40, 7))[4]["qualified"] for _ in range(500)])
    counts = (good[..., None] >> np.arange(3) & 1).sum(axis=0)
    chances = np.array([one.arrivals[0] * one.qualities for one in members])
    misfit = ((counts - 500 * chances) ** 2 / (500 * chances * (1 - chances))).sum()
    assert 1e-3 < stats.chi2(120).cdf(misfit) < 1 - 1e-3


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_each_episode_draws_a_training_member(mode):
    envs = gym.make_vec(ID, 50, members=4, max_episode_steps=3, autoreset_mode=mode)
    numbers = [envs.reset(seed=0)[1]["member"]]
    numbers += [envs.step(np.zeros(50, int))[4]["member"] for _ in range(4)]
    assert set(np.ravel(numbers)) == {0, 1, 2, 3}
    assert (numbers[0] == numbers[2]).all() and (numbers[0] != numbers[4]).any()
    kept = envs.reset(options={"reset_mask": np.arange(50) < 25, "member": 2})[1]["member"]
    assert kept.tolist() == [2] * 25 + numbers[4][25:].tolist()
    for number in (-1, 4):
        with pytest.raises(hg.InputError, match=r"options\['member'\]: must be a whole number"):
            envs.reset(options={"member": number})


def test_the_hidden_observation_is_the_last_slot():
    single, envs = gym.make(ID, observation="hidden"), gym.make_vec(ID, 1, observation="hidden")
    member = hg.Family().problem(7)
    for env, send in ((single, int), (envs, lambda action: [action])):
        seen, info = env.reset(seed=0, options={"member": 7})
        assert seen.ravel().tolist() == [1, np.float32(member.beta), *[0] * 10]
        for action in list(range(8)) * 5:
            seen, *_, info = env.step(send(action))
            age, came, good = (np.ravel(info[key])[0] for key in ("age", "arrived", "qualified"))
            flags = [mask >> bit & 1 for bit in range(3) for mask in (action, came, good)]
            paid = member.costs @ flags[1::3]
            assert seen.ravel() == pytest.approx([age, member.beta, paid, *flags])
            assert "member" not in info


def test_regret_is_the_members_own_advantage():
    env = hg.wrappers.RecordRegret(gym.make(ID))
    for seed in range(2):
        info = env.reset(seed=seed, options={"age": 300})[1]
        exact = hg.advantages(hg.Family().problem(info["member"]))
        for action in [0, *range(8)] * 3:
            age, info = info["age"], env.step(action)[4]
            assert info["regret"] == pytest.approx(exact[age - 1, action], rel=1e-9, abs=1e-9)
