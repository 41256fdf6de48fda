import numpy as np
import pytest
from networks import DAY_SHAPE, hourly, linear_program, long_run, table
from oracle import loss_value
from pytest import approx

import hdmap_gym as hg

NO_NIGHT_TRAFFIC = np.where(np.arange(24) < 5, 0, DAY_SHAPE)


@pytest.mark.parametrize(
    ("slot", "shape", "loss"),
    [
        (3600, DAY_SHAPE, "square"),
        (3600, NO_NIGHT_TRAFFIC, "power:3"),
        (3200, DAY_SHAPE, "change:0.05"),  # divides a day, but no hour
        (2304, DAY_SHAPE, "exponential:0.02"),  # meets midnight every other day
        (3600, DAY_SHAPE, (0, 0, 1, 1, 1, 4, 4, 9)),
    ],
)
def test_figures_are_those_of_the_chain_over_age_and_time(slot, shape, loss):
    network, ages = hourly([(0.4, 0.1), (0.1, 0.06)], slot, shape), 330
    plan = hg.plan(network, 0.35, (30, 0.1), loss)
    losses = np.array([0] + [loss_value(plan.terms.loss, age) for age in range(1, ages)])
    for site, row in plan.sites.iterrows():
        payment, mass = long_run(network, site, plan.policy(site), ages)
        exact = (payment, mass @ np.arange(1, ages + 1), mass @ losses, mass[30:].sum())
        assert (row.mean_payment, row.mean_age, row.mean_loss, row.overdue) == approx(exact, 1e-6)
        assert row.overdue <= 0.1
    assert sum(plan.spending_by_type.values()) == approx(plan.spending)
    assert 0.34 < plan.spending <= 0.35


@pytest.mark.parametrize(("budget", "promise"), [(0.3, None), (None, (20, 0.05))])
def test_the_bound_holds_for_every_policy_and_the_plan_is_near_it(budget, promise):
    network = hourly([(0.5,), (0.35,)], 3600)
    plan = hg.plan(network, budget, promise)
    best = linear_program(network, np.arange(1, 71) ** 2.0, budget, promise)
    assert 0.97 * best < plan.lower_bound <= best * (1 + 1e-4)
    assert best <= (plan.loss if budget else plan.spending) < 1.02 * best


def test_flat_traffic_is_steady_traffic():
    arrivals = [(0.2, 0.1), (0.01, 0.004), (0.0001, 0.00002)]
    steady = hg.plan(table(arrivals), 0.01, (1440, 0.02))
    by_hour = hg.plan(hourly(arrivals, 60, np.ones(24)), 0.01, (1440, 0.02))
    assert by_hour.loss == approx(steady.loss, 1e-4)
    assert by_hour.impossible == steady.impossible == ["road 2"]
    for column in ("best_overdue", "participation_factor"):
        assert by_hour.sites[column][2] == approx(steady.sites[column][2])


def test_hours_that_tie_are_stepped_one_by_one():
    plan = hg.plan(hourly([(0.9,)], 3600, np.ones(24)), 0.55)
    assert 0.54 < plan.spending <= 0.55


def test_sure_updates_that_lock_into_a_rhythm():
    network = hourly([(1,)], 3600, np.arange(24) >= 6, qualities=(1,))
    plan = hg.plan(network, 2 / 24 + 1e-9)
    assert (plan.spending, plan.mean_age) == approx((2 / 24, 6.5))
    assert plan.lower_bound <= plan.loss
