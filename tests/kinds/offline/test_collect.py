"""A log is what the env would have given, with the true chances of its actions."""

import hashlib

import numpy as np
import pytest
from city_oracle import odd_city
from clock_oracle import QUIET_WEEKEND, road
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.envs.watching import watched_by


def is_near(data, exact):
    means = -data.rewards.reshape(40, -1).mean(axis=1)
    return abs(means.mean() - exact) < 4 * means.std() / 40**0.5 < 0.1 * exact


@pytest.mark.parametrize("reward", ["sampled", "expected"])
@pytest.mark.parametrize("problem", ["lh", "deadline", "rush-hour", "four-types"])
def test_its_mean_cost_and_its_ages_are_the_exact_ones(problem, reward):
    best = hg.solve(problem).policy
    count = hg.scenario(problem).action_count
    policy = hg.Policy.from_probabilities(0.8 * np.eye(count)[best.table(99)] + 0.2 / count)
    data = hg.collect(problem, best, 200_000, epsilon=0.2, reward=reward)
    assert is_near(data, hg.evaluate(problem, policy).average_cost)
    shares = hg.stationary_distribution(problem, policy, 9).reshape(9, -1).sum(axis=1)
    ages = data.observations[:, 0].clip(max=9).astype(int)
    assert np.bincount(ages, minlength=10)[1:] / len(ages) == approx(shares, abs=0.005)
    assert data.probabilities == approx(data.chances(policy)[np.arange(len(data)), data.actions])
    assert len(data.observations) == len(data) + 1 and not data.truncations.any()


def test_on_the_clock():
    problem = road(np.outer(QUIET_WEEKEND, [0.4, 0.2]), 1800, beta=0.02)
    assert is_near(hg.collect(problem, "optimal", 80_000), hg.solve(problem).average_cost)


def test_an_env_that_is_watched_takes_each_step(tmp_path):
    slots = []

    class Watcher:
        def __call__(self, env):
            env.watchers.append(slots.append)

        def __reduce__(self):
            return int, ()

    with watched_by(Watcher(), tmp_path):
        data = hg.collect("rush-hour", "myopic", 20_000, reward="expected")
    assert [slot.actions for slot in slots] == data.actions.tolist()
    assert is_near(data, hg.evaluate("rush-hour", "myopic").average_cost)


@pytest.mark.parametrize("form", ["uniform", "sites", "flat", "greedy"])
def test_in_a_city_the_chances_are_those_of_being_served(form):
    city, rng = odd_city(4, sites=3, max_age=2), np.random.default_rng(0)
    options, masks = hg.flat_actions(city), city.action_count
    policy = {
        "uniform": hg.CityPolicy.uniform(city),
        "sites": hg.CityPolicy.from_site_chances(city, rng.dirichlet([1] * masks, (8, 3))),
        "flat": hg.CityPolicy.from_flat_chances(city, rng.dirichlet([1] * len(options), 8)),
        "greedy": hg.CityPolicy.from_table(city, np.ones((8, 3))),
    }[form]
    data = hg.collect(city, policy, 400, action="flat")
    chances = data.chances(policy, hg.joint_ages(city))
    moves, rewards = hg.to_arrays(city)
    masses = hg.stationary_distribution(city, policy)
    assert masses @ np.einsum("ia,aij->ij", chances, moves) == approx(masses)
    assert masses @ (chances * -rewards).sum(axis=1) == approx(
        hg.evaluate(city, policy).average_cost
    )
    assert data.probabilities == approx(data.chances(policy)[np.arange(400), data.actions])
    by_site = hg.collect(city, policy, 400, action="sites")
    assert np.array_equal(by_site.actions, options[data.actions])


def test_resets_come_only_when_they_are_asked_for():
    data = hg.collect("lh", hg.Policy.from_table([0]), 8, max_episode_steps=3, max_age=3)
    assert data.observations.ravel().tolist() == [1, 2, 3, 1, 2, 3, 1, 2, 3]
    assert data.next_observations.ravel().tolist() == [2, 3, 3, 2, 3, 3, 2, 3]
    assert np.flatnonzero(data.truncations).tolist() == [2, 5]
    assert -data.rewards[:4] == approx([0.1, 0.4, 0.9, 0.1])


def test_every_observation_shows_the_same_run():
    plain, discrete, hidden = (
        hg.collect("drift", "optimal", 3000, 5, epsilon=0.2, observation=observation)
        for observation in ("age", "discrete", "hidden")
    )
    ages, scarce = plain.observations[:, 0], plain.observations[:, 2]
    assert np.array_equal(discrete.observations, 2 * (ages - 1) + scarce)
    assert np.array_equal(discrete.chances("optimal"), plain.chances("optimal"))
    assert np.array_equal(hidden.observations[1:, 1:3] @ [1, 2], plain.actions)
    assert hidden.probabilities is None  # the logger saw what the log does not show
    assert hg.collect("drift", "age-only", 9, observation="hidden").probabilities.min() == 1
    assert not np.array_equal(plain.actions, hg.collect("drift", "optimal", 3000, 6).actions)


def test_the_named_logs_never_change():
    digest = hashlib.sha256()
    for name in ("wide", "narrow", "impatient", "long-wait", "city", "confounded"):
        data, same = (hg.collect(f"{suite}-{name}", steps=500) for suite in ("offline", "ope"))
        assert np.array_equal(data.rewards, same.rewards)
        digest.update(repr([data.actions.tolist(), data.rewards.round(9).tolist()]).encode())
    assert digest.hexdigest()[:12] == "62a4aaab71b5"


@pytest.mark.parametrize(
    ("message", "arguments", "more"),
    [
        ("at most 100,000,000", ("lh", "optimal", 10**8 + 1), {}),
        ("steps: must be a whole number", ("lh", "optimal", 0), {}),
        ("epsilon: must be less than or equal to 1", ("lh", "optimal"), {"epsilon": 2}),
        ("did you mean 'max_age'", ("lh", "optimal"), {"maxage": 2}),
        ("policy: is missing", ("lh",), {}),
        ("has its own policy", ("offline-wide", "myopic"), {}),
        ("logger: unknown value", ({"logged": "lh", "logger": "policy.json"},), {}),
        ("too many joint actions", ("city", "myopic"), {}),
        ("must be a policy", ("lh", lambda seen: 0), {}),
    ],
)
def test_refusals(message, arguments, more):
    with pytest.raises(hg.InputError, match=message):
        hg.collect(*arguments, **more)
