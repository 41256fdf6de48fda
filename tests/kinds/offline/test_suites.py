"""Logs in studies: what a learner gets, how it is scored and ranked, and what is refused."""

import json
import math
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.kinds import load
from hdmap_gym.learners.registry import Learner
from hdmap_gym.study import run as run_module
from hdmap_gym.study.config import SUITES
from hdmap_gym.study.results import RunSpec

POLICY = hg.Policy.from_table([0, 0, 3])
LOGS = ("wide", "narrow", "impatient", "long-wait", "city", "confounded")


@pytest.fixture
def run(monkeypatch):
    def result_of(learn, name):
        monkeypatch.setattr(run_module, "learner_for", lambda *_: Learner(learn, {}, None))
        spec = RunSpec(
            algo="my:agent", problem_name=name, problem=load(name).problem, seed=3, steps=300
        )
        return run_module.execute(spec).result

    return result_of


def exact_costs(targets):
    return np.array([hg.evaluate("lh", target).average_cost for target in targets])


def test_the_suites_never_change():
    for prefix in ("offline", "ope"):
        suite = SUITES[f"{prefix}-v0"]
        assert list(suite.problems) == [f"{prefix}-{name}" for name in LOGS]
        assert (suite.steps, suite.guard) == (100_000, False)
    assert load("ope-wide").problem.targets[3:6] == (
        ((1, 0), (4, 1), (8, 3)),
        ((1, 0), (4, 2)),
        ((1, 0), (4, 3)),
    )


def test_the_impatient_log_never_shows_the_age_at_which_the_optimum_begins_to_recruit():
    data = hg.collect("offline-impatient")
    assert not hg.solve(data.problem).policy.table(int(data.observations.max())).any()


def test_a_learner_gets_the_seeds_log_without_its_problem_and_is_scored_exactly(run):
    def learn(task):
        assert task.dataset.problem is None
        assert np.array_equal(task.dataset.rewards, hg_log.rewards)
        task.record(lambda seen: 3 * (seen[0] > 2), q=lambda seen: table + 1, discount=0.9)

    hg_log, table = (
        hg.collect("offline-wide", steps=300, seed=3),
        -hg.action_values("lh", discount=0.9),
    )
    result = run(learn, "offline-wide")
    assert (result.status, result.unranked, result.exact) == ("done", None, True), result.traceback
    assert result.gap == approx(hg.evaluate("lh", POLICY).gap)
    assert result.curve[-1].critic_bias == approx(1)


@pytest.mark.parametrize(
    "step",
    [
        lambda: (env := gym.make("HDMapRecruit-v0", problem="lh"), env.reset(), env.step(0)),
        lambda: hg.collect("offline-wide", steps=1),
    ],
)
def test_a_learner_that_steps_an_env_earns_no_rank(run, step):
    result = run(lambda task: (step(), task.record(POLICY)), "offline-wide")
    assert "where it may only read its log" in result.unranked
    assert run(lambda task: task.make_env(), "offline-wide").status == "not applicable"


def test_on_a_confounded_log_a_policy_may_not_see_the_traffic(run):
    seeing = hg.solve("drift").policy
    assert run(lambda task: task.record(seeing), "offline-confounded").status == "failed"
    result = run(lambda task: task.record(POLICY), "offline-confounded")
    assert result.average_cost == approx(hg.evaluate("drift", POLICY).average_cost)
    assert result.against == "bound"


def test_estimates_are_scored_by_their_error_their_order_and_their_pick(run):
    def judged(change):
        result = run(lambda task: task.record_costs(change(exact_costs(task.targets))), "ope-wide")
        assert result.status == "done", result.traceback
        return result.gap, result.figures["rank_correlation"], result.figures["pick_gap"]

    costs = exact_costs(hg.Policy.from_switches(one) for one in load("ope-wide").problem.targets)
    assert judged(lambda exact: 1.1 * exact) == approx((0.1, 1, 0))
    assert judged(lambda exact: -exact) == approx((2, -1, costs.max() / costs.min() - 1))
    assert judged(lambda exact: math.nan * exact) == approx(
        (math.inf, 0, costs.mean() / costs.min() - 1)
    )


def test_the_wrong_thing_to_hand_in_is_named(run):
    for name, learn, message in [
        ("ope-wide", lambda task: task.record(POLICY), "call task.record_costs"),
        ("ope-wide", lambda task: task.record_costs([1, 2]), "each of the 9 targets"),
        ("offline-wide", lambda task: task.record_costs([1]), "has no targets"),
    ]:
        assert message in run(learn, name).error


def test_a_study_of_estimators_resumes_ranks_and_reports(cli):
    study = "benchmark", "--problem=ope-wide", "--steps=3000", "--out=ope", "--jobs=1"
    cli(*study, "--seeds=1", "--algo=model")
    (first,) = Path("ope").rglob("result.json")
    before = first.read_bytes()
    printed = cli(*study, "--algo=importance").out
    assert first.read_bytes() == before
    assert "3,000 logged steps" in printed and "rank correlation" in printed
    assert "episodes" not in printed and "regret" not in printed
    (league,) = cli.json("report", "ope", "--overwrite")["leagues"]
    assert [row["algo"] for row in league["ranking"]] == ["model", "importance"]
    assert league["ranking"][0]["figures"] == json.loads(before)["figures"]
    assert "estimated cost against its exact one" in Path("ope/report/index.html").read_text()
    assert "cannot be ranked together" in cli.refusal(*study, "--problem=offline-wide")
    assert "no resets" in cli.refusal("train", "--problem=ope-wide", "--max-episode-steps=50")
