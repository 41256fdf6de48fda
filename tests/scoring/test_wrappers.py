"""A policy read through wrappers is what the agent really does there, or is refused."""

import csv
import pickle
import random
import threading
from collections import deque

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.wrappers import vector

import hdmap_gym as hg
from hdmap_gym import NotExactError

STEADY, TRAFFIC, CITY = (f"HDMapRecruit{kind}-v0" for kind in ("", "Traffic", "City"))


def site(env_id=STEADY, **arguments):
    return gym.make(env_id, **{"max_age": 60, "max_episode_steps": 45} | arguments)


def patient(seen):
    return 3 * (seen[0] >= 35) + (4 <= seen[0] < 35)


class Custom(gym.Wrapper):
    """Changes actions and observations in `step` alone."""

    def __init__(self, env, act=lambda self, action: action, show=lambda self, seen, info: seen):
        super().__init__(env)
        self.act, self.show = act, show
        self.rng, self.lock = np.random.default_rng(0), threading.Lock()

    def step(self, action):
        with self.lock:
            seen, *middle, info = self.env.step(self.act(self, action))
        return self.show(self, seen, info), *middle, info


class Counts(Custom):
    steps = last = 0

    def step(self, action):
        result = super().step(action)
        self.steps, self.last = self.steps + 1, action
        return result


class Boastful(Counts):
    passes_through = True


class Keeps(Custom):
    """Logs each action, and stops recruiting once `tired(log)`."""

    def __init__(self, env, log, tired):
        super().__init__(env, lambda self, action: action * (not tired(self.log)))
        self.log = log

    def step(self, action):
        self.log.append(action)
        return super().step(action)


class EndsWhenOld(gym.Wrapper):
    def step(self, action):
        seen, reward, _, truncated, info = self.env.step(action)
        return seen, reward, info["age"] > 50, truncated, info


class SkipsYouth(gym.Wrapper):
    def step(self, action):
        while (result := self.env.step(action))[4]["age"] == 3:
            pass
        return result


def clip(self, seen, info):
    return np.minimum(seen, 30)


def reads_the_env(env):
    return wrappers.TransformObservation(env, lambda _: np.float32([2 * env.unwrapped.age]), None)


def patched(env):
    step = env.unwrapped.step
    env.unwrapped.step = lambda action: step(action & 1)
    return env


EXACT = {
    "clips in step": lambda env: Custom(env, show=clip),
    "clips one age": lambda env: Custom(env, show=lambda _, seen, i: seen * (seen[0] != 9)),
    "reads info": lambda env: Custom(env, show=lambda _, seen, i: [i["age"] + i["state"]]),
    "swaps actions": lambda env: wrappers.TransformAction(env, lambda a: [0, 2, 1, 3][a], None),
    "acts by age": lambda env: Custom(env, lambda w, a: a * (w.unwrapped.age not in (7, 36))),
    "closes over the env": reads_the_env,
    "resets itself": lambda env: Custom(wrappers.Autoreset(env), show=clip),
    "ends episodes": EndsWhenOld,
    "repeats once": lambda env: wrappers.RepeatAction(env, 1),
    "counts and records": lambda env: Custom(wrappers.RecordEpisodeStatistics(env), show=clip),
}


@pytest.mark.parametrize("wrap", EXACT.values(), ids=list(EXACT))
def test_the_policy_is_what_happens_in_a_run(wrap):
    env, played = wrap(site(TRAFFIC)), []
    policy = hg.Policy.from_agent(patient, env)
    env.unwrapped.watchers.append(played.append)
    for age in (1, 5, 30):
        env.reset(seed=age, options={"age": age})
        seen = env.step(0)[0]
        played.clear()
        for _ in range(40):
            seen = env.step(int(patient(seen)))[0]
        assert [slot.actions for slot in played] == [policy(*slot[:2]) for slot in played]


def test_an_agent_that_never_sees_its_threshold_never_recruits():
    env = Custom(gym.make(STEADY, problem="table1-1e-4"), show=clip)
    assert hg.Policy.from_agent(lambda seen: 3 * (seen[0] >= 35), env).switches == [(1, 0)]


REFUSED = {
    "frame stack": lambda env: wrappers.FrameStackObservation(env, 2),
    "time": wrappers.TimeAwareObservation,
    "delay": lambda env: wrappers.DelayObservation(env, 1),
    "repeat": lambda env: wrappers.RepeatAction(env, 4),
    "skips one age": SkipsYouth,
    "rarely sticky": lambda env: wrappers.StickyAction(env, 1e-7),
    "own rare noise": lambda env: Custom(env, lambda w, a: 2 if w.rng.random() < 1e-9 else a),
    "numpy's": lambda env: Custom(env, lambda w, a: 2 if np.random.rand() > 1 - 1e-9 else a),
    "python's": lambda env: Custom(env, lambda w, a: 2 if random.random() < 1e-9 else a),
    "faint noise": lambda env: Custom(env, show=lambda w, seen, _: seen + w.rng.normal(0, 1e-7)),
    "last action": lambda env: Boastful(env, lambda w, a: w.last),
    "much later": lambda env: Counts(env, lambda w, a: a * (w.steps < 10**6)),
    "a long list": lambda env: Keeps(env, [], lambda log: len(log) > 10**6),
    "a full buffer": lambda env: Keeps(env, deque(maxlen=50_000), lambda log: len(log) == 50_000),
    "the env's generator": lambda env: Custom(env, lambda w, a: a * (w.np_random.random() > 1e-9)),
    "a count on the env": lambda env: Custom(
        env, lambda w, a: setattr(w.unwrapped, "n", getattr(w.unwrapped, "n", 0) + 1) or a
    ),
    "another's count": lambda env: Custom(
        wrappers.RecordEpisodeStatistics(env),
        lambda w, a: a * (w.get_wrapper_attr("episode_count") < 10**6),
    ),
    "the last payment": lambda env: Custom(env, show=lambda _, seen, info: seen + info["payment"]),
    "past max_age": lambda env: Custom(env, lambda w, a: a * (w.unwrapped.age < 500)),
    "free updates": lambda env: Custom(env, lambda w, a: setattr(w.unwrapped, "age", 1) or a),
}


@pytest.mark.parametrize("wrap", REFUSED.values(), ids=list(REFUSED))
def test_memory_and_noise_are_refused(wrap):
    env = wrap(site())
    with pytest.raises(NotExactError, match=rf"{type(env).__name__}.*hg\.estimate"):
        hg.Policy.from_agent(lambda seen: patient(np.ravel(seen)), env)


def test_an_env_whose_methods_are_replaced_is_refused():
    with pytest.raises(NotExactError, match="its own methods"):
        hg.Policy.from_agent(patient, patched(site()))


def test_a_picture_of_the_past_is_refused():
    env = wrappers.AddRenderObservation(site(render_mode="rgb_array", max_age=4))
    with pytest.raises(NotExactError, match="AddRenderObservation"):
        hg.Policy.from_agent(lambda _: 0, env)


def test_chances_go_through_a_change_of_actions():
    env = Custom(site(), lambda wrapper, action: action | (wrapper.unwrapped.age > 2))
    table = hg.Policy.from_agent(lambda _: [0.1, 0.2, 0.3, 0.4], env).table(3)
    assert table == pytest.approx(np.array([[0.1, 0.2, 0.3, 0.4]] * 2 + [[0, 0.3, 0, 0.7]]))


LOG = []


def test_nothing_of_the_users_is_touched(tmp_path):
    class Logs(gym.Wrapper):
        def step(self, action):
            LOG.append(action), closed_over.append(action), self.rows.writerow([random.random()])
            return self.env.step(action)

    closed_over, inner = [], wrappers.NormalizeObservation(site())
    inner.reset(seed=0), inner.step(0)
    env = Logs(inner)
    before = pickle.dumps((inner, random.getstate(), np.random.get_state()))
    with (tmp_path / "log.csv").open("w") as file:
        env.rows = csv.writer(file)
        assert not hg.estimate(patient, env, slots=100).exact
    assert pickle.dumps((inner, random.getstate(), np.random.get_state())) == before
    assert (LOG, closed_over, (tmp_path / "log.csv").read_text()) == ([], [], "")


def test_a_wrapper_whose_copy_cannot_run_has_no_table():
    with pytest.raises(NotExactError, match="ZeroDivisionError"):
        hg.Policy.from_agent(patient, Boastful(site(), lambda *_: 1 / 0))


CLIPPED = hg.Policy.from_switches([(1, 0), (4, 1)])


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_gymnasiums_vector_envs(mode):
    inside = [] if mode == "vector_entry_point" else [lambda env: Custom(env, show=clip)]
    envs = gym.make_vec(STEADY, 2, mode, wrappers=inside, max_age=60, max_episode_steps=9)
    outer = vector.TransformAction(
        vector.RecordEpisodeStatistics(envs), lambda actions: actions & 2
    )
    outer = vector.TransformObservation(outer, lambda seen: seen + 1)
    assert hg.Policy.from_agent(patient, outer).switches == (
        [(1, 0)] if inside else [(1, 0), (34, 2)]
    )
    assert envs.reset(seed=0)[0].tolist() == [[1], [1]]
    envs.close()


def test_known_wrappers_in_other_processes_are_made_again():
    inside = [wrappers.RecordEpisodeStatistics, wrappers.NormalizeObservation]
    envs = gym.make_vec(STEADY, 1, "async", wrappers=inside, max_age=60)
    envs.reset(seed=0)
    for _ in range(10):
        envs.step([0])  # the mean age seen is then 6
    assert hg.Policy.from_agent(lambda seen: 3 * (seen[0] > 0.1), envs).switches == [(1, 0), (7, 3)]
    assert envs.step([0])[4]["age"] == [12]
    envs.close()


def test_a_users_wrapper_in_another_process_gets_an_estimate():
    envs = gym.make_vec(STEADY, 2, "async", wrappers=[lambda env: Custom(env, show=clip)])
    score = hg.estimate(lambda seen: 3 * (seen[0] >= 35), envs, slots=400)
    assert (score.exact, score.gap) == (False, np.inf)  # it never sees age 35
    envs.close()


def test_copies_that_are_wrapped_differently_are_refused():
    envs = gym.vector.SyncVectorEnv([site, lambda: Custom(site(), show=clip)])
    with pytest.raises(NotExactError, match="differs between"):
        hg.Policy.from_agent(patient, envs)


@pytest.mark.train
def test_sb3s_vector_envs(tmp_path):
    from stable_baselines3.common import vec_env
    from stable_baselines3.common.monitor import Monitor

    class Clips(vec_env.VecEnvWrapper):
        def reset(self):
            return self.venv.reset()

        def step_wait(self):
            seen, *rest = self.venv.step_wait()
            return np.minimum(seen, 30), *rest

    dummy = vec_env.DummyVecEnv([lambda: Monitor(site(), str(tmp_path / "monitor.csv"))])
    remote = vec_env.SubprocVecEnv([lambda: Monitor(site())], "fork")
    native = hg.sb3.make_vec_env("default", 3, max_age=60, max_episode_steps=7)
    for envs in (Clips(dummy), Clips(remote), Clips(native)):
        assert hg.Policy.from_agent(patient, envs) == CLIPPED
    remote.close()
    remote = vec_env.SubprocVecEnv([lambda: Custom(site(), show=clip)], "fork")
    with pytest.raises(hg.InputError, match="Custom cannot be copied out of its process"):
        hg.estimate(patient, remote)
    assert remote.reset().tolist() == [[1]]
    remote.close()
    assert len((tmp_path / "monitor.csv").read_text().splitlines()) == 2
    with pytest.raises(NotExactError, match="VecFrameStack"):
        hg.Policy.from_agent(patient, vec_env.VecFrameStack(native, 2))
