"""An estimate is made in the env that is recorded, so that must be the run's."""

import gymnasium as gym
import pytest

import hdmap_gym as hg


@pytest.mark.parametrize(
    ("observation", "env", "cause"),
    [
        ("age", {"problem": "rush-hour"}, "problem"),
        ("hidden", {"problem": "drift"}, "observation"),
        ("age", {"problem": "drift", "observation": "hidden"}, "observation"),
    ],
)
def test_an_agent_with_memory_is_refused_in_another_env(tmp_path, observation, env, cause):
    stacked = gym.wrappers.FrameStackObservation(gym.make("HDMapRecruitTraffic-v0", **env), 2)
    run = hg.Recorder(tmp_path, algo="mine", problem="drift", seed=0, observation=observation)
    with pytest.raises(hg.InputError, match=f"its {cause} is not the run's"):
        run.record(1, lambda seen: 3 * (seen[0, 0] > 3), env=stacked)
