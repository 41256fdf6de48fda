"""Runs that set the age by hand, or that never update their network."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import hdmap_gym as hg
from hdmap_gym.learners.registry import Learner
from hdmap_gym.study import run as run_module
from hdmap_gym.study.ranking import leagues_of
from hdmap_gym.study.report.tables import run_records
from hdmap_gym.study.results import Run, RunResult, RunSpec

POLICY = hg.Policy.from_table([0, 0, 3])


def run(monkeypatch, learn):
    monkeypatch.setattr(run_module, "learner_for", lambda *_: Learner(learn, {}, None))
    spec = RunSpec(algo="mine:a", problem_name="lh", problem=hg.scenario("lh"), seed=0, steps=60)
    return run_module.execute(spec)


@pytest.mark.parametrize(
    ("copies", "meddle", "ranked"),
    [
        (0, lambda base: None, True),
        (0, lambda base: setattr(base, "age", np.int64(base.age)), True),
        (0, lambda base: hg.Policy.from_agent(lambda _: 3, base), True),
        (0, lambda base: setattr(base, "age", 900), False),
        (0, lambda base: setattr(base, "age", 1), False),
        (2, lambda base: None, True),
        (2, lambda base: base.ages.fill(900), False),
    ],
)
def test_setting_the_age_costs_the_rank(monkeypatch, copies, meddle, ranked):
    def learn(task):
        env = task.make_vec(copies, max_episode_steps=9) if copies else task.make_env()
        env.reset()
        for _ in range(20):
            meddle(env.unwrapped)
            env.step(np.zeros(copies, int) if copies else 0)
        task.record(POLICY)

    result = run(monkeypatch, learn).result
    assert result.status == "done"
    assert result.unranked is None if ranked else "an age of its choice" in result.unranked


@pytest.mark.parametrize(("updates", "status"), [(0, "untrained"), (1, "done")])
def test_a_run_with_no_update_is_not_called_done(monkeypatch, tmp_path, updates, status):
    def agent(observation):
        return 3 * (observation[0] > 2)

    def learn(task):
        env = task.make_env()
        env.reset()
        env.step(0)
        task.record(agent, env)

    agent._n_updates = updates
    run(monkeypatch, learn).save(tmp_path)
    assert json.loads(Path(tmp_path, "result.json").read_text())["status"] == status
    leagues = leagues_of([Run.load(tmp_path)])
    assert run_records(leagues)[0]["status"] == status
    row = leagues[0].ranking[0]
    assert (row.failed, bool(row.reason)) == (0, not updates)
    assert row.gap.value == pytest.approx(hg.evaluate("lh", POLICY).gap)


def test_an_estimate_is_never_made_under_another_reward(monkeypatch):
    def learn(task):
        env = gym.make("HDMapRecruit-v0", problem="lh", reward="expected")
        task.record(lambda ages: 3 * (ages[0, 0] > 2), gym.wrappers.FrameStackObservation(env, 2))

    assert "its reward is 'expected'" in run(monkeypatch, learn).result.error


@pytest.mark.parametrize("other", ["not applicable", "failed"])
def test_an_arm_with_no_ranked_run_keeps_one_row(other):
    def ended(name, **fields):
        spec = {"algo": "dqn", "problem_name": name, "problem": hg.scenario(name), "steps": 9}
        return Run(RunResult(**spec, seed=0, **fields), None)

    runs = [
        ended("lh", status="untrained", gap=0.5, unranked="made no update"),
        ended("hl", status=other, error="why"),
    ]
    assert [(row.algo, row.reason) for row in leagues_of(runs)[0].ranking] == [
        ("dqn", "made no update")
    ]
