import math

import numpy as np
import pytest
from clock_oracle import QUIET_WEEKEND, chain_figures, least_cost, road, slots_of, table_of
from networks import DAY_SHAPE
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.kinds.clock.solvers.sites import ClockSites
from hdmap_gym.kinds.site.loss import loss_of
from hdmap_gym.kinds.site.sites import Fleets

NO_NIGHT = np.where(np.arange(24) < 6, 0, DAY_SHAPE)
AGES = 260


@pytest.mark.parametrize(
    ("shape", "slot", "by", "loss", "beta"),
    [
        (DAY_SHAPE, 3600, "hour", "square", 1e-5),  # it waits for more than a day
        (NO_NIGHT, 3200, "hour", "power:3", 1e-3),  # slots divide a day, but no hour
        (DAY_SHAPE, 2304, "none", "exponential:0.02", 0.2),  # they meet midnight every other day
        (NO_NIGHT, 3600, "hour", "change:0.05", 0.4),
        (QUIET_WEEKEND, 3600, "hour", "deadline:14", 0.6),
        (QUIET_WEEKEND, 3600, "weekhour", (0, 0, 1, 1, 1, 4, 4, 9), 0.3),
    ],
)
def test_against_the_chain_over_age_and_time(shape, slot, by, loss, beta):
    hourly = np.outer(shape, [0.4, 0.2])
    problem, hours = road(hourly, slot, by, beta, loss), slots_of(hourly, slot)
    best, (least, _) = hg.solve(problem), least_cost(problem, hourly[hours], AGES)
    assert best.lower_bound == approx(least, 1e-7) and best.lower_bound <= least * (1 + 1e-9)
    assert best.gap < (0.05 if by == "none" or len(shape) > 24 else 0.003)
    chances = np.random.default_rng(0).dirichlet([1, 1, 1, 3], (4, problem.state_count))
    for policy in (best.policy, hg.Policy.from_probabilities(chances)):
        ages = AGES if len(shape) == 24 else 130
        cost, payment, mass = chain_figures(problem, hourly[hours], table_of(policy, hours, ages))
        score, by_age = hg.evaluate(problem, policy, overdue_after=9), mass.sum(axis=1)
        assert (score.average_cost, score.mean_payment) == approx((cost, payment), 1e-8)
        assert score.mean_age == approx(by_age @ np.arange(1, ages + 1), 1e-8)
        assert score.overdue == approx(by_age[9:].sum(), abs=1e-10)
        by_state = mass @ np.eye(problem.state_count)[hours % problem.state_count]
        found = hg.stationary_distribution(problem, policy, 20).reshape(20, -1)
        assert found == approx(np.vstack([by_state[:19], by_state[19:].sum(axis=0)]), abs=1e-10)
    # Ages that it never reaches have no part in the gap, so the advantages add up to all of it.
    parts = hg.gap_by_age(problem, policy, 200)
    assert parts[:-1].sum() == approx(score.gap, 1e-6)


@pytest.mark.parametrize("beta", [0.1, 1e-5, 1e-9])
def test_even_traffic_is_steady_traffic(beta):
    problem = road(np.tile([0.05, 0.01], (24, 1)), 600, beta=beta)
    vehicles = [dict(one) | {"arrival": one.arrival[0]} for one in problem.vehicles]
    steady = hg.solve(hg.Problem(beta=beta, vehicles=[_without_shape(one) for one in vehicles]))
    assert hg.evaluate(problem, steady.policy).average_cost == approx(steady.average_cost, 1e-10)
    assert hg.solve(problem).cost_bounds == approx([steady.average_cost] * 2, 2e-5)


def _without_shape(fields):
    return {key: value for key, value in fields.items() if key != "shape"}


def test_no_one_threshold_can_be_moved_with_gain():
    problem = road(np.outer(QUIET_WEEKEND, [0.4]), beta=0.6, loss="deadline:14")
    best = hg.solve(problem)
    for state in best.policy.states[::3]:
        (_, (age, _)) = best.policy.switches[state]
        for moved in (age - 1, age + 1):
            other = hg.Policy.from_switches(best.policy.switches | {state: [(1, 0), (moved, 1)]})
            assert hg.evaluate(problem, other).average_cost > best.average_cost * (1 - 2e-5)


def test_a_wait_that_locks_into_a_rhythm_is_averaged_over_its_starts():
    """From any start it pays every 12 hours, at two hours of which one is twice as dear."""
    hourly = np.column_stack([np.ones(24), np.arange(24) < 6])
    problem = road(hourly, fleet=((1, 1), (1, 5)))
    score = hg.evaluate(problem, hg.Policy.from_switches([(1, 0), (12, 3)]))
    assert (score.mean_age, score.mean_payment) == approx((6.5, (1 + 5 / 4) / 12))


def test_policies_that_give_up_or_fall_behind():
    hourly, gives_up = np.tile([0.5, 0.1], (24, 1)), hg.Policy.from_table([1, 1, 0])
    score = hg.evaluate(road(hourly), gives_up)
    assert (score.gap, score.stall_probability) == (math.inf, approx(0.75**2))
    assert "From age 3 on" in score.explanation
    assert hg.evaluate(road(hourly, loss="deadline:4"), gives_up).average_cost == 0.05
    compounding = road(hourly, loss="exponential:0.2")
    assert hg.evaluate(compounding, hg.Policy.from_table([2])).gap == math.inf
    assert hg.evaluate(compounding, hg.Policy.from_table([1])).gap < math.inf
    never = hg.solve(road(np.outer(DAY_SHAPE, [0.4]), beta=0.01, loss="deadline:4"))
    assert never.never_recruits and never.cost_bounds == approx((0.01, 0.01))


def test_a_loss_that_outgrows_the_mean_day_is_refused():
    hourly = np.outer(np.arange(24) < 12, [0.8])
    limit = -math.log(0.6) / 2
    assert hg.solve(road(hourly, loss=f"exponential:{0.9 * limit}")).gap < 1e-3
    with pytest.raises(hg.InputError, match=f"must be under {limit:.6g}"):
        road(hourly, loss=f"exponential:{1.01 * limit}")


def test_steps_that_are_practically_never_reached_are_left_out():
    """Cars come so often that no map gets old enough for a van, whenever it would be worth one."""
    best = hg.solve(road(np.outer(1 + DAY_SHAPE, [0.2, 0.1]), 600, beta=1e-6))
    assert {action for pairs in best.policy.switches.values() for _, action in pairs} == {0, 1}
    assert best.gap < 1e-4


def test_a_cost_that_is_next_to_nothing_still_meets_its_bound():
    best = hg.solve(road(np.outer(1 + DAY_SHAPE, [0.3]), beta=1, loss="deadline:120"))
    assert 0 < best.average_cost < 1e-18 and best.gap < 1e-9


def test_a_draft_on_a_road_so_busy_that_any_set_updates_within_one_of_its_steps():
    """Both types then cost less than vans alone, which come before them on the hull."""
    arrivals = np.outer(np.repeat([1] * 5 + [0.9] * 2, 24), [0.6, 0.95])
    fleets = Fleets(arrivals[None], np.array([[0.5, 0.9]]), np.array([[1.0, 3]]))
    sites = ClockSites(fleets, loss_of("square"), 1, 60, np.arange(168) % 24, effort=0)
    assert sites.actions[0, 0].tolist() == [0, 1, 2, 3]
    prices = np.zeros(1, int), np.array([1e-8]), np.zeros(1)
    found = sites.best(*prices, None)
    assert found.payment + 1e-8 * found.loss == approx(sites.floor(*prices, found), 1e-3)
