import json
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import hdmap_gym as hg
from hdmap_gym.study.results import Run

ID = "HDMapRecruitMarket-v0"


@pytest.mark.parametrize("reward", ["sampled", "expected"])
def test_a_simulation_agrees_with_the_exact_figures(reward):
    rng = np.random.default_rng(0)
    chances = rng.dirichlet(np.full(9, 0.2), (2, 30, 30))
    score, edges = hg.evaluate("uneven", chances), chances.cumsum(axis=-1)
    envs = gym.make_vec(ID, 2000, market="uneven", reward=reward, max_episode_steps=-1)
    seen, totals = envs.reset(seed=0)[0], np.zeros((3, 2000))
    for slot in range(500):
        own, rivals, seats = seen.astype(int).T
        actions = (edges[seats, own - 1, rivals - 1, :-1] < rng.random((2000, 1))).sum(axis=1)
        seen, rewards, *_, info = envs.step(actions)
        totals += np.array([-rewards, own, info["payment"]]) * (slot >= 100) / 400
    by_market = totals.reshape(3, 1000, 2)
    exact = [score.costs, score.mean_ages, score.mean_payments]
    assert (abs(by_market.mean(axis=1) - exact) < 4 * by_market.std(axis=1) / 1000**0.5).all()


def test_the_higher_offer_buys_alone_and_a_tie_goes_by_a_coin():
    envs = gym.make_vec(ID, 8000, market="auction")
    envs.reset(seed=0)
    payments = envs.step([2, 5] * 2000 + [3, 3] * 2000)[4]["payment"].reshape(2, 2000, 2)
    assert set(map(tuple, payments[0].tolist())) == {(0, 0), (0, 6)}
    assert set(map(tuple, payments[1].tolist())) == {(0, 0), (3, 0), (0, 3)}
    assert (payments[1] > 0).mean(axis=0) == pytest.approx([0.25, 0.25], abs=0.04)


def test_the_two_seats_stay_one_market_through_resets():
    envs = gym.make_vec(ID, 4, max_episode_steps=3)
    seen = envs.reset(seed=0, options={"age": [7, 30]})[0]
    assert seen.tolist() == [[7, 30, 0], [30, 7, 1]] * 2
    for _ in range(20):
        seen = envs.step(envs.action_space.sample())[0]
        assert seen in envs.observation_space and (seen[::2, :2] == seen[1::2, 1::-1]).all()
    with pytest.raises(hg.InputError, match="the same for a market's two seats"):
        envs.reset(options={"reset_mask": np.array([True, False, False, False])})
    with pytest.raises(hg.InputError, match="must be even"):
        gym.make_vec(ID, 3)
    with pytest.raises(hg.InputError, match=r"use hg\.parallel_env"):
        gym.make(ID)


def test_an_agent_is_scored_through_its_wrappers():
    pair = hg.baseline("joint-optimum", "uneven")
    envs = gym.make_vec(ID, 64, market="uneven")
    envs = gym.wrappers.vector.TransformObservation(envs, lambda seen: seen[:, ::-1] * 2)
    assert hg.Policy.from_agent(lambda seen: pair(seen[::-1] / 2), envs) == pair


@pytest.mark.market
def test_pettingzoos_own_tests():
    from pettingzoo.test import parallel_api_test, parallel_seed_test
    from pettingzoo.utils import parallel_to_aec

    with warnings.catch_warnings(action="error"), pytest.warns(match="'options' is ignored"):
        parallel_api_test(hg.parallel_env(), num_cycles=50)
    parallel_seed_test(lambda: hg.parallel_env("auction", reward="sampled"), num_cycles=50)
    turns = parallel_to_aec(hg.parallel_env(max_cycles=2))
    turns.reset(seed=0)
    for agent in turns.agent_iter():
        turns.step(None if turns.truncations[agent] else 1)


@pytest.mark.market
def test_the_parallel_env_plays_what_the_vector_env_does():
    env = hg.parallel_env("calm", reward="sampled", max_cycles=30, render_mode="ansi")
    envs = gym.make_vec(ID, 2, market="calm", reward="sampled")
    env.reset(seed=3), envs.reset(seed=3)
    for _ in range(30):
        seen, rewards, _, truncated, infos = env.step({"company_1": 4, "company_0": 7})
        wanted, paid, *_ = envs.step([7, 4])
        assert np.array_equal(list(seen.values()), wanted) and list(rewards.values()) == list(paid)
        assert env.state().tolist() == [infos["company_0"]["age"], infos["company_1"]["age"]]
    assert env.state() in env.state_space and all(truncated.values()) and env.agents == []
    assert "L at 2 + H at 3.75" in env.render().splitlines()[0]
    with pytest.raises(gym.error.ResetNeeded):
        env.step({})
    env.reset()
    with pytest.raises(hg.InputError, match="must have the keys company_0 and company_1"):
        env.step({"company_0": 1})


@pytest.mark.market
def test_a_loop_of_ones_own_records_a_pair_or_an_agent_in_the_parallel_env(tmp_path):
    from pettingzoo.utils import BaseParallelWrapper

    env = hg.parallel_env("scarce", reward="sampled")
    with hg.Recorder(tmp_path, algo="mine", problem="scarce", seed=0) as run:
        assert run.record(1, ["ignore-the-rival"] * 2) == pytest.approx(1.3417997)
        assert run.record(2, lambda seen: 8, env=env) == 0
    with pytest.raises(hg.InputError, match="must be one of hdmap-gym's envs"):
        hg.estimate(lambda seen: 8, BaseParallelWrapper(env))  # which might change anything


LEARNERS = """
def plays_itself(task):
    envs = task.make_vec(4)
    envs.reset()
    for _ in range(task.steps // 4):
        envs.step([0] * 4)
    task.record(lambda seen: envs.single_action_space.n - 1, envs)

def plays_alone(task):
    task.make_env()
"""


def test_a_users_learner_is_ranked_with_no_regret(cli):
    Path("rivals.py").write_text(LEARNERS)
    algos = "--algo=rivals:plays_itself", "--algo=rivals:plays_alone", "--algo=ignore-the-rival"
    printed = cli("train", "--problem=scarce", *algos, "--algo=psrl", "--steps=400", "--out=runs")
    assert printed.err.count("is not applicable") == 2
    (league,) = cli.json("report", "runs")["leagues"]
    rows = [(row["algo"], round(row["gap"], 3), row["regret"]) for row in league["ranking"]]
    assert rows == [("rivals:plays_itself", 0, None), ("ignore-the-rival", 1.342, None)]
    assert Path("runs/report/figures/scarce-offers.pdf").exists()
    page = Path("runs/report/index.html").read_text()
    assert "bound" not in page and "regret" not in page.lower()


@pytest.mark.train
def test_dqn_and_ppo_play_themselves(cli):
    from stable_baselines3 import PPO

    cli("train", "--problem=scarce", "--steps=8000", "--set=n_envs=249", "--out=runs")
    dqn, ppo = (Run.load(f"runs/{algo}") for algo in ("dqn", "ppo"))
    assert (
        dqn.result.figures["sampled_gap"] == dqn.result.gap == hg.evaluate("scarce", "runs/dqn").gap
    )
    model = PPO.load("runs/ppo/model.zip")
    assert hg.evaluate("scarce", model).gap == ppo.result.gap
    sampling = hg.Policy.from_agent(model, gym.make_vec(ID, 2), deterministic=False)
    sampled = json.loads(Path("runs/ppo/result.json").read_text())["figures"]["sampled_gap"]
    assert hg.evaluate("scarce", sampling).gap == pytest.approx(sampled) != ppo.result.gap
