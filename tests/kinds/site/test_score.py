import math

import numpy as np
import pytest
from oracle import (
    LOSSES,
    arrays,
    edgy_problem,
    exact_cost,
    fleet,
    loss_value,
    money_and_fail,
    random_road,
    stationary_cost,
    threshold_rules,
    value_iteration,
)
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.kinds.site.score import exact_gap

FLIP = hg.Traffic(states=["a", "b"], transition=[[0, 1], [1, 0]])
NEVER_PAYS = hg.scenario("default").with_loss("deadline:8")


def under(loss, problem):
    return problem.model_copy(update={"loss": loss, "beta": 0.8})


@pytest.mark.parametrize("loss", LOSSES)
def test_tables_cost_what_the_oracle_says_and_their_gap_splits_by_age(loss):
    finite, seeds = 0, range(200 if loss == "square" else 30)
    for seed in seeds:
        try:
            problem, rng = edgy_problem(seed).with_loss(loss), np.random.default_rng(seed)
        except hg.InputError:  # even everybody is too slow for the exponential
            continue
        policy = hg.Policy.from_table(rng.integers(problem.action_count, size=rng.integers(1, 12)))
        score = hg.evaluate(problem, policy)
        cost = float(exact_cost(problem, policy.switches))
        if loss == "exponential:0.08" and math.isfinite(score.mean_age):
            fail = money_and_fail(problem, policy(100))[1]
            ends = any(money_and_fail(problem, action)[1] == 0 for _, action in policy.switches)
            cost = math.inf if fail * math.exp(0.08) >= 1 and not ends else cost
        assert score.average_cost == approx(cost, rel=1e-11, abs=0), seed
        assert score.gap >= 0 and 0 <= score.agreement <= 1, seed
        if math.isfinite(score.gap):
            finite += 1
            assert hg.gap_by_age(problem, policy, 20).sum() == approx(score.gap, 1e-8, 1e-11), seed
    assert finite > len(seeds) / 2


@pytest.mark.parametrize(
    "problem",
    [hg.scenario("lh"), random_road(1), *(under(loss, random_road(0, 2)) for loss in LOSSES)],
)
def test_random_policies_against_the_stationary_distribution(problem):
    chances = np.random.default_rng(0).dirichlet(np.ones(4), (6, problem.state_count))
    policy = hg.Policy.from_probabilities(chances)
    cost, mass = stationary_cost(problem, chances)
    score = hg.evaluate(problem, policy, overdue_after=4)
    assert score.average_cost == approx(cost, rel=1e-7 if "4" in problem.loss else 1e-9)
    assert score.overdue == approx(mass[4:].sum(), rel=1e-9)
    assert score.mean_age == approx(mass.sum(axis=1) @ np.arange(1, 201), rel=1e-9)
    assert hg.stationary_distribution(problem, policy, 200).ravel() == approx(
        mass.ravel(), abs=1e-12
    )
    assert hg.gap_by_age(problem, policy).sum() == approx(score.gap, rel=1e-9)


@pytest.mark.parametrize(
    "problem",
    [
        hg.scenario("default"),
        random_road(2),
        NEVER_PAYS,
        under("linear", random_road(2, 2)),
        under("change:0.3", random_road(2, 2)),
        under((0, 0, 1, 1, 5, 20), random_road(2, 2)),
        random_road(2, 2).with_loss("change:0.3"),
    ],
)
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


@pytest.mark.parametrize("loss", LOSSES)
def test_episode_cost_against_powers_of_the_chain(loss):
    problem, table = under(loss, random_road(5, 2)), np.repeat([0, 0, 1] + [3] * 77, 2)
    moves, costs = arrays(problem, 80)
    moves, costs = moves[table, np.arange(160)], costs[np.arange(160), table]
    (_, to_b), (to_a, _) = problem.transition
    mass, total = np.append([to_a, to_b], np.zeros(158)) / (to_a + to_b), 0.0
    for _ in range(1000):
        total, mass = total + mass @ costs, mass @ moves
    score = hg.evaluate(problem, hg.Policy.from_table(table[::2]))
    assert score.episode_cost == approx(total / 1000, rel=1e-10)


def test_a_stall_under_a_bounded_loss_costs_its_limit_and_says_so():
    problem, stalling = under("deadline:8", hg.scenario("default")), hg.Policy.from_table([3, 0])
    score = hg.evaluate(problem, stalling, overdue_after=500)
    assert (score.average_cost, score.mean_age, score.overdue) == (0.8, math.inf, 1)
    assert "still finite" in score.explanation and "0.8 a slot" in score.explanation
    assert hg.stationary_distribution(problem, stalling, 3).tolist() == [0, 0, 1]
    assert hg.gap_by_age(problem, stalling, 3) == approx([0, 0, score.gap])


@pytest.mark.parametrize("traffic", [None, FLIP])
@pytest.mark.parametrize("loss", ["deadline:8", "change:0.2"])
def test_where_never_recruiting_is_optimal(loss, traffic):
    problem = NEVER_PAYS.model_copy(update={"loss": loss, "traffic": traffic})
    for name in ("optimal", "single-threshold", "myopic", "dynamic-pricing", "quality-blind"):
        score = hg.evaluate(problem, name)
        assert (score.average_cost, score.gap, score.agreement) == (0.1, 0, 1)
        assert "never recruiting is optimal" in score.explanation
    eager = hg.evaluate(problem, "zero-wait")
    assert (eager.agreement, eager.thresholds_found) == (0, False)
    assert hg.gap_by_age(problem, "zero-wait", 5).sum() == approx(eager.gap)
    shortfalls = [0, *(0.1 * (1 - loss_value(loss, age)) for age in range(1, 20))]
    assert hg.relative_values(problem, 20).reshape(20, -1)[:, 0] == approx(np.cumsum(shortfalls))


def test_one_phase_stalls_and_the_other_does_not():
    problem = fleet(0.5, ((1, 0), 1, 2), traffic=FLIP, loss="deadline:3")
    # From "b", every second slot finds the bus. From "a", none does.
    score = hg.evaluate(problem, hg.Policy.from_table([0, 1, 0]), overdue_after=1)
    assert score.average_cost == approx(0.5 * 0.5 + 0.5 * 0.5)
    assert (score.mean_payment, score.overdue, score.stall_probability) == (0.5, 0.75, 0.5)


@pytest.mark.parametrize(("rate", "finite"), [(0.34, True), (0.35, False)])
def test_a_last_row_that_is_too_slow_for_an_exponential(rate, finite):
    # L alone halves the survivors every second slot: the spectral radius is exp(-0.3466).
    problem = fleet(0.5, ((0.5, 0), 1, 1), (0.9, 1, 5), traffic=FLIP, loss=f"exponential:{rate}")
    slow = hg.Policy.from_table([1])
    score = hg.evaluate(problem, slow)
    assert math.isfinite(score.average_cost) == finite == (score.explanation is None)
    assert score.mean_age == approx(3.5) and score.stall_probability == 0
    assert hg.gap_by_age(problem, slow).sum() == approx(score.gap)


def test_a_slow_last_row_counts_only_where_it_can_be_reached():
    traffic = hg.Traffic(states=["a", "b"], transition=[[0.9, 0.1], [1, 0]])
    problem = fleet(0.5, ((1, 1), 1, 1), traffic=traffic, loss="exponential:0.5")
    assert hg.evaluate(problem, hg.Policy.from_table([[1, 1], [0, 1]])).average_cost == 0.5
    assert hg.evaluate(problem, hg.Policy.from_table([[1, 0], [0, 1]])).gap == math.inf


def test_ages_too_rare_for_a_float_and_too_dear_for_one_still_count():
    problem = fleet(0.5, (0.5, 1, 1), (0.9, 1, 1), loss="exponential:0.5")
    for switches in ([(1, 1), (3000, 0), (4200, 3)], [(1, 3), (400, 0), (2400, 3)]):
        policy = hg.Policy.from_switches(switches)
        score = hg.evaluate(problem, policy)
        assert score.average_cost == approx(float(exact_cost(problem, switches)), rel=1e-10)
        assert hg.gap_by_age(problem, policy).sum() == approx(score.gap, rel=1e-9)
    late = hg.evaluate(problem, hg.Policy.from_switches([(1, 0), (2000, 3)]))
    assert late.average_cost == math.inf and "too large" in late.explanation
    assert hg.advantages(problem, 2000)[-1].tolist() == [math.inf] * 3 + [0]
    with pytest.raises(hg.InputError, match="at most 1,419"):
        hg.to_arrays(problem, 2000)


@pytest.mark.parametrize("loss", LOSSES)
def test_the_arrays_are_the_oracles(loss):
    problem = under(loss, random_road(0, 2))
    (moves, rewards), (expected, costs) = hg.to_arrays(problem, 12), arrays(problem, 12)
    assert np.allclose(moves, expected, 1e-12, 0) and np.allclose(-rewards, costs, 1e-12, 0)


def test_the_optimum_has_no_gap_even_where_its_cost_is_ill_conditioned():
    assert hg.evaluate(fleet(0.5, (0.5, 1, 1), loss="exponential:0.693147"), "optimal").gap == 0


def test_gaps_where_the_optimum_is_free():
    problem = fleet(0.5, (1, 1, 0), (0.5, 0.5, 1))
    assert hg.evaluate(problem, "optimal").gap == 0
    assert hg.evaluate(problem, "zero-wait").gap == math.inf


@pytest.mark.parametrize(
    "problem",
    [
        *map(hg.scenario, ("lh", "hl", "rush-hour", "deadline")),
        *(under(loss, random_road(1, 2)) for loss in LOSSES[3:]),
        fleet(0.02, ((1, 0), 1, 3), ((0.5, 0.5), 1, 5), traffic=FLIP),
    ],
)
def test_single_threshold_is_the_best_of_its_kind(problem):
    rules = (rule for action in (1, 2, 3) for rule in threshold_rules([0, action], 20))
    least = min(exact_gap(problem, hg.Policy.from_switches(rule)) for rule in rules)
    assert hg.evaluate(problem, "single-threshold").gap == approx(least)


def test_quality_blind_recruits_everybody_where_it_sees_no_finite_cost():
    problem = fleet(0.5, (0.9, 1, 1), (0.1, 0, 1), loss="exponential:1")
    assert hg.baseline("quality-blind", problem).switches == [(1, 3)]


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
