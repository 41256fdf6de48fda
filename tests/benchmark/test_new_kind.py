"""A kind of problem that the package has never heard of is trained, ranked and reported."""

import json
from dataclasses import dataclass
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from hdmap_gym.scoring.kinds import registry
from hdmap_gym.scoring.kinds.kind import Best, Facts, Kind, Reference
from hdmap_gym.scoring.kinds.panels import Bars
from hdmap_gym.scoring.score import Score


@dataclass(frozen=True)
class Levers:
    costs: tuple

    def to_dict(self):
        return {"levers": list(self.costs)}


class LeversEnv(gym.Env):
    def __init__(self, costs):
        self.costs = costs
        self.action_space, self.observation_space = map(gym.spaces.Discrete, (len(costs), 1))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, -self.costs[action], False, False, {}


class LeversKind(Kind):
    """Pull one of some levers, each with a fixed cost. A policy is a lever's number."""

    problem_type = Levers
    comparisons = ("first-lever",)

    @classmethod
    def named_problems(cls):
        return {"levers": Levers((3.0, 2.0, 5.0))}

    @classmethod
    def from_dict(cls, fields):
        return Levers(tuple(fields["levers"])) if "levers" in fields else None

    def with_loss(self, loss):
        return self.problem

    def facts(self):
        return Facts(beta=1.0, loss=None, types=1)

    def check_learnable(self, settings):
        pass

    def env_arguments(self, settings):
        spec = gym.envs.registration.EnvSpec("Levers-v0", LeversEnv)
        return {"id": spec, "costs": self.problem.costs, "max_episode_steps": 1000}

    def position(self, env):
        return None

    def regret(self, position, action, info):
        return self.problem.costs[action] - self.best().cost

    def best(self):
        return Best(min(self.problem.costs), "optimum", int(np.argmin(self.problem.costs)))

    def reference(self):
        bounds = (self.best().cost,) * 2
        return Reference(method="min", checked_against=None, cost_bounds=bounds, note="a look")

    def comparison(self, name):
        return 0

    def policy_of(self, agent, env, deterministic=True):
        return agent

    def score(self, policy, seed):
        cost, best = self.problem.costs[policy], self.best().cost
        return Score(cost, best, cost / best - 1, None, None, None, 0.0, cost)

    def save_policy(self, policy, path):
        path.write_text(json.dumps(policy))

    def load_policy(self, path):
        return json.loads(path.read_text())

    def in_words(self, policy, guard_from=None):
        return [f"pull lever {policy}"]

    def panels(self, runs):
        pulls = {
            algo: np.bincount([run.policy for run in runs[algo]], minlength=3) for algo in runs
        }
        return [Bars("pulls", "The levers chosen.", "lever", "runs", ["0", "1", "2"], pulls)]


@pytest.fixture(autouse=True)
def levers(monkeypatch):
    monkeypatch.setattr(registry, "KINDS", [LeversKind, *registry.KINDS])


def test_a_new_kind_needs_only_its_own_class(cli):
    algos = "--algo=my_agents:try_each_action", "--algo=first-lever", "--algo=zero-wait"
    printed = cli("train", "--problem=levers", *algos, "--steps=3", "--out=runs")
    assert "pull lever 1" in printed.out and "zero-wait is not applicable" in printed.err

    (league,) = cli.json("report", "runs")["leagues"]
    rows = [(row["rank"], row["algo"], row["gap"], row["regret"]) for row in league["ranking"]]
    assert rows == [(1, "my_agents:try_each_action", 0, 4), (2, "first-lever", 0.5, None)]
    assert Path("runs/report/figures/levers-pulls.pdf").exists()
