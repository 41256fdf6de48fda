import math

import numpy as np
import pytest
from oracle import (
    arrays,
    edgy_problem,
    exact_cost,
    fleet,
    random_road,
    stationary_cost,
    threshold_rules,
    value_iteration,
)
from pytest import approx

import hdmap_gym as hg


def test_tables_cost_what_the_oracle_says_and_their_gap_splits_by_age():
    finite = 0
    for seed in range(200):
        problem, rng = edgy_problem(seed), np.random.default_rng(seed)
        policy = hg.Policy.from_table(rng.integers(problem.action_count, size=rng.integers(1, 12)))
        score = hg.evaluate(problem, policy)
        cost = float(exact_cost(problem, policy.switches))
        assert score.average_cost == approx(cost, rel=1e-11, abs=0), seed
        assert score.gap >= 0 and 0 <= score.agreement <= 1, seed
        if math.isfinite(score.gap):
            finite += 1
            assert hg.gap_by_age(problem, policy, 20).sum() == approx(score.gap, 1e-8, 1e-11), seed
    assert finite > 100


@pytest.mark.parametrize("problem", [hg.scenario("lh"), random_road(0), random_road(1)])
def test_random_policies_against_the_stationary_distribution(problem):
    chances = np.random.default_rng(0).dirichlet(np.ones(4), (6, problem.state_count))
    policy = hg.Policy.from_probabilities(chances)
    cost, mass = stationary_cost(problem, chances)
    score = hg.evaluate(problem, policy)
    assert score.average_cost == approx(cost, rel=1e-9)
    assert score.mean_age == approx(mass.sum(axis=1) @ np.arange(1, 201), rel=1e-9)
    assert hg.stationary_distribution(problem, policy, 200).ravel() == approx(
        mass.ravel(), abs=1e-12
    )
    assert hg.gap_by_age(problem, policy).sum() == approx(score.gap, rel=1e-9)


@pytest.mark.parametrize("problem", [hg.scenario("default"), random_road(2)])
def test_advantages_and_values_against_value_iteration(problem):
    choices = value_iteration(problem)[1][:30]
    values = choices.min(axis=2)
    expected = (choices - values[..., None]).ravel()
    assert hg.advantages(problem, 30).ravel() == approx(expected, abs=1e-7)
    assert hg.relative_values(problem, 30).ravel() == approx(
        (values - values[0, 0]).ravel(), abs=1e-7
    )


def test_agreement_is_the_optimal_mass_where_the_actions_match():
    problem, table = hg.scenario("default"), [0, 0, 2]
    best = [0, 0, 1, 2, 2, 2, 3]
    mass = stationary_cost(problem, np.eye(4)[best][:, None])[1].ravel()
    score = hg.evaluate(problem, hg.Policy.from_table(table))
    assert score.agreement == approx(mass[[0, 1, 3, 4, 5]].sum())
    assert not score.thresholds_found
    assert hg.evaluate(problem, hg.Policy.from_table(best)).thresholds_found


def test_a_stall_is_infinite_and_explained_but_its_episode_is_finite():
    score = hg.evaluate("default", hg.Policy.from_table([0, 3, 3, 0]))
    assert score.average_cost == score.gap == math.inf
    assert score.stall_probability == approx((0.7 * 0.335) ** 2)
    assert "age 4" in score.explanation
    idle = hg.evaluate("default", hg.Policy.from_table([0]))
    assert idle.episode_cost == approx(0.1 * sum(age**2 for age in range(1, 1001)) / 1000)


def test_a_stall_is_decided_by_structure_not_by_underflow():
    remote = hg.Policy.from_switches([(1, 3), (5000, 0)])
    assert hg.evaluate("default", remote).gap == math.inf
    sure = fleet(0.1, (1, 1, 2))
    assert hg.evaluate(sure, hg.Policy.from_table([1, 0])).average_cost == approx(1.8)


def test_episode_cost_against_powers_of_the_chain():
    problem, table = hg.scenario("lh"), np.array([0, 0, 1] + [3] * 57)
    moves, costs = arrays(problem, 60)
    mass, total = np.eye(60)[0], 0.0
    for _ in range(1000):
        total += mass @ costs[np.arange(60), table]
        mass = mass @ moves[table, np.arange(60)]
    assert hg.evaluate(problem, hg.Policy.from_table(table)).episode_cost == approx(total / 1000)


def test_gaps_where_the_optimum_is_free():
    problem = fleet(0.5, (1, 1, 0), (0.5, 0.5, 1))
    assert hg.evaluate(problem, "optimal").gap == 0
    assert hg.evaluate(problem, "zero-wait").gap == math.inf


@pytest.mark.parametrize("name", ["lh", "hl", "rush-hour"])
def test_single_threshold_is_the_best_of_its_kind(name):
    rules = (rule for action in (1, 2, 3) for rule in threshold_rules([0, action], 25))
    least = min(hg.evaluate(name, hg.Policy.from_switches(rule)).gap for rule in rules)
    assert hg.evaluate(name, "single-threshold").gap == approx(least)


def test_dynamic_pricing_is_the_best_ladder_by_cost():
    problem = hg.scenario("none-l")
    least = min(exact_cost(problem, rule) for rule in threshold_rules([0, 1, 3], 30))
    assert hg.evaluate(problem, "dynamic-pricing").average_cost == approx(float(least))


def test_the_other_comparison_policies():
    problem = hg.scenario("lh")
    assert hg.baseline("zero-wait", problem).switches == [(1, 3)]
    assert hg.baseline("random", problem).table(1).tolist() == [[0.25] * 4]
    assert hg.baseline("myopic", problem).table(40).tolist() == [*arrays(problem, 40)[1].argmin(1)]
    blind = fleet(0.1, (0.45, 0.6, 4), (0.8, 0.6, 12))
    assert hg.baseline("quality-blind", problem) == hg.solve(blind).policy
