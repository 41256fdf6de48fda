"""What users stored, and what seeds gave, with release 1.1. The fixtures never change."""

import gzip
import io
import json
import pickle
import re
import shutil
import tomllib
from importlib import import_module
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import yaml
from gymnasium.envs.registration import EnvSpec
from pytest import approx
from trajectories import steps_of, trajectory

import hdmap_gym as hg
from hdmap_gym.base.documents import Format
from hdmap_gym.base.files import to_json
from hdmap_gym.planner.fit import load_fit
from hdmap_gym.planner.network import exports
from hdmap_gym.planner.network.network_file import load_network, network_fields
from hdmap_gym.study.results import Run

FIXTURES = Path(__file__).parent / "fixtures"
SAVED = FIXTURES / "release-1.1"

# Where the files of each format are, in the folder of any release.
FILES_OF = {
    "FAMILY_FORMAT": ["families/drawn.toml", "families/listed.json"],
    "FAMILY_POLICY_FORMAT": ["families/policy.json"],
    "MARKET_FORMAT": ["markets/small.toml"],
    "MARKET_POLICY_FORMAT": ["markets/pair.json"],
    "CITY_FORMAT": ["cities/*"],
    "CITY_POLICY_FORMAT": ["city-policies/*"],
    "DATASET_FORMAT": ["log.npz"],
    "DEFAULTS_FORMAT": ["**/defaults.json"],
    "LOG_FORMAT": ["log.json"],
    "MANIFEST_FORMAT": ["**/benchmark.json"],
    "NETWORK_FORMAT": ["shared-q/model.pt"],
    "PLAN_FORMAT": ["plans/*/plan.json"],
    "POLICY_FORMAT": ["policy.json", "*-policy.json"],
    "PROBLEM_FORMAT": ["problem.*", "problems/*"],
    "RESULT_FORMAT": ["**/result.json"],
    "SAMPLER_FORMAT": ["sampler.json"],
    "SITES_FORMAT": ["sites/*"],
    "STUDY_FORMAT": ["study.toml"],
}


def stored(path):
    """A file's contents, read without the package."""
    if path.suffix == ".npz":
        return json.loads(str(np.load(path)["hdmap_gym"]))
    if path.suffix == ".pt":
        return pytest.importorskip("torch").load(path, weights_only=True)
    read = {".json": json.loads, ".toml": tomllib.loads, ".yaml": yaml.safe_load}[path.suffix]
    return read(path.read_text(encoding="utf-8"))


def values(name):
    return stored(SAVED / f"values/{name}.json")


def each(pattern):
    return pytest.mark.parametrize(
        "path", sorted(SAVED.glob(pattern)), ids=lambda path: path.relative_to(SAVED).as_posix()
    )


def assert_holds(today, then, left_out=("format_version",)):
    """Everything that was stored is there today, beside whatever has been added since."""

    def cut(ours, theirs):
        if isinstance(ours, dict) and isinstance(theirs, dict):
            return {key: cut(ours[key], theirs[key]) for key in theirs}
        if isinstance(ours, list) and isinstance(theirs, list):
            return [cut(*pair) for pair in zip(ours, theirs, strict=True)]
        return ours

    def kept(fields):
        return {key: value for key, value in fields.items() if key not in left_out}

    then = json.loads(json.dumps(then), object_hook=kept)
    assert cut(json.loads(to_json(today)), then) == then


@pytest.mark.train
def test_every_version_of_every_format_has_a_fixture():
    package, formats = Path(hg.__file__).parent, {}
    for path in package.rglob("*.py"):
        if re.search(r"\bFormat\(", path.read_text(encoding="utf-8")):
            module = import_module(".".join(path.relative_to(package.parent).with_suffix("").parts))
            formats |= {name: one for name, one in vars(module).items() if isinstance(one, Format)}
    assert formats.keys() == FILES_OF.keys()
    for name, form in formats.items():
        paths = [path for pattern in FILES_OF[name] for path in FIXTURES.glob(f"*/{pattern}")]
        versions = {stored(path)["format_version"] for path in paths}
        assert versions == set(range(1, form.version + 1)), name


@each("problems/*")
def test_problems_with_a_loss(path):
    problem, record, _ = load_fit(str(path))
    assert problem == hg.load_problem(path)
    assert_holds(problem.to_dict() | {"fit": record and record.model_dump()}, stored(path))
    assert hg.solve(path).average_cost == approx(values("problems")[path.name], rel=1e-9)


@each("cities/*")
def test_cities(path):
    assert_holds(hg.load_city(path).to_dict(), stored(path))
    assert hg.solve(path).average_cost == approx(values("city-policies")["table"])


@each("city-policies/*")
def test_city_policies(path):
    policy = hg.CityPolicy.load(path)
    assert policy.form == path.stem
    score = hg.evaluate(SAVED / "cities/duo.toml", policy)
    assert score.exact and score.average_cost == approx(values("city-policies")[path.stem])


def test_a_sampler_with_a_loss(tmp_path):
    sampler = hg.PosteriorSampler.load(SAVED / "sampler.json")
    sampler.save(tmp_path / "again.json")
    assert_holds(stored(tmp_path / "again.json"), stored(SAVED / "sampler.json"))
    assert sampler.estimate().loss == "deadline:8"
    assert_holds({"switches": sampler.policy().switches}, values("sampler"))


@each("sites/*")
def test_files_of_sites(path):
    assert_holds(network_fields(load_network(path)), stored(path), ["format_version", "not_fitted"])


@each("plans/*")
def test_plans_and_their_exports(path, tmp_path):
    plan = hg.Plan.load(path / "plan.json")
    plan.save(tmp_path / "again.json")
    assert_holds(stored(tmp_path / "again.json"), stored(path / "plan.json"))
    geojson = json.loads((path / "sites.geojson").read_text(encoding="utf-8"))
    written = json.loads("".join(exports.sites_geojson(plan)))["features"]
    for today, then in zip(written, geojson["features"], strict=True):
        assert today["geometry"] == then["geometry"]
        for key, cell in then["properties"].items():
            if isinstance(cell, str) and not isinstance(today["properties"][key], str):
                cell = float(cell) if cell else None  # a column of numbers was written as text
            assert today["properties"][key] == approx(cell)
    for name, export in (("sites.csv", exports.sites_csv), ("dispatch.csv", exports.dispatch_csv)):
        today, then = (
            pd.read_csv(one, dtype={"site": str})
            for one in (io.StringIO("".join(export(plan))), path / name)
        )
        pd.testing.assert_frame_equal(today[then.columns], then, check_dtype=False, rtol=1e-12)


def test_a_stored_plan_can_be_made_again_and_gets_its_page(cli):
    then = stored(SAVED / "plans/steady/plan.json")
    sites, weight = SAVED / "sites/steady.json", "road_type:Major=10,Minor=1"
    plan = hg.plan(sites, "900/month", "1d:2%", weight=weight)
    assert plan.spending <= then["budget"] and plan.impossible == then["impossible"]
    assert then["lower_bound"] <= plan.loss <= then["loss"] * (1 + 1e-9)
    assert cli.json("plan", SAVED / "plans/steady/plan.json", "--out=plan")["loss"] == then["loss"]
    assert Path("plan/index.html").exists()


@each("**/result.json")
def test_runs(path):
    result, policy = Run.load(path.parent)
    then = stored(path)
    if result.algo in ("diffq", "psrl"):  # it went without saying that they never reset
        then["episode_steps"] = -1
    if then["algo"] in ("dqn", "ppo"):  # these runs pooled their steps
        then["algo"] = f"pooled-{then['algo']}"
    assert_holds(result.to_dict(), then)
    assert (policy is not None) == path.with_name("policy.json").exists()
    if policy is not None and result.exact:
        assert result.kind.score(policy, result.seed).gap == approx(result.gap)


@pytest.mark.train
@pytest.mark.parametrize("algo", ["dqn", "ppo"])
def test_a_saved_model_gives_its_policy_and_trains_on(cli, algo):
    folder = SAVED / "runs" / algo
    model = getattr(import_module("stable_baselines3"), algo.upper()).load(folder / "model.zip")
    env = gym.make("HDMapRecruitTraffic-v0", problem="rush-hour", max_age=100)
    assert hg.Policy.from_agent(model, env) == hg.Policy.load(folder / "policy.json")
    flags = "--problem=rush-hour", "--max-age=100", "--steps=8000", f"--set=start_from={folder}"
    assert cli.json("train", "--algo", algo, *flags)["status"] == "done"


def test_a_study_resumes_from_its_file_and_grows(cli):
    shutil.copytree(SAVED / "study", "study")
    before = {path: path.read_bytes() for path in Path("study/runs").rglob("*.json")}
    study = cli.json("benchmark", SAVED / "study.toml", "--seeds=2", "--jobs=1", "--out=study")
    assert (study["runs"], study["reused"], study["guard"]) == (4, 2, False)
    assert {(row["algo"], row["runs"]) for row in study["ranking"]} == {
        ("mine (eta=0.01)", 2),
        ("mine (eta=0.1)", 2),
    }
    assert {path: path.read_bytes() for path in before} == before
    assert_holds(stored(Path("study/defaults.json")), stored(SAVED / "study/defaults.json"))


def unpickled(name):
    return pickle.loads(gzip.decompress((SAVED / f"pickles/{name}.pickle.gz").read_bytes()))


def test_pickled_cities_and_their_results():
    city, costs = unpickled("city"), values("city-policies")
    assert city == hg.load_city(SAVED / "cities/duo.toml")
    assert unpickled("problem") == hg.load_problem(SAVED / "problems/list.yaml")
    assert unpickled("city-policy") == hg.CityPolicy.load(SAVED / "city-policies/index.json")
    best = unpickled("city-solution")
    assert hg.evaluate(city, best.policy).average_cost == approx(best.average_cost)
    assert best.average_cost == approx(costs["table"])
    assert unpickled("city-score").gap == approx(costs["index"] / costs["table"] - 1)


def assert_same_steps(today, then):
    for name, numbers in then.items():
        assert today[name] == approx(numbers, rel=1e-9), name


@pytest.mark.parametrize("name", values("next-steps"))
def test_a_pickled_env_goes_on_where_it_stopped(name):
    assert_same_steps(steps_of(unpickled(name), 30), values("next-steps")[name])


def test_a_citys_env_spec():
    env = gym.make(EnvSpec.from_json((SAVED / "env-spec.json").read_text()))
    assert env.unwrapped.city == hg.load_city(SAVED / "cities/duo.toml")
    assert env.action_space == gym.spaces.Discrete(7)


@pytest.mark.parametrize(
    ("case", "then"),
    [
        pytest.param(case, then, id=f"{case['id']}, seed {case['seed']}")
        for case, then in map(json.loads, (SAVED / "trajectories.jsonl").read_text().splitlines())
    ],
)
def test_seeded_trajectories(case, then, monkeypatch):
    monkeypatch.chdir(SAVED)  # some cases name their problem's file
    assert_same_steps(trajectory(case), then)
