"""What users stored, and what seeds gave, with the first release. The fixtures never change."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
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
    assert {row["algo"] for row in leagues[0]["ranking"]} == {"dqn", "psrl"}
    assert hg.PosteriorSampler.load(SAVED / "sampler.json").steps == 8000


@pytest.mark.train
def test_a_saved_model():
    from stable_baselines3 import DQN

    model, env = DQN.load(SAVED / "run/model.zip"), gym.make("HDMapRecruit-v0", problem="lh")
    oldest = json.loads((SAVED / "run/result.json").read_text())["oldest_age"]
    policy = hg.Policy.from_agent(model, env).until(oldest, then=3)
    assert policy == hg.Policy.load(SAVED / "run/policy.json")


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
