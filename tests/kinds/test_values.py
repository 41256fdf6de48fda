"""The values of any policy, against a dense linear solve and a simulation."""

import math

import city_oracle
import gymnasium as gym
import numpy as np
import pytest
from oracle import LOSSES, arrays, fleet, random_road
from pytest import approx

import hdmap_gym as hg

SURE = (1, 1, 3)


def solved_densely(moves, costs, chances, discount):
    """The action values, from moves[action, i, j], and costs and chances by [i, action]."""
    system = np.eye(len(costs)) - (discount or 1) * np.einsum("ia,aij->ij", chances, moves)
    if discount is None:
        system[:, 0] = 1  # the average cost takes the place of the first value, which is 0
    values = np.linalg.solve(system, (chances * costs).sum(axis=1))
    if discount is None:
        return costs - values[0] + (moves @ np.append(0, values[1:])).T
    return costs + discount * (moves @ values).T


def check(problem, policy, discount, expected, chances, **listed):
    own = (expected * chances).sum(axis=1)
    asked = {"policy": policy, "discount": discount, **listed}
    for truth, wanted in (
        (hg.action_values, expected),
        (hg.relative_values, own - own[0]),
        (hg.advantages, expected - own[:, None]),
    ):
        assert truth(problem, **asked).ravel() == approx(wanted.ravel(), rel=1e-7, abs=1e-7)


def check_site(problem, rows, discount, ages=130):
    policy = hg.Policy.from_probabilities(rows)
    chances = policy.table(ages).reshape(-1, problem.action_count)
    expected, listed = solved_densely(*arrays(problem, ages), chances, discount), 12 * len(rows[0])
    check(problem, policy, discount, expected[:listed], chances[:listed], max_age=12)


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize("seed", range(len(LOSSES)))
def test_a_random_policy_on_a_site(seed, discount):
    rng = np.random.default_rng(seed)
    for problem in (hg.scenario("default"), random_road(seed, 2)):
        rows = rng.dirichlet(np.ones(4), (9, problem.state_count))
        rows[-1] = 0, 0.1, 0.1, 0.8
        check_site(problem.with_loss(LOSSES[seed]), rows, discount)


@pytest.mark.parametrize("discount", [None, 0.8])
@pytest.mark.parametrize("loss", ["deadline:6", "change:0.3"])
def test_a_policy_that_stalls_under_a_bounded_loss(loss, discount):
    """It goes on paying a type whose data is never good."""
    road = random_road(0, 2).traffic
    for traffic, arrival in ((None, 0.5), (road, (0.2, 0.9))):
        problem = fleet(0.3, (arrival, 0.6, 2), (arrival, 0, 1), traffic=traffic, loss=loss)
        rows = np.eye(4)[[0, 1, 3, 1, 2]][:, None].repeat(problem.state_count, axis=1)
        check_site(problem, rows, discount)


@pytest.mark.parametrize("problem", ["lh", "rush-hour", "pair"])
def test_with_a_discount_optimal_is_the_best_under_it(problem):
    moves, rewards = hg.to_arrays(problem, 60, sparse=True)
    values = np.zeros(rewards.shape)
    for _ in range(130):
        values = -rewards + 0.8 * np.transpose([one @ values.min(axis=1) for one in moves])
    found = hg.action_values(problem, discount=0.8, max_age=60).reshape(values.shape)
    assert found[:20] == approx(values[:20], rel=1e-7)
    assert hg.advantages(problem, discount=0.8).min(axis=-1) == approx(0, abs=1e-9)


def test_without_a_discount_the_optimal_values_are_those_of_the_optimal_policy():
    for problem in ("none-h", "drift", "pair"):
        own = hg.action_values(problem, hg.solve(problem).policy)
        assert hg.action_values(problem) == approx(own, rel=1e-6, abs=1e-6)


def test_an_infinite_value_is_given_as_such():
    problem, stalls = fleet(0.1, (0.5, 0.6, 2), SURE), hg.Policy.from_table([0, 1, 0])
    assert np.isposinf(hg.action_values(problem, stalls)).all()
    assert np.isposinf(hg.relative_values(problem, policy=stalls)).all()
    assert np.isnan(hg.advantages(problem, policy=stalls)).all()
    # With a discount, never recruiting costs 0.1 * the sum of d ** 2 / 2 ** (d - 1).
    assert hg.action_values(problem, hg.Policy.from_table([0]), 0.5)[0, 0] == approx(1.2)
    compounding = problem.with_loss("exponential:0.5")
    assert np.isposinf(hg.action_values(compounding, stalls, 0.7)).all()
    assert np.isfinite(hg.action_values(compounding, stalls, 0.6, max_age=50)).all()

    # Its own sure update keeps this one from the ages at which it would stall.
    safe = hg.Policy.from_table([0, 2, 0])
    infinite = np.isinf(hg.action_values(problem, safe, max_age=3))
    assert infinite.tolist() == [
        [False] * 4,
        [True, True, False, False],
        [True, True, False, False],
    ]
    assert hg.relative_values(problem, 3, policy=safe).tolist() == approx([0, 1.3, math.inf])
    assert hg.advantages(problem, 3, policy=safe)[1:, [0, 2]].ravel().tolist() == approx(
        [math.inf, 0, math.nan, -math.inf], nan_ok=True
    )
    assert hg.relative_values(problem.with_loss("deadline:2"), 3, policy=safe)[2] == -math.inf


def test_a_discount_of_0_leaves_the_cost_of_one_slot():
    problem = hg.scenario("rush-hour")
    assert hg.action_values(problem, "random", 0, 5).reshape(15, 4) == approx(arrays(problem, 5)[1])


@pytest.mark.parametrize("discount", [None, 0.95])
@pytest.mark.parametrize("seed", range(6))
def test_a_random_policy_in_a_city(seed, discount):
    city = city_oracle.odd_city(seed)
    joint = city_oracle.joint_arrays(city)
    assert list(joint) == list(map(tuple, hg.flat_actions(city).tolist()))
    costs, moves = map(np.array, zip(*joint.values(), strict=True))
    found = hg.to_arrays(city)
    assert found[0] == approx(moves) and found[1] == approx(-costs.T)

    chances = np.random.default_rng(seed).dirichlet(np.ones(len(joint)), city.joint_states)
    policy = hg.CityPolicy.from_flat_chances(city, chances)
    check(city, policy, discount, solved_densely(moves, costs.T, chances, discount), chances)
    masses = hg.stationary_distribution(city, policy)
    assert masses @ np.einsum("ia,aij->ij", chances, moves) == approx(masses, abs=1e-12)


@pytest.mark.parametrize("discount", [None, 0.9])
def test_the_env_pays_what_the_values_say(discount):
    """Without a discount, the totals of two first actions differ as their values do."""
    policy, copies, totals = hg.baseline("myopic", "rush-hour"), 30_000, []
    table = policy.table(200)
    for first in (0, 3):
        envs = gym.make_vec("HDMapRecruitTraffic-v0", copies, reward="sampled")
        states = envs.reset(seed=first, options={"age": 12})[1]["state"]
        actions, total = np.full(copies, first), 0.0
        for slot in range(130):
            _, rewards, _, _, info = envs.step(actions)
            total -= (discount or 1) ** slot * rewards
            actions = table[info["age"] - 1, info["state"]]
        totals.append(total[states == 2])
    values = hg.action_values("rush-hour", policy, discount)[11, 2, [0, 3]]
    error = math.hypot(*(one.std() / math.sqrt(len(one)) for one in totals))
    means = np.array([one.mean() for one in totals])
    assert abs(np.diff(means - values)) < 3.5 * error < abs(np.diff(values))
    assert discount is None or means == approx(values, abs=3.5 * error)


def test_what_has_no_values_is_refused():
    flips = hg.Traffic(states=["a", "b"], transition=[[0, 1], [1, 0]])
    locks = fleet(0.1, ((1, 1), 1, 1), traffic=flips), hg.Policy.from_table([0, 1])
    rarely = hg.Policy.from_switches([(1, 3), (900, 0)])
    for message, arguments in {
        "depends on where it starts": locks,
        "stalls so rarely": ("deadline", rarely),
        "lists every joint state": ("town", "myopic"),
        "a city has its own, 60": ("pair", "myopic", None, 10),
        "at least 0 and below 1": ("lh", "myopic", 1),
        "agent with memory": ("drift", "bayes-filter"),
    }.items():
        with pytest.raises(hg.InputError, match=message):
            hg.action_values(*arguments)
    assert np.isfinite(hg.action_values(*locks, 0.99)).all()
    with pytest.raises(hg.InputError, match="try sparse=True"):
        hg.to_arrays("trio")
