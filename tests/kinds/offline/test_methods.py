"""The reference methods, by hand on a tiny log and against exact costs on long ones."""

import math
import warnings

import gymnasium as gym
import numpy as np
import pytest
from oracle import fleet
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.kinds.offline.estimators import METHODS
from hdmap_gym.kinds.offline.learning import cloned, pessimistic

pytestmark = pytest.mark.filterwarnings("ignore::hdmap_gym.base.errors.InputWarning")

NOBODY, TARGET = hg.Policy.from_table([0]), hg.Policy.from_table([0, 0, 3])
# These two differ only at young ages, so that no weight is large.
OLD = [0.1, 0.1, 0.1, 0.7]
LOGGER = hg.Policy.from_probabilities([[0.5, 0.2, 0.2, 0.1], [0.3, 0.3, 0.2, 0.2], OLD])
COVERED = hg.Policy.from_probabilities([[1, 0, 0, 0], [0, 1, 0, 0], OLD])


def error(data, target, method, problem):
    return abs(
        hg.off_policy_cost(data, target, method) / hg.evaluate(problem, target).average_cost - 1
    )


def test_a_tiny_log_by_hand():
    """Three cycles: wait and recruit, recruit at once, and wait and recruit twice."""
    ages, actions = [[1], [2], [1], [1], [2], [3], [1]], [0, 1, 1, 0, 1, 1]
    chances = [0.5, 0.25, 0.5, 0.5, 0.25, 0.5]
    data = hg.Dataset(ages, actions, [-1, -4, -9, -1, -2, -6], chances, env="lh")
    target = hg.Policy.from_table([0, 1])
    assert hg.off_policy_cost(data, target) == approx((1 + 3 + 6 / 2) / 2.5)
    weights = np.array([2, 8, 0, 2, 8, 16])
    expected = weights @ -data.rewards / weights.sum()
    assert hg.off_policy_cost(data, target, "importance") == approx(expected)
    assert math.isnan(hg.off_policy_cost(data, hg.Policy.from_table([2]), "importance"))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("problem", ["default", "rush-hour"])
def test_the_error_falls_as_a_log_that_covers_the_target_grows(problem, method):
    def typical(steps):
        logs = (hg.collect(problem, LOGGER, steps, seed) for seed in range(5))
        return np.mean([error(data, COVERED, method, problem) for data in logs])

    assert typical(100_000) < min(typical(1_000) / 3, 0.02)


def test_each_method_is_near_in_a_city():
    city = hg.City(sites=["default", "fig6"], cap=1, max_age=6)
    data = hg.collect(city, "oldest-first", 8_000, epsilon=0.3)
    assert -data.rewards.mean() > 1.05 * hg.evaluate(city, "oldest-first").average_cost
    assert max(error(data, "oldest-first", method, city) for method in METHODS) < 0.025


def test_the_table_stays_wrong_on_a_confounded_log_and_says_so():
    def typical(steps, observation):
        data = hg.collect("drift", "optimal", steps, epsilon=0.2, observation=observation)
        return error(data, hg.Policy.from_switches([(1, 0), (6, 3)]), "model", "drift")

    with pytest.warns(UserWarning, match="hides the traffic"):
        assert min(typical(100_000, "hidden"), typical(1_000_000, "hidden")) > 0.08
    assert typical(1_000_000, "age") < 0.03


def test_doubly_robust_stands_wrong_probabilities_and_importance_weights_do_not():
    data = hg.collect("default", LOGGER)
    wrong = np.where(data.observations[:-1, 0] == 2, 1, data.probabilities)
    data = hg.Dataset(data.observations, data.actions, data.rewards, wrong, env="default")
    assert error(data, COVERED, "doubly-robust", "default") < 0.02
    assert error(data, COVERED, "importance", "default") > 0.1


@pytest.mark.parametrize("method", METHODS)
def test_it_says_when_the_log_does_not_cover_the_target(method):
    data = hg.collect("lh", "zero-wait", epsilon=0.4)
    for target in (hg.Policy.from_switches([(1, 0), (12, 3)]), NOBODY):
        with pytest.warns(hg.CoverageWarning, match="does not cover the target"):
            hg.off_policy_cost(data, target, method)
    with warnings.catch_warnings(action="error"):
        assert error(data, hg.Policy.from_table([0, 3]), method, "lh") < 0.02


def test_a_reset_is_no_update():
    data = hg.collect("default", TARGET, epsilon=0.2, max_episode_steps=5)
    assert error(data, TARGET, "model", "default") < 0.15


def test_what_cannot_be_estimated_is_refused():
    site, city = hg.collect("lh", "random", 9), hg.collect("pair", "random", 9)
    blind, hidden = site.without_problem(), hg.collect("offline-confounded", steps=9)
    for message, arguments in {
        "recruits a type beyond the 2": (blind, hg.Policy.from_table([9])),
        "is for the vehicle types": (blind, hg.solve("four-types").policy),
        "needs 2 traffic states, but the log does not show": (hidden, "optimal"),
        "which the log is not from": (blind, hg.baseline("myopic", "pair")),
        "the log is from a city": (city.without_problem(), TARGET),
        "withholds its problem": (blind, "optimal"),
        "must be a policy": (blind, print),
        "needs the logger's probabilities": (hidden, TARGET, "importance"),
        "action for each site": (hg.collect("pair", "random", 9, action="sites"), "myopic"),
        "must be a Dataset": ("log.npz", TARGET),
        "did you mean 'doubly-robust'": (site, TARGET, "doubly_robust"),
    }.items():
        with pytest.raises(hg.InputError, match=message):
            hg.off_policy_cost(*arguments)


def learned(learn, data, *more):
    env = gym.make("HDMapRecruit-v0", problem=data.problem, max_age=50)
    return hg.Policy.from_agent(learn(data, *more), env)


def test_the_clone_is_the_logger_without_its_noise():
    policy = learned(cloned, hg.collect("lh", "myopic", 20_000, epsilon=0.2))
    assert np.array_equal(policy.most_likely().table(9), hg.baseline("myopic", "lh").table(9))
    assert policy.table(50)[-1] == approx([0, 1 / 3, 1 / 3, 1 / 3])


def test_the_pessimistic_table_beats_its_logger_and_needs_evidence_to_leave_it():
    policy = learned(pessimistic, hg.collect("lh", NOBODY, epsilon=0.4))
    assert hg.evaluate("lh", policy).gap < 0.02
    # One lucky slot makes a dear type look free.
    problem, actions = fleet(0.1, (0.9, 1, 1), (0.9, 1, 9)), [1] * 99 + [2]
    data = hg.Dataset([[1]] * 101, actions, [0, -2] * 49 + [-2, 0], env=problem)
    assert [learned(pessimistic, data, caution).most_likely()(1) for caution in (0, 2)] == [2, 1]
