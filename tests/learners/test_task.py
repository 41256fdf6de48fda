import numpy as np
import pytest
from runs import run_of

import hdmap_gym as hg
from hdmap_gym.envs.watching import unwatched
from hdmap_gym.learners.tally import new_tally
from hdmap_gym.scoring.kind import EnvSettings

CITY = hg.random_city(0, sites=3, cap=2, max_age=5)


@pytest.fixture
def task_for():
    with new_tally() as tally:
        rest = {"seed": 0, "steps": 1, "settings": {}, "folder": None, "on_record": print}
        yield lambda action: hg.Task(CITY, env=EnvSettings(action=action), tally=tally, **rest)


def test_decoded_flat_actions_are_what_the_env_plays(task_for):
    task = task_for("flat")
    count = task.make_env().action_space.n
    envs, actions, played = task.make_vec(count), np.arange(count), []
    envs.unwrapped.watchers.append(lambda slot: played.append(slot.actions))
    envs.reset()
    envs.step(actions)
    assert task.decode_actions(actions).tolist() == played[0].tolist()
    assert task.encode_actions(played[0]).tolist() == actions.tolist()
    assert task.decode_actions(task.encode_actions([3, 0, 1])).tolist() == [3, 0, 1]


def test_actions_by_site_stay_as_they_are(task_for):
    task, sets = task_for(None), [[3, 2, 1]]
    assert task.decode_actions(sets).tolist() == task.encode_actions(sets).tolist() == sets


@pytest.mark.parametrize("actions", [-1, [0, 37], 1.5])
def test_a_number_that_is_no_flat_action_is_refused(task_for, actions):
    with pytest.raises(hg.InputError, match="from 0 to 36"):
        task_for("flat").decode_actions(actions)


@pytest.mark.parametrize("sets", [[1, 1, 1], [4, 0, 0], [0, 0], 0, []])
def test_sets_that_are_no_flat_action_are_refused(task_for, sets):
    with pytest.raises(hg.InputError, match="at most 2 of them"):
        task_for("flat").encode_actions(sets)


def test_a_copy_that_is_being_scored_logs_nothing(task_for):
    task = task_for(None)
    with unwatched():
        task.log("asked", 1)
    task.log("asked", 2)
    assert task.logs == {"asked": [(0, 2)]}


def records_nans(task):
    from stable_baselines3 import DQN

    model = DQN("MlpPolicy", env := task.make_env(), buffer_size=1)
    next(model.policy.parameters()).data.fill_(np.nan)
    task.record(model, env)


@pytest.mark.train
def test_a_users_network_of_nans_fails_its_run():
    result = run_of(f"{__name__}:records_nans", hg.scenario("lh"), 10).result
    assert (result.status, result.gap) == ("failed", None) and "diverged" in result.error
