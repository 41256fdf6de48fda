"""What users stored with the release that closed format version 2. The fixtures never change."""

import gzip
import json
import pickle
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import gymnasium as gym
import pytest
from gymnasium.envs.registration import EnvSpec
from pytest import approx
from trajectories import steps_of

import hdmap_gym as hg

SAVED = Path(__file__).parent / "fixtures/format-2"


def stored(name):
    return json.loads((SAVED / name).read_text(encoding="utf-8"))


def unpickled(name):
    return pickle.loads(gzip.decompress((SAVED / f"pickles/{name}.pickle.gz").read_bytes()))


@pytest.mark.parametrize("name", stored("values/next-steps.json"))
def test_a_pickled_env_goes_on_where_it_stopped(name):
    env = unpickled(name)
    today = steps_of(env, 30)
    for series, numbers in stored("values/next-steps.json")[name].items():
        assert today[series] == approx(numbers, rel=1e-9), series
    assert env.render_mode is None or "age" in str(env.render())


@pytest.mark.parametrize("path", sorted(SAVED.glob("specs/*")), ids=lambda path: path.stem)
def test_an_env_spec_makes_the_env_that_was_pickled(path):
    env = gym.make(EnvSpec.from_json(path.read_text()))
    steps_of(env, 7, env.reset(seed=3))
    today = steps_of(env, 30)
    for series, numbers in stored("values/next-steps.json")[path.stem].items():
        assert today[series] == approx(numbers, rel=1e-9), series


def test_a_pickle_opens_before_the_package_is_imported():
    program = "import gzip, pickle, sys; print(pickle.load(gzip.open(sys.argv[1])).beta)"
    command = [sys.executable, "-c", program, SAVED / "pickles/problem.pickle.gz"]
    assert subprocess.check_output(command, text=True).strip() == "0.01"


def test_pickled_results_of_one_site():
    best = hg.solve("rush-hour")
    assert (unpickled("problem"), unpickled("policy")) == (best.problem, best.policy)
    assert unpickled("solution").to_dict()["rule"] == best.to_dict()["rule"]
    assert unpickled("brvi-solution").threshold_bounds == hg.solve("lh").threshold_bounds
    assert unpickled("score").gap == approx(hg.evaluate("lh", "myopic").gap)
    assert (unpickled("estimate").exact, unpickled("estimate").against) == (False, "bound")
    assert unpickled("batch").policy(1).switches[:2] == [(1, 0), (7, 1)]
    assert [row["beta"] for row in unpickled("sweep").records()] == [0.1, 0.2]
    assert unpickled("cheapest-rule").policy == hg.cheapest_rule("default", 4).policy


def test_pickled_results_of_a_city():
    city = unpickled("city")
    assert unpickled("city-policy") == hg.baseline("gain-index", city)
    assert unpickled("city-solution").average_cost == approx(hg.solve(city).average_cost)
    assert unpickled("city-score").gap_by_site == approx(hg.evaluate(city, "whittle").gap_by_site)


def test_pickled_agents_and_errors():
    figures = stored("values/figures.json")
    assert unpickled("sampler").act(9) == figures["sampler"]
    env = gym.make("HDMapRecruitTraffic-v0", problem="drift", observation="hidden")
    assert hg.estimate(unpickled("bayes-filter"), env, 2000).gap == approx(figures["bayes-filter"])
    errors = [hg.InputError, hg.NotConvergedError, hg.NotExactError, hg.NotApplicable]
    assert list(map(type, unpickled("errors"))) == errors


@pytest.mark.parametrize(("name", "folder"), [("plan", "steady"), ("hourly-plan", "hourly")])
def test_plans_as_pickles_and_as_files(name, folder, cli):
    then = stored(f"plans/{folder}/plan.json")
    unpickled(name).save("again.json")
    for path in ("again.json", SAVED / f"plans/{folder}/plan.json"):
        plan = hg.Plan.load(path)
        assert (plan.loss, plan.spending) == approx((then["loss"], then["spending"]))
    anew = hg.plan(
        SAVED / f"sites/{folder}.json", "700/month", "1d:2%", weight="road_type:Major=10"
    )
    assert anew.loss == approx(then["loss"], rel=0.01)


def test_fitted_problems_with_a_policy_and_a_run(cli):
    assert hg.evaluate(SAVED / "problems/hourly.toml", SAVED / "hourly-policy.json").gap < 0.05
    Path("week.json").write_bytes(gzip.decompress((SAVED / "weekly-problem.json.gz").read_bytes()))
    assert len(hg.solve("week.json").policy.switches) == 168
    (league,) = cli.json("report", SAVED / "runs/fitted", "--out=report")["leagues"]
    assert league["ranking"][0]["gap"] == approx(stored("runs/fitted/result.json")["gap"])


@pytest.mark.train
@pytest.mark.parametrize("run", ["dqn", "ppo", "dqn-hidden", "ppo-city"])
def test_a_saved_model_scores_as_it_did(run):
    result = stored(f"runs/{run}/result.json")
    algorithm = getattr(import_module("stable_baselines3"), run[:3].upper())
    model = algorithm.load(SAVED / f"runs/{run}/model.zip")
    if run == "ppo-city":
        env = gym.make("HDMapRecruitCity-v0", city="pair", action="flat")
        score = hg.evaluate("pair", hg.Policy.from_agent(model, env))
    elif run == "dqn-hidden":
        env = gym.make("HDMapRecruitTraffic-v0", problem="drift", observation="hidden", max_age=300)
        score = hg.estimate(model, hg.wrappers.ArrivalRates(env), slots=20_000)
    else:
        env = gym.make("HDMapRecruit-v0", problem="long-wait", max_age=300)
        guarded = hg.Policy.from_agent(model, env).until(result["oldest_age"], then=3)
        score = hg.evaluate("long-wait", guarded)
    assert score.gap == approx(result["gap"], rel=1e-6 if score.exact else 0.2)


@pytest.mark.train
@pytest.mark.parametrize("name", stored("values/missing-gaps.json"))
def test_a_half_finished_study_goes_on_under_its_own_terms(name, cli):
    shutil.copytree(SAVED / name, "study")
    before = {path: path.read_bytes() for path in Path("study/runs").rglob("*.json")}
    missing = stored("values/missing-gaps.json")[name]
    study = cli.json("benchmark", "--jobs=1", "--out=study")
    assert (study["runs"], study["reused"], study["guard"]) == (
        2 * len(missing),
        len(missing),
        True,
    )
    assert [(row["runs"], row["reason"]) for row in study["ranking"]] == [(2, None)] * len(missing)
    assert {path: path.read_bytes() for path in before} == before
    for algo in {"diffq", "psrl"} & missing.keys():  # a network's last bits differ between CPUs
        result = json.loads(Path(f"study/runs/{algo}/lh/seed-1/result.json").read_text())
        assert result["gap"] == approx(missing[algo])
