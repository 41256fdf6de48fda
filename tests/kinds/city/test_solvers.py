import json
import os
import subprocess
import sys

import numpy as np
import pytest
from city_oracle import (
    LOSSES,
    bound_by_lp,
    cost_by_squaring,
    joint_arrays,
    odd_city,
    optimum_by_lp,
    recruits_at_charge,
    saving_at_charge,
    site,
    site_arrays,
)

import hdmap_gym as hg
from hdmap_gym.kinds import load
from hdmap_gym.kinds.api import solve
from hdmap_gym.kinds.city.problem import City, joint_ages
from hdmap_gym.kinds.city.scenarios import random_city
from hdmap_gym.kinds.city.solvers.chain import OutOfReachError
from hdmap_gym.kinds.city.solvers.optimum import solve_jointly
from hdmap_gym.kinds.city.solvers.relaxation import relax
from hdmap_gym.kinds.city.solvers.solve import discounted_policy, whittle_indices
from hdmap_gym.kinds.city.solvers.whittle import index_table
from hdmap_gym.kinds.site.loss import loss_of
from hdmap_gym.kinds.site.scenarios import scenario

# The bound, its charge and the optimum, from independent solvers.
REFERENCE = {
    "pair": ("2.5075665", "1.12832", "2.73954313"),
    "trio": ("4.07161", "3.87355", "4.5354723"),
    "quartet": ("4.745135", "0.53864", "4.9349659"),
    "town": ("56.082594", "34.443"),
    "city": ("248.861513", "28.1365"),
}


@pytest.mark.parametrize("name", REFERENCE)
def test_the_named_cities_to_their_digits(name):
    best = hg.solve(name)
    found = best.lower_bound, best.charge, best.average_cost
    for value, digits in zip(found, REFERENCE[name], strict=False):
        assert round(value, len(digits.partition(".")[2])) == float(digits)
    if len(REFERENCE[name]) == 2:
        assert (best.average_cost, best.policy, best.cost_bounds) == (None, None, None)
        assert "joint states" in best.explanation
    else:
        low, high = best.cost_bounds
        assert low <= best.average_cost <= high <= low * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(25))
def test_tiny_cities_against_linear_programs(seed):
    city = odd_city(seed)
    best = hg.solve(city)
    assert best.average_cost == pytest.approx(optimum_by_lp(city), rel=1e-6, abs=1e-8)
    assert best.lower_bound == pytest.approx(bound_by_lp(city), rel=1e-6, abs=1e-8)
    table = best.policy(joint_ages(city))
    attained = cost_by_squaring(city, lambda state: {tuple(table[state]): 1})
    assert attained == pytest.approx(best.average_cost, rel=1e-9, abs=1e-13)


@pytest.mark.parametrize("discount", [0.0, 0.7, 0.99])
@pytest.mark.parametrize("seed", range(4))
def test_the_discounted_policy_is_greedy_for_its_own_values(seed, discount):
    city = odd_city(seed, sites=2)
    arrays, table = joint_arrays(city), discounted_policy(city, discount)(joint_ages(city))
    cost, move = (
        np.array([arrays[tuple(action)][part][state] for state, action in enumerate(table)])
        for part in (0, 1)
    )
    values = np.linalg.solve(np.eye(len(cost)) - discount * move, cost)
    least = np.min([cost + discount * move @ values for cost, move in arrays.values()], axis=0)
    assert values == pytest.approx(least, rel=1e-9, abs=1e-12)


def stopping_at(problem, max_age):
    return problem.model_copy(update={"loss": loss_of(problem.loss)(np.arange(1, max_age + 1))})


@pytest.mark.parametrize("loss", LOSSES, ids=str)
@pytest.mark.parametrize("names", [["four-types"], ["lh", "hl", "default"]], ids=len)
def test_a_cap_that_never_binds_leaves_single_sites(names, loss):
    sites = [scenario(name).model_copy(update={"loss": loss}) for name in names]
    best = hg.solve(City(sites=sites, cap=3, max_age=14))
    alone = sum(solve(stopping_at(one, 14)).average_cost for one in sites)
    assert (best.average_cost, best.lower_bound) == pytest.approx((alone, alone), rel=1e-9)
    assert best.charge == 0


@pytest.mark.parametrize("name", ["default", "table1-1e-4", "none-h"])
def test_one_site_has_the_single_site_s_policy(name):
    best = hg.solve(City(sites=[name], cap=1, max_age=500))
    alone = solve(stopping_at(scenario(name), 500))
    assert best.lower_bound == pytest.approx(alone.average_cost, rel=1e-13)
    assert (best.policy(np.arange(1, 501)[:, None])[:, 0] == alone.policy.table(500)).all()


def test_a_periodic_optimum():
    # Two sure, free sites take turns, so one of them always waits at age 1.
    sites = [site(1, (1, 1, 0))] * 2
    assert hg.solve(City(sites=sites, cap=1, max_age=9)).average_cost == pytest.approx(1)


@pytest.mark.parametrize(
    ("change", "max_age"), [({"beta": 1e-5}, 120), ({"loss": "exponential:0.3"}, 150)]
)
def test_long_waits_and_huge_losses_are_certified(change, max_age):
    sites = [one.model_copy(update=change) for one in load("pair").problem.sites]
    best = hg.solve(City(sites=sites, cap=1, max_age=max_age))
    assert best.lower_bound < best.cost_bounds[0]
    assert best.cost_bounds[0] == pytest.approx(best.cost_bounds[1], rel=1e-9)


def test_limits_on_work_leave_the_bound():
    with pytest.raises(OutOfReachError, match="limit on work"):
        solve_jointly(relax(load("pair").problem), work_limit=400_000)
    best = hg.solve(random_city(0, sites=20, cap=10, max_age=2))
    assert best.average_cost is None
    assert "joint actions" in best.explanation


@pytest.mark.parametrize("loss", LOSSES, ids=str)
def test_whittle_indices_of_a_sure_free_type(loss):
    city = City(sites=[site(0.3, (1, 1, 0), loss=loss)], cap=1, max_age=40)
    ages = np.arange(1, 41)
    losses = loss_of(city.sites[0].loss)(ages)
    closed_form = 0.3 * (ages * losses - (np.cumsum(losses) - losses))
    assert whittle_indices(city)[0] == pytest.approx(closed_form, rel=1e-11, abs=1e-13)


@pytest.mark.parametrize("seed", range(10))
def test_a_site_recruits_just_while_the_charge_is_under_its_index(seed):
    city = odd_city(seed, sites=1, max_age=6)
    indices = whittle_indices(city)[0]
    for charge in np.unique([indices - 0.01, indices + 0.01]):
        saving = saving_at_charge(city.sites[0], 6, charge)
        assert ((saving > 0) == (indices > charge)).all()


def quiet_site(seed):
    """Up to three types, each of which may be busy, quiet or hardly ever seen."""
    rng = np.random.default_rng(seed)
    fleet = [
        (10 ** -rng.uniform(0, rng.choice([1, 4, 14, 30])), rng.uniform(0.1, 1), 10**power)
        for power in rng.uniform(-2, 4, rng.integers(1, 4))
    ]
    losses = [loss for loss in LOSSES if "exponential" not in loss]
    return site(0.01 ** rng.random(), *fleet, loss=losses[seed % len(losses)])


def assert_indices_are_ties(problem, max_age):
    city = City(sites=[problem], cap=1, max_age=max_age)
    indices, actions = (table[0] for table in index_table(city))
    margins = 1e-9 * (abs(indices) + city.arrays.pay[0, actions])
    for age, (index, margin) in enumerate(zip(indices, margins, strict=True)):
        assert recruits_at_charge(problem, max_age, index - margin)[age]
        assert not recruits_at_charge(problem, max_age, index + margin)[age]


@pytest.mark.parametrize("seed", range(28))
def test_whittle_indices_keep_their_digits_however_quiet_the_site(seed):
    assert_indices_are_ties(quiet_site(seed), 9)


@pytest.mark.parametrize("arrival", [1e-5, 1e-10, 1e-15, 1e-30])
def test_the_stakes_of_a_quiet_site(arrival):
    # It costs almost the oldest loss a slot, and an update saves the shortfall at younger ages.
    stakes = relax(City(sites=[site(0.5, (arrival, 1, 1))], cap=1, max_age=4)).stakes
    assert stakes[0] == pytest.approx([8, 15.5, 21.5, 25], rel=10 * arrival + 1e-14)


def test_the_whittle_policy_is_optimal_at_one_quiet_site():
    city = City(sites=[site(0.1, (0.001, 0.5, 1))], cap=1, max_age=60)
    assert whittle_indices(city)[0, :3] == pytest.approx([0.1756, 0.3522, 0.5288], abs=5e-5)
    assert hg.evaluate(city, "whittle").gap == 0
    assert hg.evaluate(City(sites=[site(0.1, (0.002, 0.5, 1))], cap=1), "whittle").gap == 0


PEER = """
import json, sys
import numpy as np
import markovianbandit
for costs, moves in json.load(sys.stdin):
    arm = markovianbandit.restless_bandit_from_P0P1_R0R1(*np.array(moves), *-np.array(costs))
    print(json.dumps(arm.whittle_indices().tolist()))
"""


def test_whittle_indices_against_markovianbandit():
    sites = [site(0.2, (0.7, 0.8, 3)), site(0.05, (0.5, 0.5, 1), loss="change:0.2")]
    arms = [[part.tolist() for part in site_arrays(one, 15)] for one in sites]
    # In a process of its own, since it changes NumPy's error state.
    peer = subprocess.run(
        [sys.executable, "-c", PEER],
        input=json.dumps(arms),
        env={**os.environ, "NUMBA_DISABLE_JIT": "1"},
        capture_output=True,
        text=True,
        check=True,
    )
    theirs = np.array([json.loads(line) for line in peer.stdout.splitlines()])
    assert whittle_indices(City(sites=sites, cap=1, max_age=15)) == pytest.approx(theirs, rel=1e-8)
