"""Steps are counted wherever they are taken, and a run that takes a short cut has no rank."""

import copy
import json
import multiprocessing
import pickle
from contextlib import closing
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.learners.registry import Learner
from hdmap_gym.learners.task import NotApplicable
from hdmap_gym.study import run as run_module
from hdmap_gym.study.loading import load_runs
from hdmap_gym.study.ranking import leagues_of
from hdmap_gym.study.results import RunResult, RunSpec

POLICY = hg.Policy.from_table([0, 0, 3])


@pytest.fixture
def train(monkeypatch):
    """Runs a function as an agent, and then records a fixed policy for it."""

    def run(agent, name="mine:agent", **fields):
        def learn(task):
            agent(task)
            task.record(POLICY)

        monkeypatch.setattr(run_module, "learner_for", lambda *_: Learner(learn, {}, None))
        spec = {"problem_name": "lh", "problem": hg.scenario("lh"), "seed": 0, "steps": 300}
        done = run_module.execute(RunSpec(algo=name, **spec | fields))
        assert done.result.status != "failed", done.result.traceback
        return done

    return run


def walk(env, steps, action=3):
    env.reset()
    return [env.step(action)[1] for _ in range(steps)]


def own_env(**arguments):
    return gym.make("HDMapRecruit-v0", **{"problem": "lh", "reward": "sampled"} | arguments)


@pytest.mark.parametrize(
    "make",
    [
        lambda task: task.make_env().unwrapped,
        lambda task: copy.deepcopy(task.make_env()),
        lambda task: pickle.loads(pickle.dumps(task.make_env())),
        lambda task: pickle.loads(pickle.dumps(task)).make_env(),
        lambda task: own_env(),
    ],
)
def test_steps_and_regret_are_counted_on_any_handle(train, make):
    result = train(lambda task: walk(make(task), 20, action=0)).result
    assert (result.steps_taken, result.oldest_age, result.unranked) == (20, 21, None)
    assert result.regret == approx(hg.advantages("lh")[:20, 0].sum())


@pytest.mark.parametrize(("context", "copies", "runs"), [("fork", 3, 2), ("spawn", 1, 1)])
def test_child_processes_count_and_have_seeds_of_their_own(train, context, copies, runs):
    rewards = []

    def agent(task):
        envs = gym.vector.AsyncVectorEnv([task.make_env] * copies, context=context)
        rewards.append(np.transpose(walk(envs, 300 // copies, [3] * copies)))
        assert task.steps_taken == 300
        envs.close()

    for _ in range(runs):
        result = train(agent).result
        assert (result.steps_taken, result.unranked) == (300, None) and result.regret > 0
    assert len({tuple(row) for row in rewards[0]}) == copies
    assert np.array_equal(rewards[0], rewards[-1])


def test_processes_of_one_name_still_have_seeds_of_their_own(train):
    rewards = []

    def agent(task):
        for _ in range(2):
            with closing(gym.vector.AsyncVectorEnv([task.make_env], context="fork")) as envs:
                rewards.append(tuple(np.ravel(walk(envs, 50, [3]))))
        context = multiprocessing.get_context("fork")
        found = context.SimpleQueue()
        for name in (None, None, "actor", "actor"):
            child = context.Process(target=lambda: found.put(walk(task.make_env(), 50)), name=name)
            child.start()
            rewards.append(tuple(found.get()))
            child.join()

    train(agent), train(agent)
    assert len(set(rewards)) == 6 and rewards[:6] == rewards[6:]


def resetting(task, every, options=None):
    env = task.make_env()
    for step in range(task.steps):
        if step % every == 0:
            env.reset(options=options)
        env.step(0)


@pytest.mark.parametrize(
    ("agent", "reason"),
    [
        (lambda task: None, "took no step"),
        (lambda task: walk(task.make_env(), 450), "450 steps, over its budget of 300"),
        (lambda task: walk(task.make_vec(100), 60, [3] * 100), "6,000 steps, over its budget"),
        (lambda task: walk(task.make_vec(128), 3, [3] * 128), None),
        (lambda task: walk(own_env(reward="expected"), 9), "9 steps in envs of its own"),
        (lambda task: walk(gym.make_vec("HDMapRecruit-v0", 2), 9, [0, 0]), "18 steps in envs"),
        (partial(resetting, every=100, options={"age": 900}), "an age of its choice"),
        (lambda task: [e := task.make_vec(2), e.reset(options={"age": 9}), e.step([0, 0])], "age"),
        (partial(resetting, every=1), "299 times in 300 steps"),
        (lambda task: walk(task.make_vec(2, max_episode_steps=2), 200, [0, 0]), "free update"),
        (partial(resetting, every=100), None),
        (lambda task: [walk(task.make_env(), 9), task.unrank("began elsewhere")], "elsewhere"),
    ],
)
def test_short_cuts_cost_the_rank(train, agent, reason):
    unranked = train(agent).result.unranked
    assert unranked is None if reason is None else reason in unranked


@pytest.mark.train
def test_train_warns_of_a_learner_that_made_no_update(cli):
    printed = cli("train", "--algo=ppo", "--preset=stock", "--steps=50")
    assert "warning" in printed.err and "Unranked: it made no update" in printed.out


def test_a_ranking_lists_the_others_apart(train, tmp_path):
    def refuse(task):
        raise NotApplicable("it needs a city")

    def honest(task):
        walk(task.make_env(max_episode_steps=-1), 300)

    train(honest, "a:honest").save(tmp_path / "a")
    train(lambda task: walk(task.make_env(), 900), "b:greedy").save(tmp_path / "b")
    train(refuse, "c:picky").save(tmp_path / "c")
    train(lambda task: None, "a:honest", seed=1).save(tmp_path / "d")
    with hg.Recorder(tmp_path / "e", algo="e:loop", problem="lh", seed=0) as recorder:
        for steps, policy in enumerate(["optimal", [3], "optimal", "optimal"], start=297):
            best = hg.solve("lh").policy
            recorder.record(steps, best if policy == "optimal" else hg.Policy.from_table(policy))
    (league,) = leagues_of(load_runs([tmp_path])[0])
    rows = {row.algo: row for row in league.ranking}
    assert {name: row.rank for name, row in rows.items()} == {
        **{"e:loop": 1, "a:honest": 2},
        **dict.fromkeys(["b:greedy", "c:picky", "a:honest, unranked runs"]),
    }
    assert rows["c:picky"].reason == "not applicable: it needs a city"
    assert [name for name in rows if rows[name].self_reported] == ["e:loop"]
    assert rows["e:loop"].steps_to_near == 299
    assert league.episodes[-1] == ["a:honest"]
    assert league.beats("a:honest", "b:greedy") is None


@pytest.mark.parametrize(
    ("algo", "release", "recorded", "episodes"),
    [("mine", "1.0.0", True, 1000), ("mine", "1.1.0", False, 1000), ("psrl", "1.0.0", False, -1)],
)
def test_what_an_old_result_left_unsaid_is_migrated(tmp_path, algo, release, recorded, episodes):
    old = Path(__file__).parents[1] / "fixtures/format-1/benchmark/runs/psrl/lh/seed-0/result.json"
    fields = json.loads(old.read_text()) | {"algo": algo, "versions": {"hdmap_gym": release}}
    (tmp_path / "result.json").write_text(json.dumps(fields))
    result = RunResult.load(tmp_path)
    assert (result.self_reported, result.episode_length, result.guard) == (recorded, episodes, True)


def test_the_guard_applies_only_when_asked_for_and_is_then_shown(cli):
    flags = "train", "--algo=my_agents:idle", "--steps=30"
    assert "from age 7 on, that is the guard's choice" in cli(*flags, "--guard", "--out=a").out
    assert cli.json(*flags, "--out=b")["gap"] == "inf"
    leagues = leagues_of(load_runs([Path()])[0])
    rows = {league.guard: league.ranking[0] for league in leagues}
    assert (rows[True].rescued, rows[True].infinite, rows[True].unguarded_gap) == (1, 0, np.inf)
    assert (rows[False].rescued, rows[False].infinite, rows[False].unguarded_gap) == (0, 1, None)


def test_logs_are_kept(train, tmp_path):
    def logging(task):
        for value in (np.float32(0.5), np.array([2]), float("nan"), float("inf")):
            walk(task.make_env(), 10)
            task.log("error", value)

    train(logging).save(tmp_path / "new")
    stored = load_runs([tmp_path])[0][0].result
    assert stored.logs == {"error": ((10, 0.5), (20, 2), (30, None), (40, np.inf))}


def test_an_agent_with_memory_is_estimated_at_no_cost_in_steps(cli, monkeypatch):
    monkeypatch.setattr("hdmap_gym.scoring.kind.ROUGH_SLOTS", 2000)
    monkeypatch.setattr("hdmap_gym.scoring.kind.FINAL_SLOTS", 16_000)
    result = cli.json("train", "--algo=my_agents:stacked", "--problem=lh", "--steps=30", "--out=a")
    assert (result["exact"], result["steps_taken"], result["unranked"]) == (False, 20, None)
    assert abs(result["gap"] - hg.evaluate("lh", POLICY).gap) < 4 * result["std_error"]
    rough, final = (point["std_error"] for point in result["curve"])
    assert final == result["std_error"] < rough / 1.5
    assert not Path("a/policy.json").exists()
    assert not leagues_of(load_runs([Path("a")])[0])[0].ranking[0].exact
