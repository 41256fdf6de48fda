import functools
import json
import math
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import hdmap_gym as hg

ID = "HDMapRecruitFamily-v0"
SMALL = hg.Family(types=2, test=8, members=4)
RULE = hg.Policy.from_switches([(1, 0), (4, 3)])


@functools.cache
def solved(beta, *fleet):
    vehicles = [
        {
            "name": str(first),
            **dict(zip(("arrival", "quality", "cost"), fleet[first:], strict=False)),
        }
        for first in range(0, len(fleet), 3)
    ]
    return hg.solve(hg.Problem(beta=beta, vehicles=vehicles)).policy


def solver(observation):
    return solved(*observation[1:].tolist())(int(observation[0]))


def test_an_agent_that_solves_its_context_scores_0():
    score = hg.evaluate(SMALL, solver)
    assert score.exact and score.gaps == (0,) * 8 and score.training_gaps == (0,) * 4
    assert hg.solve(SMALL).costs == tuple(hg.solve(one).average_cost for one in SMALL.test)


def test_each_gap_is_that_of_the_member_alone():
    dearest = max(SMALL.test, key=lambda one: one.costs[0])

    def agent(observation):
        return 0 if observation[4] == np.float32(dearest.costs[0]) else RULE(observation[0])

    score = hg.estimate(agent, gym.make(ID, family=SMALL, max_age=10))
    gaps = [math.inf if one is dearest else hg.evaluate(one, RULE).gap for one in SMALL.test]
    assert score.gaps == pytest.approx(gaps) and (score.worst, score.stalls) == (math.inf, 1)
    assert score.gap == pytest.approx(stats.trim_mean(gaps, 0.25))
    own = [hg.evaluate(SMALL.problem(number), RULE).gap for number in range(4)]
    assert score.training_gaps == pytest.approx(own)


def test_a_wrapper_of_ones_own_is_seen_through():
    env = gym.make(ID, family=SMALL.with_members(2), max_age=8)
    space = gym.spaces.Box(-np.inf, np.inf, env.observation_space.shape)
    logged = gym.wrappers.TransformObservation(env, lambda seen: -seen, space)
    policy = hg.Policy.from_agent(lambda seen: solver(-seen), logged)
    best = hg.solve(SMALL).policy
    assert [one.table(8).tolist() for one in policy.test] == [
        one.table(8).tolist() for one in best.test
    ]
    assert env.reset(seed=0)[1]["member"] in (0, 1)


def test_the_single_rule_is_the_best_on_the_training_members():
    def gap(wait, action):
        rule = hg.Policy.from_table([0] * wait + [action])
        return hg.evaluate(family, rule).training_gap

    family = hg.Family(types=2, beta=(0.05, 0.3), test=1, members=4)
    least = min(gap(wait, action) for wait in range(6) for action in (1, 2, 3))
    assert hg.evaluate(family, "single-rule").training_gap == pytest.approx(least)
    assert hg.evaluate(SMALL.with_loss("deadline:5"), "single-rule").gap == 0  # never recruit
    told = [hg.evaluate(one, "myopic").gap for one in SMALL.test]
    assert hg.evaluate(SMALL, "myopic").gaps == pytest.approx(told)


def mean_advantage(member, table):
    """Over 1,000 slots from age 1, as a share of the optimum, by following the age's chances."""
    moves, _ = hg.to_arrays(member, len(table), sparse=True)
    ages = np.arange(len(table))
    step = np.array([one.toarray() for one in moves])[table, ages]
    charged, chances, total = hg.advantages(member, len(table))[ages, table], 1.0 * (ages == 0), 0
    for _ in range(1000):
        total, chances = total + chances @ charged, chances @ step
    return total / 1000 / hg.solve(member).average_cost


def test_a_hidden_gap_is_the_mean_advantage_of_an_episode():
    family = hg.Family(types=2, arrival=(0.5, 1), quality=(0.5, 1), test=4)
    score = hg.evaluate(family, RULE, observation="hidden", slots=12_000)
    exact = [mean_advantage(one, RULE.table(40)) for one in family.test]
    assert not score.exact and score.gaps == pytest.approx(exact, rel=0.1, abs=0.003)
    assert score.gap == pytest.approx(np.mean(score.gaps)) == np.mean(score.gap_by_slot)
    assert score.std_error == pytest.approx(stats.sem(score.gaps))


class Tiring:
    """It recruits everybody in its first 400 slots, and then nobody. `reset` does not rest it."""

    slots = 0

    def reset(self):
        self.ready = True

    def __call__(self, observation):
        self.slots += self.ready
        return 3 * (self.slots <= 400)


@pytest.mark.parametrize("observation", ["context", "hidden"])
@pytest.mark.parametrize("copies", [0, 3])
def test_each_member_meets_a_fresh_copy_of_an_agent_with_memory(observation, copies):
    family, agent = hg.Family(types=2, arrival=1, quality=1, test=4, members=1), Tiring()
    make = functools.partial(gym.make_vec, num_envs=copies) if copies else gym.make
    score = hg.estimate(agent, make(ID, family=family, observation=observation), slots=40)
    exact = [
        (400 * table[0, 3] + table[:600, 0].sum()) / 1000 / hg.solve(one).average_cost
        for one in family.test
        for table in [hg.advantages(one)]
    ]
    assert score.gaps == pytest.approx(exact) and score.stalls == 4 and agent.slots == 0


@pytest.mark.parametrize("name", ["psrl", "counting"])
def test_the_comparisons_that_learn_end_near_the_optimum(name):
    score = hg.evaluate(SMALL, name)
    assert score.late_gap < 0.02 < score.gap < 0.2


def test_what_a_family_cannot_do_is_refused():
    hidden = gym.make(ID, family=SMALL, observation="hidden")
    for call, message in [
        (lambda: hg.evaluate(SMALL, "myopic", observation="hidden"), "which are hidden here"),
        (lambda: hg.evaluate(hg.Family(test=8), hg.solve(SMALL).policy), "another family's"),
        (lambda: hg.evaluate(SMALL, hg.Policy.from_table([7])), "beyond the 2 there are"),
        (lambda: hg.evaluate(SMALL, hg.Policy.from_table([[0, 1]])), "traffic is steady"),
        (lambda: hg.Policy.from_agent(lambda seen: 0, hidden), "no exact score"),
        (lambda: hg.collect(SMALL, "optimal"), "a log: is not for a family"),
        (lambda: gym.make(ID, family=SMALL, members=5), "from 1 to 4, not 5"),
        (lambda: hg.action_values(SMALL), "not known for a family"),
    ]:
        with pytest.raises(hg.InputError, match=message):
            call()


def test_a_study_ranks_the_two_observations_apart_and_draws_them(cli, monkeypatch):
    from hdmap_gym.kinds.family import FAMILIES

    for name, members in [("mixed", None), ("mixed-10", 2), ("mixed-100", 3)]:
        small = hg.Family(types=1, test=4, members=members or 4)
        monkeypatch.setitem(FAMILIES, name, ("", lambda small=small: small))
    monkeypatch.setattr("hdmap_gym.study.report.page.png_and_pdf", lambda figure: (b"", b""))
    flags = "--problem=family-v0", "--algo=single-rule", "--algo=psrl", "--seeds=1", "--jobs=1"
    printed = cli.json("benchmark", *flags, "--out=study")
    assert list(printed["problems"]) == ["mixed", "mixed-100", "mixed-10"]
    assert [row["rank"] for row in printed["ranking"]] == [1, None]
    (hidden,) = printed["other_leagues"]
    assert [row["algo"] for row in hidden["ranking"]] == ["psrl", "single-rule"]
    assert cli.json("benchmark", "--jobs=1", "--out=study")["reused"] == 8

    cli("report", "study")
    figures = {path.name for path in Path("study/report/figures").iterdir()}
    assert {
        "1-training-members.pdf",
        "1-mixed-members.pdf",
        "2-mixed-regret-by-slot.pdf",
    } <= figures


@pytest.mark.train
def test_ppo_trains_on_a_family_and_its_run_is_scored_again(cli):
    from stable_baselines3 import PPO

    SMALL.save("small.toml")
    flags = "--algo=ppo", "--steps=2000", "--set=n_envs=500", "--max-age=200", "--out=run"
    cli("train", "--problem=small.toml", *flags)
    result = json.loads(Path("run/result.json").read_text())
    assert result["env"]["observation"] == "context" and result["unranked"] is None
    assert result["exact"] and result["regret"] > 0 and result["settings"]["gamma"] == 0.98
    gaps = [float(gap) for gap in result["details"]["gaps"]]
    assert [float(gap) for gap in cli.json("evaluate", "run")["gaps"]] == gaps
    env = gym.make(ID, family=SMALL, max_age=200)
    assert list(hg.estimate(PPO.load("run/model.zip"), env).gaps) == gaps


@pytest.mark.train
def test_a_model_that_has_lost_its_normaliser_is_refused(tmp_path):
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    envs = VecNormalize(hg.sb3.make_vec_env(SMALL, 4, seed=0, max_age=20))
    model = PPO("MlpPolicy", envs, n_steps=16, n_epochs=1, seed=0).learn(64)
    bare = gym.make(ID, family=SMALL, max_age=20)
    assert hg.Policy.from_agent(model, bare) == hg.Policy.from_agent(model, envs)
    model.save(tmp_path / "model")
    with pytest.raises(hg.InputError, match="trained under VecNormalize"):
        hg.estimate(PPO.load(tmp_path / "model"), bare)


@pytest.mark.train
def test_a_network_sees_each_figure_by_its_logarithm():
    import torch

    from hdmap_gym.learners.sb3.features import AgeExtractor

    space = gym.spaces.Box(np.float32([1, 0, 0]), np.float32([9, 100, 4]))
    extractor = AgeExtractor(space, bins=2, figures={1: (1, 100)})
    padding = [0, 0, 0]  # as RecurrentPPO has it
    features = extractor(torch.tensor([[1.0, 1, 0], [1, 10, 1], [1, 100, 4], padding]))
    assert features[:3, 2:].numpy() == pytest.approx(
        np.array([[-1, 0], [0, 0.25], [1, 1]]), abs=1e-6
    )
    assert features.isfinite().all()


@pytest.mark.train
def test_each_copys_rewards_are_brought_to_one_size():
    from hdmap_gym.learners.sb3.rewards import CentredCopies

    cheap, dear = ({"name": "V", "arrival": 0.5, "quality": 1, "cost": cost} for cost in (1, 4))
    sites = [{"beta": 1e-4, "vehicles": [one]} for one in (cheap, dear, cheap | {"cost": 2})]
    envs = hg.sb3.make_vec_env(hg.Family(problems=sites[:2], test=sites[2:]), 2, seed=0)
    envs.set_options({"member": [0, 1]})
    centred = CentredCopies(envs, 1)
    centred.reset()
    rewards = np.array([centred.step(np.ones(2, int))[1] for _ in range(900)])[500:]
    assert rewards.mean(axis=0) == pytest.approx([0, 0], abs=0.08)
    assert rewards.std(axis=0) == pytest.approx([0.5, 0.5], abs=0.04)
