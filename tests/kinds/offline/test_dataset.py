"""A dataset's checks, its file, and both ways through the real Minari."""

import json
import pickle
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import hdmap_gym as hg

STORED = Path(__file__).parents[2] / "fixtures/format-3"
ARRAYS = ("observations", "actions", "rewards", "probabilities", "truncations", "next_observations")
LOGS = {
    "steady": ("lh", {}),
    "resets": ("rush-hour", {"max_episode_steps": 7, "observation": "discrete"}),
    "confounded": ("drift", {"observation": "hidden"}),
    "city": ("pair", {"action": "sites", "max_episode_steps": 15}),
}


def logged(name):
    return hg.collect(LOGS[name][0], "optimal", 30, epsilon=0.5, **LOGS[name][1])


def is_same(ours, theirs):
    pairs = [(getattr(ours, name), getattr(theirs, name)) for name in ARRAYS]
    return ours.env == theirs.env and all(np.array_equal(*pair) for pair in pairs)


def refusal(work):
    with pytest.raises(hg.InputError) as caught:
        work()
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("name", LOGS)
def test_a_file_gives_the_log_back(name, tmp_path):
    data, path = logged(name), tmp_path / "log.npz"
    data.save(path)
    assert is_same(hg.Dataset.load(path), data)
    with pytest.raises(FileExistsError):
        data.save(path)
    data.without_problem().save(path, overwrite=True)
    assert hg.Dataset.load(path).problem is None and data.problem is not None
    assert b"arrival" not in pickle.dumps(data.without_problem())


def test_what_the_release_stored_opens():
    data = hg.Dataset.load(STORED / "log.npz")
    assert data.problem == hg.scenario("rush-hour") and data.truncations.sum() == 2
    assert (data.actions.sum(), round(data.rewards.sum(), 6)) == (33, -24.775)
    recipe = json.loads((STORED / "log.json").read_text())
    assert np.array_equal(*(hg.collect(one, steps=50).rewards for one in (recipe, "ope-wide")))


def test_bad_arrays_get_one_line():
    data = hg.collect("lh", "random", 30)
    for message, changes in {
        "observations: must have shape (31, 1), not (30, 1)": {
            "observations": data.observations[1:]
        },
        "actions: must have shape (30,), not (30, 1)": {"actions": data.actions[:, None]},
        "actions[0]: must be whole, and within this env's Discrete(4), not 9": {
            "actions": [9] * 30
        },
        "actions[0]: must be whole": {"actions": [0.5] * 30},
        "probabilities[29]: must be above 0": {"probabilities": [1] * 29 + [0]},
        "probabilities[0]: must be above 0": {"probabilities": [np.nan] * 30},
        "rewards[0]: must be a finite number": {"rewards": [np.inf] * 30},
        "rewards[0]: must be 0 or less, since it is minus a cost": {"rewards": [1] * 30},
        "rewards: must be an array of numbers": {"rewards": ["a"] * 30},
        "rewards: must be one for each step": {"rewards": []},
        "observations[0]: must be whole": {"observations": data.observations - 1},
        "the steps must be in order": {"observations": data.observations[::-1]},
        "final_observations: must have shape (30, 1)": {"truncations": [True] * 30},
        "must be one of hdmap-gym's envs": {"env": gym.make("CartPole-v1")},
    }.items():
        assert message in refusal(lambda changes=changes: replace(data, **changes))
    assert hg.Dataset([[1], [2], [1]], [0, 3], [-0.1, -9], env="lh").probabilities is None
    stateless = [[1, 1, 0, 0], [2, 0, 0, 0]], [0], [-1]
    assert "exactly one traffic state" in refusal(lambda: hg.Dataset(*stateless, env="rush-hour"))


def test_a_bad_file_gets_one_line_and_runs_nothing(tmp_path):
    path, ran = tmp_path / "log.npz", tmp_path / "ran"
    logged("steady").save(path)
    whole, arrays = path.read_bytes(), dict(np.load(path))

    class Runs:
        def __reduce__(self):
            return ran.touch, ()

    def about(old, new):
        return {"hdmap_gym": str(arrays["hdmap_gym"]).replace(old, new)}

    zeroed = whole[:90] + bytes(20) + whole[110:]
    misnamed = b"probabiXities".join(whole.rsplit(b"probabilities", 1))  # not a log without them
    for content in (b"", whole[:-40], zeroed, misnamed, pickle.dumps(Runs())):
        path.write_bytes(content)
        assert refusal(lambda: hg.Dataset.load(path)).startswith(f"{path}: it is damaged")
    for message, changes in {
        "damaged, or no .npz file of plain arrays": {"rewards": np.array([Runs()])},
        "reads version 1, not 2": about('"format_version": 1', '"format_version": 2'),
        "sites: must be greater than or equal to 1": about('"sites": 1', '"sites": 0'),
        "env: unknown value 'os:Env-v0'": about("HDMapRecruit-v0", "os:Env-v0"),
        "it is damaged": {"hdmap_gym": "[1]"},
        "probabilities[0]": {"probabilities": np.zeros(30)},
    }.items():
        np.savez(path, **arrays | changes)
        assert message in refusal(lambda: hg.Dataset.load(path))
    np.savez(path, rewards=[1])
    assert "`Dataset.save` did not write it" in refusal(lambda: hg.Dataset.load(path))
    assert not ran.exists()


@pytest.fixture
def minari(tmp_path, monkeypatch):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    return minari


@pytest.mark.offline
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", LOGS)
def test_minari_reads_what_we_write(minari, name):
    data = logged(name)
    data.to_minari("mine/log-v0", author="A. Researcher")
    theirs = minari.load_dataset("mine/log-v0")
    episodes = list(theirs.iterate_episodes())
    assert (theirs.total_steps, len(episodes)) == (30, 1 + data.truncations.sum())
    following = np.concatenate([episode.observations[1:] for episode in episodes])
    assert np.array_equal(following, data.next_observations)
    if data.probabilities is not None:
        chances = np.concatenate([episode.infos["probabilities"][1:] for episode in episodes])
        assert np.array_equal(chances, data.probabilities)
    env = theirs.recover_environment()
    assert (env.observation_space, env.action_space) == (data.observation_space, data.action_space)
    assert is_same(hg.Dataset.from_minari("mine/log-v0"), data)
    assert "already exists" in refusal(lambda: data.to_minari("mine/log-v0"))
    withheld = data.without_problem()
    assert is_same(hg.Dataset.from_minari(withheld.to_minari("mine/withheld-v0")), withheld)


def recorded(minari, env, name):
    """25 steps at random, as Minari's collector stores them, and what each step gave."""
    env, steps = minari.DataCollector(env, record_infos=True), []
    env.reset(seed=0)
    for _ in range(25):
        action = env.action_space.sample()
        observation, reward, _, truncated, _ = env.step(action)
        steps.append((action, reward, observation))
        if truncated:
            env.reset()
    env.create_dataset(name)
    return map(np.array, zip(*steps, strict=True))


@pytest.mark.offline
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_we_read_what_minaris_collector_records(minari):
    for number, (env_id, more) in enumerate(
        [
            ("HDMapRecruit-v0", {"problem": hg.scenario("lh"), "observation": "discrete"}),
            ("HDMapRecruitTraffic-v0", {"observation": "hidden"}),
            ("HDMapRecruitCity-v0", {}),
        ]
    ):
        env = gym.make(env_id, max_episode_steps=10, **more)
        actions, rewards, following = recorded(minari, env, f"theirs-v{number}")
        data = hg.Dataset.from_minari(f"theirs-v{number}")
        assert np.array_equal(data.actions, actions) and np.array_equal(data.rewards, rewards)
        assert np.array_equal(data.next_observations, following) and data.probabilities is None
        assert np.flatnonzero(data.truncations).tolist() == [9, 19]
        assert data.problem == env.unwrapped.dynamics.problem

    recorded(minari, gym.make("CartPole-v1", max_episode_steps=5), "other-v0")
    recorded(minari, hg.wrappers.AgeFeatures(gym.make("HDMapRecruit-v0")), "wrapped-v0")
    for name, message in {
        "other-v0": "unknown value 'CartPole-v1'",
        "wrapped-v0": "a wrapper has changed",
        "missing-v0": "no local dataset",
        "../up": "an id is like",
    }.items():
        assert message in refusal(lambda name=name: hg.Dataset.from_minari(name))
