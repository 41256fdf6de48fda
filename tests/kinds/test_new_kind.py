"""A kind of problem that the package has never heard of works in every function and command.

Pull one of some levers, each with a fixed cost. The age goes 1, 2, 1, 2 whatever is pulled.
"""

import json
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import gymnasium as gym
import numpy as np
import pytest

import hdmap_gym as hg
from hdmap_gym import kinds
from hdmap_gym.envs.autoreset import AutoresetVectorEnv
from hdmap_gym.envs.common import Common, Dynamics, Played, Positions
from hdmap_gym.envs.watching import announce
from hdmap_gym.scoring.kind import Kind, Listing, Reference, Stored
from hdmap_gym.scoring.panels import Bars
from hdmap_gym.scoring.score import Best


@dataclass(frozen=True)
class Levers:
    costs: tuple

    def to_dict(self):
        return {"levers": list(self.costs)}

    def with_loss(self, loss, slot_seconds=None):
        return self


@dataclass(frozen=True)
class Pulls:
    """A policy: the lever at each age. It is its own solution too."""

    levers: tuple
    policy = property(lambda self: self)

    def to_dict(self):
        return {"pulls": list(self.levers)}

    def save(self, path, overwrite=False):
        Path(path).write_text(json.dumps(self.to_dict()))

    @classmethod
    def load(cls, path):
        return cls(tuple(json.loads(Path(path).read_text())["pulls"]))


class LeversDynamics(Dynamics):
    max_age = 2

    def __init__(self, problem):
        self.problem = kinds.load(problem, Levers).problem
        self.costs = np.array(self.problem.costs)

    def action_space(self):
        return gym.spaces.Discrete(len(self.costs))

    def observation_space(self):
        return gym.spaces.Box(1, 2, (1,), np.float32)

    def positions(self):
        return Positions((2,))


class LeversEnv(Common, gym.Env):
    def __init__(self, problem="levers"):
        self._set_up(LeversDynamics(problem))
        self.action_space = self.dynamics.action_space()
        self.observation_space = self.dynamics.observation_space()
        self.ages = 0
        announce(self)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.ages = 1
        return np.array([self.ages], np.float32), {"age": 1}

    def step(self, action):
        played = Played(self.ages, 0, int(action), 3 - self.ages, action)
        self.ages = played.next_ages
        for watcher in self.watchers:
            watcher(played)
        reward = -float(self.dynamics.costs[action])
        return np.array([self.ages], np.float32), reward, False, False, {"age": self.ages}


class LeversVectorEnv(AutoresetVectorEnv):
    def __init__(self, num_envs, problem, max_episode_steps=None, autoreset_mode="NextStep"):
        super().__init__(LeversDynamics(problem), num_envs, max_episode_steps, autoreset_mode)
        self.ages = np.zeros(num_envs, int)
        announce(self)

    def _checked(self, actions):
        return np.asarray(actions)

    def _play(self, actions):
        played = Played(self.ages, 0, actions, 3 - self.ages, actions)
        self.ages = played.next_ages
        return played, -self.dynamics.costs[actions], {}

    def _start(self, chosen, age):
        self.ages = np.where(chosen, age, self.ages)

    def _observations(self):
        return self.dynamics.observe_at(self.ages[:, None])


LISTING = Listing(
    noun="a row of levers",
    problem_type=Levers,
    kind="toy:LeversKind",
    named={"levers": ("Three levers", lambda: Levers((3.0, 2.0, 5.0)))},
    read=lambda fields: Stored(Levers(tuple(fields["levers"]))) if "levers" in fields else None,
    envs={"Levers-v0": "toy"},
)


class LeversKind(Kind):
    listing, policy_type = LISTING, Pulls
    comparisons: ClassVar = {"first-lever": lambda problem: Pulls((0, 0))}

    def solution(self):
        return Pulls((int(np.argmin(self.problem.costs)),) * 2)

    def best(self):
        return Best(min(self.problem.costs), "optimum", self.solution())

    def reference(self):
        bounds = (self.best().cost,) * 2
        return Reference(method="min", checked_against=None, cost_bounds=bounds, note="a look")

    def env_arguments(self, settings):
        steps = settings.max_episode_steps
        return {"id": "Levers-v0", "problem": self.problem, "max_episode_steps": steps}

    def advantage(self, played):
        return np.take(self.problem.costs, played.actions) - self.best().cost

    def policy_from(self, table, dynamics):
        return Pulls(tuple((table if table.ndim == 1 else table.argmax(axis=1)).tolist()))

    def score(self, policy, seed=0, slots=None):
        cost, best = np.take(self.problem.costs, policy.levers).mean(), self.best().cost
        return hg.Score(cost, best, cost / best - 1, None, None, None, 1.5, cost)

    def in_words(self, policy, slot_seconds=None):
        return ["pull lever {}, then {}".format(*policy.levers)]

    def panels(self, runs):
        first = {algo: [run.policy.levers[0] for run in runs[algo]] for algo in runs}
        pulls = {algo: np.bincount(first[algo], minlength=3) for algo in runs}
        return [Bars("pulls", "The levers chosen.", "lever", "runs", ["0", "1", "2"], pulls)]


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(sys.modules, "toy", sys.modules[__name__])
    kinds.KINDS.append(LISTING)  # the one line
    kinds.register_envs()
    yield
    kinds.KINDS.remove(LISTING)
    del gym.registry["Levers-v0"]


class InTurn:
    """Pulls each lever in turn, which takes memory."""

    pulled = 0

    def __call__(self, observation):
        self.pulled += 1
        return self.pulled % 3


def test_it_is_solved_and_scored_from_python():
    env = gym.make("Levers-v0")
    assert hg.solve("levers").policy == Pulls((1, 1))
    assert hg.evaluate("levers", "optimal").gap == 0
    assert hg.evaluate("levers", hg.baseline("first-lever", "levers")).gap == 0.5
    assert hg.Policy.from_agent(lambda seen: int(seen[0]), env) == Pulls((1, 2))
    estimate = hg.estimate(InTurn(), env, slots=1200)
    assert not estimate.exact and estimate.gap == pytest.approx(10 / 3 / 2 - 1)
    env = hg.wrappers.RecordRegret(env)
    env.reset()
    assert env.step(2)[4]["regret"] == 3


def test_it_is_solved_and_scored_from_the_command_line(cli):
    Path("mine.toml").write_text("levers = [4, 1]")
    assert "pull lever 1, then 1" in cli("solve", "mine.toml", "--out=best.json").out
    assert cli.json("evaluate", "best.json", "--problem=mine.toml")["gap"] == 0
    assert "300% over the optimum" in cli("evaluate", "first-lever", "--problem=mine.toml").out
    assert "Three levers" in cli("scenarios").out


def test_what_it_cannot_do_is_refused_in_one_line(cli):
    assert "method: is not for a row of levers" in cli.refusal("solve", "levers", "--method=brvi")
    flags = "optimal", "--problem=levers", "--overdue-after=2"
    assert "overdue_after: is not for a row of levers" in cli.refusal("evaluate", *flags)
    assert "not for a row of levers" in cli.refusal("evaluate", "myopic", "--problem=levers")
    for truth in (hg.action_values, hg.advantages, hg.to_arrays, hg.stationary_distribution):
        with pytest.raises(hg.InputError, match="for a row of levers"):
            truth("levers")


@pytest.mark.train
def test_it_is_trained_by_ppo_and_reported(cli):
    algos = "--algo=ppo", "--algo=first-lever", "--algo=zero-wait", "--algo=diffq"
    printed = cli("train", "--problem=levers", *algos, "--steps=24000", "--out=runs")
    assert "zero-wait is not applicable" in printed.err and "diffq is not applicable" in printed.err

    (league,) = cli.json("report", "runs")["leagues"]
    rows = [(row["rank"], row["algo"], row["gap"]) for row in league["ranking"]]
    assert rows == [(1, "ppo", 0), (2, "first-lever", 0.5)]
    assert 0 < league["ranking"][0]["regret"] < 24_000 * 4 / 3  # which random pulls would have
    assert Path("runs/report/figures/levers-pulls.pdf").exists()
