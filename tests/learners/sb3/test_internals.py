"""What we rely on in Stable-Baselines3 that it does not promise. Run these before a new pin."""

import ast
import inspect
from pathlib import Path

import numpy as np
import pytest

sb3 = pytest.importorskip("stable_baselines3")

from stable_baselines3.common.callbacks import BaseCallback, EveryNTimesteps  # noqa: E402
from stable_baselines3.common.utils import LinearSchedule  # noqa: E402

import hdmap_gym as hg  # noqa: E402
from hdmap_gym.learners.sb3 import dqn  # noqa: E402
from hdmap_gym.learners.sb3.pooled_dqn import PooledDQN  # noqa: E402
from hdmap_gym.learners.sb3.pooled_ppo import ROLLOUT_ARRAYS  # noqa: E402
from hdmap_gym.learners.sb3.rewards import CentredRewards  # noqa: E402

pytestmark = pytest.mark.train

HOOKS = {"_on_training_start", "_on_rollout_start", "_on_step", "_on_rollout_end"}
HOOKS |= {"_on_training_end"}
TESTED = HOOKS | {"_sample_action", "_last_obs", "_options", "_reset_options", "_get_indices"}
TESTED |= {"_update_learning_rate", "_n_updates", "_excluded_save_params"}
TESTED |= {"_build", "_predict", "_get_action_dist_from_latent"}  # as test_pooled_ppo.py does


class Spy(BaseCallback):
    def __init__(self):
        super().__init__()
        self.events, self.seen = [], []

    def _on_training_start(self):
        self.events.append("start")
        self.first = self.model._last_obs.copy()

    def _on_rollout_start(self):
        self.events.append("collect")

    def _on_step(self):
        self.events.append("step")
        return True

    def _on_rollout_end(self):
        self.events.append(("rollout", self.model._n_updates))

    def _on_training_end(self):
        self.events.append("end")

    def update_locals(self, locals_):
        super().update_locals(locals_)
        self.seen.append(locals_["infos"])


def test_no_other_private_name_is_used():
    env = hg.sb3.make_vec_env()
    objects = [
        sb3.DQN("MlpPolicy", env, buffer_size=1),
        sb3.PPO("MlpPolicy", env),
        sb3.PPO("MlpPolicy", env).policy,
        env,
        BaseCallback,
    ]
    theirs = {name for one in objects for name in dir(one) if name[0] == "_" and name[1] != "_"}
    used = {
        node.attr if isinstance(node, ast.Attribute) else node.name
        for path in Path(dqn.__file__).parent.glob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute | ast.FunctionDef)
    }
    assert used & theirs == TESTED


def test_dqn_acts_through_sample_action_on_the_last_observation():
    arguments = list(inspect.signature(sb3.DQN._sample_action).parameters)
    assert arguments == ["self", "learning_starts", "action_noise", "n_envs"]
    env = hg.sb3.make_vec_env(n_envs=2)
    model = dqn.PatientDQN(dqn.DuelingPolicy, env, buffer_size=20, learning_starts=0, train_freq=8)
    model.idle_epsilon, model.exploration_schedule = 0, lambda _: 1  # SB3 would act at random
    model.learn(16)
    assert not model.replay_buffer.actions.any()
    assert model._last_obs.tolist() == [[9], [9]]


def test_pooled_dqn_follows_the_schedule_and_is_saved_without_its_pool(tmp_path):
    env, rate = hg.sb3.make_vec_env(n_envs=2), LinearSchedule(1e-3, 0, 1)
    model = PooledDQN("MlpPolicy", env, rate, buffer_size=20, learning_starts=0, train_freq=1)
    model.learn(16).save(tmp_path / "model.zip")
    assert (model.policy.optimizer.param_groups[0]["lr"], model._n_updates) == (0, 8)
    assert model._pool.steps == 16
    assert not hasattr(sb3.DQN.load(tmp_path / "model.zip"), "_pool")


def test_callbacks_run_after_the_reset_and_before_each_update():
    spy = Spy()
    env = hg.sb3.make_vec_env(n_envs=2)
    sb3.PPO("MlpPolicy", env, n_steps=2, batch_size=4, n_epochs=1).learn(8, callback=spy)
    steps = ["collect", "step", "step"]
    assert spy.events == ["start", *steps, ("rollout", 0), *steps, ("rollout", 1), "end"]
    assert spy.first.tolist() == [[1], [1]]


def test_a_child_callback_is_shown_every_step():
    spy = Spy()
    model = sb3.DQN("MlpPolicy", hg.sb3.make_vec_env(), buffer_size=20)
    model.learn(12, callback=EveryNTimesteps(6, spy))
    assert (spy.events.count("step"), len(spy.seen)) == (2, 12)


def test_dqn_stores_raw_rewards_and_centres_them_afresh():
    env = CentredRewards(hg.sb3.make_vec_env(n_envs=2), unit=1)
    model = sb3.DQN("MlpPolicy", env, buffer_size=20, seed=0).learn(16)
    assert model.replay_buffer.rewards.max() <= 0
    env.shift = -1000.0
    replayed = model.replay_buffer.sample(8, env=model.get_vec_normalize_env())
    assert replayed.rewards.min() > 900


def test_resampling_moves_every_array_of_a_rollout():
    model = sb3.PPO("MlpPolicy", hg.sb3.make_vec_env(), n_steps=8, batch_size=8)
    arrays = {name for name, one in vars(model.rollout_buffer).items() if type(one) is np.ndarray}
    assert arrays - {"rewards", "episode_starts"} == set(ROLLOUT_ARRAYS)


def test_the_vec_env_takes_options_once_and_reads_indices():
    env = hg.sb3.make_vec_env("lh", n_envs=3)
    env.set_options({"age": 7})
    assert (env.reset().tolist(), env.reset().tolist()) == ([[7]] * 3, [[1]] * 3)
    assert [len(env.get_attr("max_age", which)) for which in (None, 1, [0, 2])] == [3, 1, 2]
