import numpy as np
import pytest
from oracle import LOSSES, arrays, fleet, linear_program, random_road, value_iteration
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.base import jit
from hdmap_gym.kinds.site.solvers import markov_renewal
from hdmap_gym.kinds.site.solvers.optimum import Optimum, optimum_of

FLIP = hg.Traffic(states=["a", "b"], transition=[[0, 1], [1, 0]])


def ring(states, stay=0.0):
    moves = stay * np.eye(states) + (1 - stay) * np.roll(np.eye(states), 1, axis=1)
    return hg.Traffic(states=[f"s{index}" for index in range(states)], transition=moves.tolist())


def assert_certified(best, width=1e-10):
    lower, upper = best.cost_bounds
    assert lower <= best.average_cost <= upper <= lower * (1 + width)


def discounted_values(problem, discount, ages=90):
    """The Q-values[age - 1, state, action], by policy iteration with dense solves."""
    moves, costs = arrays(problem, ages)
    every, choices = np.arange(len(costs)), costs
    for _ in range(12):
        taken = choices.argmin(axis=1)
        system = np.eye(len(costs)) - discount * moves[taken, every]
        choices = costs + discount * (moves @ np.linalg.solve(system, costs[every, taken])).T
    return choices.reshape(ages, problem.state_count, -1)


@pytest.mark.parametrize("loss", LOSSES)
def test_every_loss_against_a_linear_program(loss):
    for seed, beta in enumerate((0.2, 0.7, 0.95)):
        problem = random_road(seed, states=2).model_copy(update={"loss": loss, "beta": beta})
        best = hg.solve(problem)
        # The program drops the shares below 1e-9, which the fourth power still feels.
        assert best.average_cost == approx(linear_program(problem), 2e-5 if "4" in loss else 1e-6)
        assert_certified(best)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("discount", "beta"), [(0.0, 0.9), (0.9, 0.3), (0.9, 0.7)])
def test_every_loss_with_a_discount_against_dense_solves(loss, discount, beta):
    problem = random_road(3, states=2).model_copy(update={"loss": loss, "beta": beta})
    expected = discounted_values(problem, discount)[:25].argmin(axis=2)
    assert np.array_equal(hg.solve(problem, discount=discount).policy.table(25), expected)


@pytest.mark.parametrize("loss", [*LOSSES, "deadline:5000", "change:1e-4"])
def test_identical_states_reduce_to_steady_traffic_under_every_loss(loss):
    for beta in (1e-4, 0.5, 0.9):
        steady = hg.scenario("default").model_copy(update={"beta": beta, "loss": loss})
        best, expected = hg.solve(steady.model_copy(update={"traffic": FLIP})), hg.solve(steady)
        assert best.average_cost == approx(expected.average_cost, rel=1e-11)
        assert best.mean_age == approx(expected.mean_age, rel=1e-9)


@pytest.mark.parametrize(("beta", "never"), [(0.39, True), (0.41, False)])
def test_an_update_pays_once_it_saves_more_than_its_price_in_the_best_state(beta, never):
    # It costs (1 - beta) * 4 and saves at most beta * 6.
    best = hg.solve(fleet(beta, ((0.5, 0), 0.5, 2), traffic=FLIP, loss="deadline:6"))
    assert (best.average_cost == beta) == (best.policy.rows.max() == 0) == never
    assert_certified(best)


def test_sure_updates_that_lock_into_one_of_several_phases():
    best = hg.solve(fleet(0.1, ((0, 1, 1), 1, 5), traffic=ring(3)))
    assert best.average_cost == approx(67 / 45, rel=1e-12)  # waits of 4 and 5 slots in turn
    assert best.average_cost == approx(linear_program(best.problem, 12), rel=1e-9)
    assert_certified(best)


def test_rings_full_of_ties_against_a_linear_program():
    for seed in range(24):
        rng = np.random.default_rng(seed)
        states = int(rng.choice([2, 3, 4, 6]))
        arrival = [1, *rng.choice([0, 1, 1, 1 - 1e-13], states - 1)]
        traffic = ring(states, stay=rng.choice([0, 0, 1e-14]))
        problem = fleet(rng.uniform(0.05, 0.9), (arrival, 1, 3), traffic=traffic)
        best = hg.solve(problem.with_loss(LOSSES[seed % len(LOSSES)]))
        assert best.average_cost == approx(linear_program(best.problem, 70), rel=1e-7), seed
        assert_certified(best)


@pytest.mark.parametrize("beta", [1e-4, 3e-4, 1e-3, 1e-2])
@pytest.mark.parametrize("gaps", [(6,), (0, 5, 11, 17), (2, 3, 9, 10, 20)])
def test_a_long_ring_of_tied_phases_settles(beta, gaps):
    arrival = [0 if state in gaps else 1 for state in range(24)]
    best = hg.solve(fleet(beta, (arrival, 1, 0.125), traffic=ring(24), loss="linear"))
    by_wait = [((1 - beta) * 0.125 + beta * n * (n - 1) / 2) / n for n in range(1, 100)]
    assert min(by_wait) * (1 - 1e-12) <= best.average_cost <= by_wait[23] * (1 + 1e-12)
    assert_certified(best)


@pytest.mark.parametrize("loss", ["square", "deadline:300"])
@pytest.mark.parametrize("leave", [1e-11, 1e-14, 1e-30])
def test_traffic_that_hardly_changes_is_each_state_on_its_own(leave, loss):
    traffic = hg.Traffic(states=["a", "b"], transition=[[1 - leave, leave], [leave, 1 - leave]])
    problem = fleet(0.01, ((0.1, 0.8), 0.5, 1), traffic=traffic, loss=loss)
    apart = [fleet(0.01, (arrival, 0.5, 1), loss=loss) for arrival in (0.1, 0.8)]
    best = hg.solve(problem)
    assert best.average_cost == approx(np.mean([hg.solve(p).average_cost for p in apart]), 1e-8)
    assert_certified(best)
    if leave < 1e-12:
        expected = np.stack([hg.advantages(one, 400) for one in apart], axis=1)
        assert np.allclose(hg.advantages(problem, 400), expected, rtol=1e-8, atol=1e-10)


def test_the_longest_wait_is_near_that_of_the_mean_traffic():
    problem = hg.scenario("rush-hour").model_copy(update={"beta": 1e-12})
    best, price = hg.solve(problem), 2.5 / 0.8
    assert best.average_cost == approx((1.5 * price) ** (2 / 3) * 1e-4, rel=1e-4)
    assert_certified(best, 1e-9)


@pytest.mark.parametrize("loss", ["square", "power:4", "deadline:50", "exponential:1e-10"])
def test_very_rare_updates_keep_their_digits(loss):
    steady = fleet(0.5, (1e-9, 0.5, 0.01), loss=loss)
    best = hg.solve(steady.model_copy(update={"traffic": ring(3, stay=0.5)}))
    assert best.average_cost == approx(hg.solve(steady).average_cost, rel=1e-11)
    assert_certified(best, 1e-7)


def test_a_wait_past_the_limit_on_ages_is_refused():
    with pytest.raises(hg.InputError, match="past 1,000,000"):
        hg.solve(hg.scenario("drift").model_copy(update={"beta": 1e-12, "loss": "linear"}))


def test_an_answer_that_is_not_certified_is_refused(monkeypatch):
    monkeypatch.setattr(markov_renewal.renewal, "MAX_PASSES", 2)
    for discount in (None, 0.99):
        with pytest.raises(hg.InputError, match="certified"):
            hg.solve("rush-hour", discount=discount)


def test_a_wrong_trial_yields_no_bound():
    best = Optimum(hg.scenario("rush-hour"))
    backward = markov_renewal.Backward(best.road, best.solution._hulls, 1.0)
    for side in (-1, 1):
        gains = best.solution._start_values * (1 - side * 1e-5)
        assert np.isnan(
            markov_renewal.certified_bound(backward, gains, backward.horizon, side * 2e-15, 1e-12)
        )


def test_cutting_the_loops_for_ctrl_c_changes_nothing(monkeypatch):
    def figures(problem):
        score = hg.evaluate(problem, "single-threshold")
        return score.gap, score.agreement, score.episode_cost, *hg.advantages(problem, 9).ravel()

    whole = figures(random_road(4))
    optimum_of.cache_clear()
    monkeypatch.setattr(jit, "_WORK", 100)
    assert figures(random_road(4)) == approx(whole, rel=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_random_roads_against_value_iteration(seed):
    problem = random_road(seed, states=2 + seed % 3)
    cost, choices = value_iteration(problem)
    best = hg.solve(problem)
    assert best.average_cost == approx(cost, rel=1e-8)
    assert np.array_equal(best.policy.table(40), choices[:40].argmin(axis=2))
    assert best.cost_bounds[0] <= best.average_cost <= best.cost_bounds[1]
    assert best.cost_bounds[1] / best.cost_bounds[0] - 1 < 1e-9


@pytest.mark.parametrize("name", ["default", "table1-1e-4", "four-types"])
def test_identical_states_reduce_to_steady_traffic(name):
    steady = hg.scenario(name)
    best = hg.solve(hg.Problem(**steady.to_dict(), traffic=hg.scenario("rush-hour").traffic))
    assert best.average_cost == approx(hg.solve(steady).average_cost, rel=1e-11)
    assert list(best.policy.switches.values()) == [hg.solve(steady).policy.switches] * 3


@pytest.mark.parametrize("high", [((0.9, 0), 0.8, 3), ((1, 1), 1, 3), ((1, 0), 1, 3)])
def test_periodic_roads(high):
    problem = fleet(0.05, ((0.6, 0.3), 0.5, 2), high, traffic=FLIP)
    best = hg.solve(problem)
    assert best.average_cost == approx(value_iteration(problem)[0], rel=1e-8)
    assert hg.evaluate(problem, best.policy).gap == 0


def test_planning_without_the_chain_costs_more():
    mean = fleet(0.01, (0.5, 0.4, 2), (0.25 * 0.02 + 0.5 * 0.2 + 0.25 * 0.95, 0.8, 2.5))
    assert hg.planning_loss(mean, "rush-hour").gap == approx(0.0670, abs=5e-5)


@pytest.mark.parametrize("transition", [[[1, 0], [0, 1]], [[0.5, 0.5], [0, 1]]])
def test_a_chain_that_splits_is_refused(transition):
    with pytest.raises(ValueError, match="separate classes"):
        hg.Traffic(states=["a", "b"], transition=transition)


@pytest.mark.parametrize("method", ["brvi", "srvi", "rvi"])
def test_the_papers_solvers_need_steady_traffic(method):
    with pytest.raises(ValueError, match="steady traffic"):
        hg.solve("rush-hour", method)


@pytest.mark.parametrize(
    ("loss", "beta", "cost", "switches"),
    [
        ("linear", 0.1, 0.749284236793, [(1, 0), (7, 1), (9, 2), (46, 3)]),
        ("power:3", 0.01, 0.969789826207, [(1, 0), (4, 1), (5, 2), (8, 3)]),
        ("deadline:8", 0.9, 0.061324618689, [(1, 0), (6, 2), (8, 3)]),
        ("deadline:8", 0.1, 0.1, [(1, 0)]),
        ("change:0.05", 0.9, 0.155714565492, [(1, 0), (3, 1), (4, 2), (21, 3)]),
        ("change:0.05", 0.5, 0.253264909738, [(1, 0), (13, 1), (20, 2)]),
        ("exponential:0.2", 0.5, 0.651037351788, [(1, 0), (4, 2), (10, 3)]),
        ((0, 0, 1, 1, 5, 20), 0.5, 0.632676290438, [(1, 0), (3, 2), (5, 3)]),
    ],
)
def test_known_optima_on_a_road_whose_states_are_alike(loss, beta, cost, switches):
    problem = fleet(beta, (0.5, 0.6, 2), (0.95, 0.7, 2.5), traffic=ring(2, 0.3), loss=loss)
    assert list(hg.solve(problem).policy.switches.values()) == [switches] * 2
    score = hg.evaluate(problem, hg.Policy.from_switches(switches))
    assert (score.average_cost, score.optimal_cost) == approx((cost, cost), rel=1e-9)
