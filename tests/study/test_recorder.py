"""A `Recorder` scores the agent as it stands, in the run's env, and keeps its folder to itself."""

import copy
import json
from pathlib import Path

import gymnasium as gym
import pytest

import hdmap_gym as hg
from hdmap_gym.study.results import Run

WAITS, NEVER = hg.Policy.from_table([0, 0, 3]), hg.Policy.from_table([0])


def recorder(folder, **arguments):
    return hg.Recorder(folder, **{"algo": "mine", "problem": "default", "seed": 0} | arguments)


def test_only_a_guard_that_is_asked_for_rescues_an_agent(tmp_path):
    with recorder(tmp_path / "plain") as plain, recorder(tmp_path / "safe", guard=True) as safe:
        assert plain.record(10, NEVER, oldest_age=2) == float("inf")
        assert safe.record(10, NEVER, oldest_age=2) == hg.evaluate("default", WAITS).gap
    assert hg.Policy.load(tmp_path / "safe/policy.json") == WAITS

    stored = json.loads((tmp_path / "safe/result.json").read_text())
    del stored["guard"]
    (tmp_path / "safe/result.json").write_text(json.dumps(stored))
    assert Run.load(tmp_path / "safe").result.guard_from == 3


@pytest.mark.parametrize("memory", [False, True])
@pytest.mark.parametrize(
    ("observation", "env", "cause"),
    [
        ("age", {"problem": "rush-hour"}, "problem"),
        ("hidden", {}, "observation"),
        ("age", {"observation": "hidden"}, "observation"),
        ("age", {"reward": "expected"}, "reward"),
    ],
)
def test_an_env_that_is_not_the_runs_is_refused(tmp_path, observation, env, cause, memory):
    env = gym.make("HDMapRecruitTraffic-v0", **{"problem": "drift", "reward": "sampled"} | env)
    env = gym.wrappers.FrameStackObservation(env, 2) if memory else env
    run = recorder(tmp_path, problem="drift", observation=observation)
    with pytest.raises(hg.InputError, match=f"its {cause} is"):
        run.record(1, lambda seen: 3 * (seen.flat[0] > 3), env=env)


@pytest.mark.parametrize("overwrite", [False, True])
def test_two_recorders_cannot_share_a_folder(tmp_path, overwrite):
    with recorder(tmp_path) as first:
        copy.deepcopy(first)  # as scoring may, through an agent that holds it
        with pytest.raises(hg.InputError, match="another run"):
            recorder(tmp_path, seed=1, overwrite=overwrite)
        first.record(1, WAITS)
        first.close()
    with pytest.raises(FileExistsError):
        recorder(tmp_path, seed=1)
    with pytest.raises(hg.InputError, match="closed"):
        first.record(2, NEVER)
    recorder(tmp_path, overwrite=True)  # dropped, and never closed
    with recorder(tmp_path, seed=1, overwrite=True) as second:
        second.record(1, WAITS)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["policy.json", "result.json"]


def test_a_loop_that_fails_before_its_first_record_replaces_nothing(tmp_path):
    with recorder(tmp_path) as run:
        run.record(1, WAITS)
    with pytest.raises(ZeroDivisionError), recorder(tmp_path, overwrite=True):
        raise ZeroDivisionError
    assert Run.load(tmp_path) == (run.result, WAITS)


def test_the_users_model_beside_a_recorded_run_is_never_removed(cli):
    with recorder("run") as run:
        run.record(1, WAITS)
    Path("run/model.zip").write_text("mine")
    cli("train", "--algo=zero-wait", "--out=run", "--overwrite")
    assert Path("run/model.zip").read_text() == "mine"


def test_what_no_report_could_show_is_refused_at_once(tmp_path):
    with pytest.raises(hg.InputError, match="at most 12 vehicle types"):
        recorder(tmp_path, problem=hg.random_problem(0, 13))


@pytest.mark.train
def test_the_callback_scores_as_its_recorder_does(tmp_path):
    import torch
    from stable_baselines3 import PPO

    def last_gap(callback, **env):
        model = PPO("MlpPolicy", hg.sb3.make_vec_env("default", **env), n_steps=4, batch_size=4)
        with torch.no_grad():
            model.policy.action_net.bias[0] = 50  # it never recruits
        model.learn(4, callback=callback)
        return callback.score.gap

    assert last_gap(hg.sb3.ScoreCallback()) == float("inf")
    with recorder(tmp_path, guard=True) as run:
        gap = last_gap(hg.sb3.ScoreCallback(recorder=run))
        with pytest.raises(hg.InputError, match="its reward is"):
            last_gap(hg.sb3.ScoreCallback(recorder=run), reward="expected")
    assert gap == run.result.gap == hg.evaluate("default", NEVER.until(5, then=3)).gap
    with pytest.raises(hg.InputError, match="guard"):
        hg.sb3.ScoreCallback(recorder=run, guard=False)
