"""What users stored, and what seeds gave, with release 1.0. The fixtures never change."""

import json
import pickle
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from pytest import approx

import hdmap_gym as hg

FIXTURES = Path(__file__).parent / "fixtures"
SAVED = FIXTURES / "format-1"


@pytest.mark.parametrize("kind", ["toml", "yaml", "json"])
def test_problems(kind):
    assert hg.load_problem(SAVED / f"problem.{kind}") == hg.scenario("rush-hour")


def test_a_fitted_problem_still_replays(cli):
    counts = Path(__file__).parents[1] / "docs/examples/synthetic-counts.csv"
    assert cli.json("replay", counts, "--problem", SAVED / "fitted.toml")["slots"] == 28 * 24 * 60


def test_policies():
    assert hg.Policy.load(SAVED / "policy.json") == hg.solve("rush-hour").policy
    assert hg.Policy.load(SAVED / "random-policy.json") == hg.baseline("random", "lh")
    assert hg.Policy.load(SAVED / "named-policy.json").switches == [(1, 0), (4, 4097)]


def test_run_folders(cli):
    stored = json.loads((SAVED / "run/result.json").read_text())
    assert cli.json("evaluate", SAVED / "run")["gap"] == approx(stored["gap"])
    leagues = cli.json("report", SAVED / "run", SAVED / "benchmark", "--out=report")["leagues"]
    assert {row["algo"][:13] for row in leagues[0]["ranking"]} == {"dqn (tuned wi", "psrl"}
    assert hg.PosteriorSampler.load(SAVED / "sampler.json").steps == 8000


@pytest.mark.train
@pytest.mark.parametrize(("algo", "folder"), [("DQN", "run"), ("PPO", "ppo-run")])
def test_a_saved_model(algo, folder):
    import stable_baselines3

    model = getattr(stable_baselines3, algo).load(SAVED / folder / "model.zip")
    oldest = json.loads((SAVED / folder / "result.json").read_text())["oldest_age"]
    policy = hg.Policy.from_agent(model, gym.make("HDMapRecruit-v0", problem="lh"))
    assert policy.until(oldest, then=3) == hg.Policy.load(SAVED / folder / "policy.json")


@pytest.mark.train
def test_a_half_finished_benchmark_resumes(cli):
    shutil.copytree(SAVED / "half-benchmark", "study")
    before = {path: path.read_bytes() for path in Path("study/runs").rglob("*.json")}
    released = json.loads((SAVED / "half-benchmark-missing-gaps.json").read_text())
    algos = [f"--algo={algo}" for algo in ("pooled-ppo", "dqn", "diffq", "psrl")]
    study = cli.json(
        "benchmark", *algos, "--problem=lh", "--seeds=2", "--steps=8000", "--out=study"
    )
    assert [(row["runs"], row["reason"]) for row in study["ranking"]] == [(2, None)] * 4
    assert {path: path.read_bytes() for path in before} == before
    for algo, gap in released.items():
        old, new = (
            json.loads(Path(f"study/runs/{algo}/lh/seed-{seed}/result.json").read_text())
            for seed in (0, 1)
        )
        assert [one["versions"]["hdmap_gym"] for one in (old, new)] == ["1.0.0", hg.__version__]
        assert (new["status"], new["settings"]) == ("done", old["settings"])
        if algo in ("diffq", "psrl"):  # a network's last bits differ from one CPU to the next
            assert new["gap"] == approx(gap)


def unpickled(name):
    return pickle.loads((SAVED / f"pickles/{name}.pickle").read_bytes())


def test_pickled_problems_and_policies():
    problem, fresh = unpickled("problem"), hg.scenario("rush-hour")
    assert (problem, hash(problem), problem.to_dict()) == (fresh, hash(fresh), fresh.to_dict())
    assert hg.solve(problem).policy == unpickled("policy")


def test_pickled_results():
    best, solution = hg.solve("lh"), unpickled("solution")
    assert (solution.structure, solution.threshold_bounds) == ("LH", best.threshold_bounds)
    assert solution.to_dict()["rule"] == best.to_dict()["rule"]
    assert repr(unpickled("score")).startswith("Score(")
    assert unpickled("score").gap == approx(hg.evaluate("lh", "myopic").gap)
    assert unpickled("batch").policy(0) == hg.solve("default").policy
    assert isinstance(unpickled("cheapest-rule"), hg.CheapestRule)
    assert unpickled("sweep").records()[0]["average_cost"] == approx(best.average_cost)
    sampler, loaded = unpickled("sampler"), hg.PosteriorSampler.load(SAVED / "sampler.json")
    assert (sampler.estimate(), sampler.act(5)) == (loaded.estimate(), loaded.act(5))


@pytest.mark.parametrize("name", ["env", "wrapped-env", "vector-env"])
def test_a_pickled_env_goes_on_where_it_stopped(name):
    env, numbers = unpickled(name), []
    for step in range(30):
        observation, reward, _, _, info = env.step([step % 4] * 3 if "vector" in name else step % 4)
        numbers += np.append(observation, [*np.ravel(reward), info.get("regret", 0)]).tolist()
    assert numbers == approx(json.loads((SAVED / "pickles/next-steps.json").read_text())[name])


def test_an_env_spec():
    env = gym.make(EnvSpec.from_json((SAVED / "env-spec.json").read_text()))
    assert env.unwrapped.problem == hg.scenario("lh")
    assert env.reset(seed=0)[0].shape == (4,)
    assert env.step(0)[4]["regret"] == approx(hg.advantages("lh")[0, 0])


def trajectory(env_id, copies, seed, arguments):
    """Observations and rewards over two resets."""
    arguments = arguments | {"max_episode_steps": 15}
    env = gym.make_vec(env_id, copies, **arguments) if copies else gym.make(env_id, **arguments)
    numbers = np.ravel(env.reset(seed=seed)[0]).tolist()
    for step in range(40):
        observation, reward, _, truncated, _ = env.step([step % 4] * copies if copies else step % 4)
        numbers += np.append(observation, reward).tolist()
        if not copies and truncated:
            env.reset()
    return numbers


@pytest.mark.parametrize(
    "line", (FIXTURES / "trajectories.jsonl").read_text().splitlines(), ids=lambda line: line[:60]
)
def test_seeded_trajectories(line):
    *settings, numbers = json.loads(line)
    assert trajectory(*settings) == approx(numbers, rel=1e-9)
