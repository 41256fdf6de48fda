"""A critic's error and bias, for critics whose faults are known."""

import math
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.kinds import kind_in
from hdmap_gym.scoring.critic import critic_error, critic_of
from hdmap_gym.study.results import RunResult


def errors(q, discount, env):
    return critic_error(kind_in(env), critic_of(q, discount), env)


def exact(problem, discount):
    table = -hg.action_values(problem, discount=discount)
    if problem == "pair":
        return lambda seen: table[(seen.astype(int) - 1) @ [60, 1]]
    if problem == "rush-hour":
        return lambda seen: table[seen[:, 0].astype(int) - 1, seen[:, 1:].argmax(axis=1)]
    return lambda seen: table[seen[:, 0].astype(int) - 1]


ENVS = {
    "lh": lambda **more: gym.make("HDMapRecruit-v0", problem="lh", **more),
    "rush-hour": lambda: gym.make_vec("HDMapRecruitTraffic-v0", 2),
    "pair": lambda: gym.make("HDMapRecruitCity-v0", city="pair", action="flat"),
}


@pytest.mark.parametrize("problem", ENVS)
def test_an_offset_is_a_bias_under_a_discount_and_nothing_without(problem):
    env, discounted, average = ENVS[problem](), exact(problem, 0.9), exact(problem, None)
    assert errors(lambda seen: discounted(seen) + 2, 0.9, env) == approx((2, 2), abs=1e-6)
    assert errors(lambda seen: average(seen) + 2, None, env) == approx((0, None), abs=1e-6)


def test_a_state_counts_by_the_greedy_policys_time_there():
    q, share = (
        exact("lh", 0.9),
        hg.stationary_distribution("lh", hg.solve("lh", discount=0.9).policy),
    )
    found = errors(lambda seen: q(seen) - 3 * (seen == 2), 0.9, ENVS["lh"]())
    assert found == approx((3 * share[1] ** 0.5, -3 * share[1]))


def test_ages_past_the_last_that_is_shown_count_with_their_own_values():
    policy = hg.Policy.from_table([1])
    values, shares = hg.action_values("lh", policy, 0.9), hg.stationary_distribution("lh", policy)
    found = errors(lambda seen: np.tile([0, 1, 0, 0], (len(seen), 1)), 0.9, ENVS["lh"](max_age=3))
    assert found.bias == approx(1 + shares @ values[:, 1])


def test_it_is_asked_through_the_wrappers():
    env, q = ENVS["lh"](max_age=99), exact("lh", 0.9)
    halved = gym.wrappers.TransformObservation(env, lambda seen: seen / 2, None)
    assert errors(lambda seen: q(2 * seen), 0.9, halved) == approx((0, 0), abs=1e-9)
    with pytest.raises(hg.InputError, match="which TransformAction changes"):
        errors(q, 0.9, gym.wrappers.TransformAction(env, lambda action: 3 - action, None))


def test_a_stall_is_infinite_and_hidden_traffic_has_no_figure():
    def idle(seen):
        return np.zeros((len(seen), 4))

    assert errors(idle, 0.9, ENVS["lh"]()) == (math.inf, math.inf)
    bounded = gym.make("HDMapRecruit-v0", problem="deadline")
    assert errors(idle, 0.9, bounded).bias == approx(0.9 / (1 - 0.9))
    assert errors(idle, 0.9, gym.make("HDMapRecruitTraffic-v0", observation="hidden")) == (
        None,
        None,
    )


def test_a_bad_critic_gets_one_line():
    for message, critic in {
        r"shape \(1000, 4\), not float32 of shape \(1000, 1\)": (lambda seen: seen, 0.9),
        "gave NaN": (lambda seen: np.full((len(seen), 4), np.nan), 0.9),
        "must be a function": (np.zeros(4), 0.9),
        "discount: must be at least 0 and below 1": (exact("lh", 0.9), 1.5),
    }.items():
        with pytest.raises(hg.InputError, match=message):
            errors(*critic, ENVS["lh"]())


def test_a_run_keeps_the_error_and_its_report_draws_it(cli):
    q, policy = exact("lh", 0.9), hg.solve("lh", discount=0.9).policy
    with hg.Recorder("run", algo="mine", problem="lh", seed=0) as run:
        run.record(10, policy, q=lambda seen: np.zeros((len(seen), 4)), discount=0.9)
        run.record(20, policy, q=lambda seen: q(seen) - 2, discount=0.9)
        run.record(30, policy)
    found = [(point.critic_error, point.critic_bias) for point in RunResult.load("run").curve]
    assert found == [(math.inf, math.inf), approx((2, -2)), (None, None)]
    cli("report", "run")
    assert len(list(Path("run/report/figures").glob("*critic-*.pdf"))) == 2
