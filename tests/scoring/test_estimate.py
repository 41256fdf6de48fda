import math
import random

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

import hdmap_gym as hg
from hdmap_gym.kinds import kind_in, load
from hdmap_gym.scoring import estimate as estimates

RULE = [0, 0, 1, 1, 3]  # on `lh`, it is wrong in every cycle


def estimate(agent, env, slots, seed=0):
    """The simulation, even of an agent whose exact score it can then be checked against."""
    return estimates.estimate(kind_in(env), agent, env, slots, seed)[0]


def site(problem="lh", **arguments):
    return gym.make("HDMapRecruit-v0", problem=problem, **arguments)


def act(observation):
    return RULE[min(int(np.ravel(observation)[-1]), len(RULE)) - 1]


class Model:
    """`act`, in SB3's style."""

    def predict(self, observations, deterministic):
        return np.take(RULE, observations[:, -1].astype(int) - 1, mode="clip"), None


class Recurrent:
    """The same, from a count that it keeps in its state."""

    def predict(self, observations, deterministic, state=0, episode_start=None):
        ages = np.where(observations[:, 0] == 1, 1, state + 1)
        return np.take(RULE, ages - 1, mode="clip"), ages


def agrees(score, gap):
    return 0 < score.std_error < gap / 8 and abs(score.gap - gap) < 3.5 * score.std_error


class OwnLimit(gym.Wrapper):
    """Ends an episode at age 3, where a reset would be a free update."""

    def step(self, action):
        observation, reward, _, _, info = self.env.step(action)
        return observation, reward, info["age"] == 3, False, info


@pytest.mark.parametrize(
    ("agent", "make"),
    [
        (act, lambda: site(max_episode_steps=3)),
        (act, lambda: OwnLimit(site())),
        (act, lambda: wrappers.Autoreset(wrappers.FrameStackObservation(site(), 3))),
        (act, lambda: gym.make_vec("HDMapRecruit-v0", 100, problem="lh", max_episode_steps=3)),
        (Recurrent(), site),
        (Model(), lambda: gym.vector.SyncVectorEnv([site] * 3)),
        (hg.Policy.from_table(RULE), lambda: site(observation="discrete")),
    ],
)
def test_an_estimate_agrees_with_the_exact_score(agent, make):
    exact = hg.evaluate("lh", hg.Policy.from_table(RULE))
    score = estimate(agent, make(), slots=4000)
    assert agrees(score, exact.gap)
    assert (score.exact, score.against, score.optimal_cost) == (
        False,
        "optimum",
        exact.optimal_cost,
    )
    assert score.mean_age == pytest.approx(exact.mean_age, rel=0.05)
    assert score.mean_payment == pytest.approx(exact.mean_payment, rel=0.05)


def test_the_interval_covers_the_exact_gap_about_95_times_in_100():
    policy = hg.Policy.from_table(RULE)
    gap, envs = hg.evaluate("lh", policy).gap, gym.make_vec("HDMapRecruit-v0", 40, problem="lh")
    scores = [estimate(policy, envs, slots=4000, seed=seed) for seed in range(40)]
    errors = np.array([(score.gap - gap) / score.std_error for score in scores])
    assert (abs(errors) < 1.96).sum() >= 35
    assert 0.7 < errors.std() < 1.35 and abs(errors.mean()) < 0.5


def test_lanes_in_step_do_not_share_an_error():
    sure = hg.Problem(beta=0.01, vehicles=[{"name": "a", "arrival": 1, "quality": 1, "cost": 1}])
    policy = hg.Policy.from_switches([(1, 0), (70, 1)])
    envs = gym.make_vec("HDMapRecruit-v0", 40, problem=sure)
    assert agrees(estimate(policy, envs, slots=4000), hg.evaluate(sure, policy).gap)


def test_every_slot_of_a_repeated_action_counts():
    class Twice(gym.Wrapper):
        def step(self, action):
            self.env.step(action)
            return self.env.step(action)

    env = Twice(site(reward="sampled"))
    env.reset(seed=0)
    observation, ages = [1], []
    env.unwrapped.watchers.append(lambda played: ages.append(played.ages))
    for _ in range(5000):
        observation = env.step(act(observation))[0]
    assert estimate(act, env, slots=10_000).mean_age == pytest.approx(np.mean(ages), rel=0.03)
    assert len(ages) == 10_000


class Counter:
    """`act` from a count of its own, and with a coin of its own at age 2."""

    def __init__(self):
        self.rng = np.random.default_rng(0)

    def reset(self):
        self.age = 0

    def __call__(self, observation):
        self.age = 1 if observation[0] == 1 else self.age + 1
        return int(self.rng.integers(4)) if self.age == 2 else act(self.age)


def test_an_agent_with_state_gets_a_copy_in_each_lane():
    chances = np.eye(4)[RULE]
    chances[1] = 0.25
    gap = hg.evaluate("lh", hg.Policy.from_probabilities(chances)).gap
    agent, envs = Counter(), gym.make_vec("HDMapRecruit-v0", 8, problem="lh")
    assert agrees(estimate(agent, envs, slots=6000), gap)
    assert not hasattr(agent, "age") and agent.rng.random() == np.random.default_rng(0).random()
    assert agrees(estimate(lambda seen: chances[min(int(seen[0]), 5) - 1], site(), 4000), gap)


def test_one_seed_gives_one_estimate_and_nothing_else_moves():
    def noisy(observation):
        return np.random.randint(4) & random.getrandbits(2)

    def draws():
        return random.random(), np.random.random(), [env.step(3)[4] for _ in range(20)]

    env, after = site(), []
    for seeds in ([], [0, 0, 1]):
        random.seed(1), np.random.seed(1), env.reset(seed=1)
        scores = [estimate(noisy, env, slots=400, seed=seed) for seed in seeds]
        after.append(draws())
    assert after[0] == after[1]
    assert scores[0] == scores[1] != scores[2]


def test_an_age_that_runs_away():
    def late_trap(observation):
        return 0 if observation[0] > 4 else 2

    score = estimate(late_trap, site(), slots=2000)
    assert (score.gap, score.mean_age) == (math.inf, math.inf)
    assert "for ever" in score.explanation
    assert estimate(late_trap, site("deadline"), slots=2000).average_cost == pytest.approx(0.9)


def test_a_city_under_either_form_of_action():
    policy = hg.baseline("oldest-first", "pair")
    gap = hg.evaluate(load("pair").problem, policy).gap
    flat = gym.make_vec("HDMapRecruitCity-v0", 40, city="pair", action="flat")
    assert agrees(estimate(policy, flat, slots=4000), gap)
    assert agrees(estimate(policy, gym.make("HDMapRecruitCity-v0", city="pair"), 2000), gap)


@pytest.mark.train
def test_a_model_under_a_normaliser_and_a_frame_stack():
    from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

    class Normalised(Model):
        def predict(self, observations, deterministic):
            return super().predict((observations * 2 + 3).round(), deterministic)

    normaliser = VecNormalize(hg.sb3.make_vec_env("lh", n_envs=40))
    normaliser.obs_rms.mean[:], normaliser.obs_rms.var[:] = 3, 4
    score = estimate(Normalised(), VecFrameStack(normaliser, 2), slots=4000)
    assert agrees(score, hg.evaluate("lh", hg.Policy.from_table(RULE)).gap)
    assert normaliser.training and normaliser.obs_rms.mean == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((act, gym.make("CartPole-v1")), "hdmap-gym's envs"),
        ((3, site()), "agent: must be"),
        ((lambda _: None, site()), "must return an action"),
        ((lambda _: 4, site()), "action 4|from 0 to 3"),
        ((act, site(), 0), "slots"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(hg.InputError, match=message):
        hg.estimate(*arguments)


@pytest.mark.parametrize(
    "other", [{"problem": "hl"}, {"problem": hg.scenario("lh").with_loss("linear")}]
)
def test_copies_of_different_problems_are_refused(other):
    envs = gym.vector.SyncVectorEnv(
        [
            lambda: gym.make("HDMapRecruit-v0", problem="lh"),
            lambda: gym.make("HDMapRecruit-v0", **other),
        ]
    )
    with pytest.raises(hg.InputError, match="copies have different problems"):
        hg.estimate(lambda seen: 3, envs, slots=400)


def with_memory(table):
    """An agent that follows the table, but counts its calls and so has none."""
    calls = []
    return lambda seen: calls.append(1) or table[min(int(seen[0]), len(table)) - 1]


def exponential(rate):
    return gym.make(
        "HDMapRecruit-v0", problem=hg.scenario("default").with_loss(f"exponential:{rate}")
    )


@pytest.mark.parametrize(("rate", "gap"), [(0.3, 0.705), (0.4, math.inf)])
def test_a_table_gets_its_exact_score(rate, gap):
    for agent in (hg.Policy.from_table([0, 0, 1]), lambda seen: int(seen[0] >= 3)):
        score = hg.estimate(agent, exponential(rate))
        assert score.exact and score.gap == pytest.approx(gap, abs=5e-4)
    late_trap = hg.Policy.from_switches([(1, 0), (3, 1), (4, 2), (7, 3), (60, 0)])
    assert hg.estimate(late_trap, site("default")).gap == math.inf


def test_a_policy_goes_through_wrappers_that_change_actions():
    env = wrappers.TransformAction(site(), lambda action: action & 1, None)
    score = hg.estimate(hg.Policy.from_table(RULE), env, slots=8000)
    assert agrees(score, hg.evaluate("lh", hg.Policy.from_table([0, 0, 1])).gap)


def test_a_heavy_tail_gets_no_standard_error():
    light, heavy, infinite = (
        hg.estimate(with_memory([0, 0, 1]), exponential(rate), slots=20_000)
        for rate in (0.05, 0.3, 0.4)
    )
    exact = hg.estimate(hg.Policy.from_table([0, 0, 1]), exponential(0.05))
    assert not light.exact and agrees(light, exact.gap)
    assert heavy.std_error is None and "likely to be larger" in heavy.explanation
    assert (infinite.gap, infinite.std_error, infinite.exact) == (math.inf, None, False)


def test_no_mistake_seen_is_not_an_error_of_zero():
    optimal = hg.solve("default").policy.table(60).tolist()
    score = hg.estimate(with_memory([*optimal, 0]), site("default"), slots=2000)
    assert (score.gap, score.std_error) == (0, None) and "no mistake" in score.explanation


def test_slots_bound_the_work(monkeypatch):
    runs, start = [], estimates.Simulation.__init__
    monkeypatch.setattr(estimates.Simulation, "__init__", lambda *a: runs.append(a[0]) or start(*a))
    problem = hg.scenario("default").model_copy(update={"beta": 1e-8})
    score = hg.estimate(with_memory([0]), site(problem), slots=1000)
    assert runs[0].slots <= 1000 + 6 * 2000
    assert score.std_error is None and "too long for so few slots" in score.explanation
