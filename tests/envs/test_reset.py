import gymnasium as gym
import numpy as np
import pytest

import hdmap_gym as hg

IDS = ["HDMapRecruit-v0", "HDMapRecruitTraffic-v0", "HDMapRecruitCity-v0"]
MAKERS = [
    gym.make,
    lambda name: gym.make_vec(name, 3),
    lambda name: hg.wrappers.RecordRegret(gym.make(name)),
]


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize("name", IDS)
def test_a_reset_has_the_info_of_a_step(name, make):
    def forms(info):
        return {key: (type(one), np.shape(one), np.asarray(one).dtype) for key, one in info.items()}

    env = make(name)
    first = env.reset(seed=0)[1]
    assert forms(first) == forms(env.step(env.action_space.sample())[4])
    assert not np.any([first["updated"], first["payment"], first["arrived"], first["qualified"]])


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize("name", IDS)
def test_an_unknown_option_is_refused(name, make):
    with pytest.raises(hg.InputError, match="unknown key 'Age'; did you mean 'age'"):
        make(name).reset(options={"Age": 7})


@pytest.mark.parametrize("name", IDS)
def test_minari_records_the_infos(name, tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = minari.DataCollector(gym.make(name, max_episode_steps=5), record_infos=True)
    ages = [env.reset(seed=0)[1]["age"]]
    ages += [env.step(env.action_space.sample())[4]["age"] for _ in range(5)]
    with pytest.warns(UserWarning, match="is set to None"):
        episode = env.create_dataset("test/ages-v0")[0]
    assert np.array_equal(episode.infos["age"], ages)
