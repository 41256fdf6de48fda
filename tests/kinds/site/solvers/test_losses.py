"""The steady solvers under every loss, against a linear program and against long decimals."""

import _thread
import math
import threading
from decimal import Decimal

import numpy as np
import pytest
from oracle import (
    LOSSES,
    arrays,
    edgy_problem,
    exact_cost,
    fleet,
    linear_program,
    loss_value,
    money_and_fail,
)
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.kinds.site.loss import loss_of
from hdmap_gym.kinds.site.solvers import rvi
from hdmap_gym.kinds.site.solvers.certificate import lower_bound
from hdmap_gym.kinds.site.solvers.hull import SLOPE, hulls
from hdmap_gym.kinds.site.solvers.moments import passing_age
from hdmap_gym.kinds.site.solvers.renewal import FAR, STRIDES, dinkelbach

TABLE_I = (0.5, 0.6, 2), (0.95, 0.7, 2.5)


def ordinary_problem(seed, loss):
    rng = np.random.default_rng(seed)
    types = rng.uniform([0.6, 0.6, 0.2], [1, 1, 3], (1 + seed % 3, 3)).tolist()
    return fleet(rng.uniform(0.4, 0.95), *types, loss=loss)


def wild_loss(seed):
    rng = np.random.default_rng([seed, 1])
    rises = (rng.random(12) < 0.4) * 10 ** rng.uniform(-2, 6, 12)
    return [
        *("linear", "power:3", "power:4", rises.cumsum()),
        f"deadline:{int(10 ** rng.uniform(0, 6))}",
        f"change:{10 ** rng.uniform(-9, 1)}",
        f"exponential:{10 ** rng.uniform(-9, -3)}",
    ][seed % 7]


@pytest.mark.parametrize("loss", LOSSES, ids=str)
def test_every_method_finds_the_optimum_of_a_linear_program(loss):
    for seed in range(6):
        problem = ordinary_problem(seed, loss)
        least = linear_program(problem, ages=80)
        for method in ("renewal", "brvi", "srvi", "rvi"):
            assert hg.solve(problem, method).average_cost == approx(
                least, rel=1e-5 if "power" in loss else 1e-7
            ), seed


@pytest.mark.parametrize("gamma", [0.0, 0.6, 0.9])
@pytest.mark.parametrize("loss", LOSSES, ids=str)
def test_a_discounted_policy_is_greedy_for_its_values(loss, gamma):
    for seed in range(3):
        problem = ordinary_problem(seed, loss)
        moves, costs = arrays(problem, 90)
        choices = costs
        for _ in range(300):
            choices = costs + gamma * (moves @ choices.min(axis=1)).T
        table = hg.solve(problem, discount=gamma).policy.table(40)
        assert table.tolist() == choices.argmin(axis=1)[:40].tolist(), seed


def test_the_certificate_holds_across_all_the_limits():
    solved = 0
    for seed in range(210):
        problem = edgy_problem(seed, wild=True).with_loss(wild_loss(seed))
        try:
            best = hg.solve(problem)
        except ValueError as error:
            assert "1,000,000" in str(error), seed
            continue
        solved += 1
        switches, (lower, upper) = best.policy.switches, map(Decimal, best.cost_bounds)
        cost = exact_cost(problem, switches)
        assert lower <= cost <= upper, seed
        assert upper - lower <= cost * Decimal("1e-10") + Decimal("1e-279"), seed
        rivals = [[(1, 0)], [(1, problem.action_count - 1)]]
        for index, (age, action) in enumerate(switches[1:], start=1):
            for moved in (age - 1, age + 1):
                steps = dict(switches[:index]) | {moved: action} | dict(switches[index + 1 :])
                rivals.append(sorted(steps.items()))
        assert all(exact_cost(problem, rival) >= lower for rival in rivals), seed
    assert solved > 180


@pytest.mark.parametrize("loss", ["linear", "square", "power:4", "change:{}", "exponential:{}"])
@pytest.mark.parametrize("arrival", [1e-7, 1e-11, 1e-15])
def test_very_rare_updates_keep_their_digits(arrival, loss):
    problem = fleet(0.1, (arrival, 0.5, 1), (arrival, 0.9, 3), loss=loss.format(arrival / 2))
    best = hg.solve(problem)
    assert best.average_cost == approx(float(exact_cost(problem, best.policy.switches)), rel=1e-13)
    assert best.cost_bounds[1] / best.cost_bounds[0] < 1 + 1e-10


@pytest.mark.parametrize("wait", [10, 1000, 999_999])
def test_a_long_wait_is_exact_to_the_slot(wait):
    # With a sure type, a cycle of n slots costs pay + beta n (n - 1) / 2.
    beta = 1e-9
    pay = beta * wait**2 / 2
    best = hg.solve(fleet(beta, (1, 1, pay / (1 - beta)), loss="linear"))
    assert best.policy.switches == [(1, 0), (wait, 1)]
    assert best.average_cost == approx(beta * (wait - 0.5), rel=1e-13)


@pytest.mark.parametrize("method", ["renewal", "brvi", "rvi"])
def test_an_optimum_of_zero(method):
    nothing_lost = hg.solve(fleet(0.5, *TABLE_I, loss=[0]), method)
    assert nothing_lost.never_recruits and nothing_lost.mean_age == math.inf
    just_in_time = hg.solve(fleet(0.5, (1, 1, 0), loss="deadline:8"), method)
    assert just_in_time.policy.switches == [(1, 0), (8, 1)]
    for best in (nothing_lost, just_in_time):
        assert (best.average_cost, best.cost_bounds) == (0, (0, 0))


def test_a_free_type_is_recruited_even_where_its_use_underflows():
    best = hg.solve(fleet(0.5, (0.9, 0.9, 0), loss="deadline:5000"))
    assert best.policy.switches == [(1, 1)]
    assert best.cost_bounds[0] == 0 < best.cost_bounds[1]


def test_never_recruiting_wins_a_tie():
    # An update every 4 slots costs 0.5 * 4 / 4, and so does a map that is always overdue.
    assert hg.solve(fleet(0.5, (1, 1, 4), loss="deadline:4")).never_recruits
    assert not hg.solve(fleet(0.5, (1, 1, 3.999999), loss="deadline:4")).never_recruits


def test_a_tie_that_lasts_for_ever_is_not_searched_age_by_age():
    hull = hulls(fleet(0.5, (0.2, 0.5, 2)))[0].vertices
    for nudge in np.linspace(-3e-13, 3e-13, 61):
        # At this weight, recruiting from the deadline on costs what never recruiting does.
        weight = hull[1, SLOPE] / 1440 * (1 + nudge)
        loss = loss_of("square").plus_deadline(1440, weight / 1e-250)
        room = np.empty(2, np.int64), np.empty(STRIDES)
        cost, _ = dinkelbach(hull, 1e-250, loss, 1.0, FAR, math.nan, *room)
        assert cost == approx(weight, rel=1e-11)
        assert not lower_bound(hull, 1e-250, loss, cost, 1) > cost


def test_a_sure_update_outruns_any_growth():
    best = hg.solve(fleet(0.5, (1, 1, 3), loss="exponential:700"))
    assert (best.policy.switches, best.average_cost) == ([(1, 1)], 1.5)


def test_a_long_list_is_solved_like_the_loss_that_it_spells():
    listed = hg.solve(fleet(1e-6, *TABLE_I, loss=np.arange(1, 3001) ** 2))
    assert listed.policy == hg.solve("long-wait").policy
    assert listed.average_cost == approx(hg.solve("long-wait").average_cost, rel=1e-12)


@pytest.mark.parametrize("loss", LOSSES, ids=str)
def test_threshold_bounds_are_where_the_loss_passes_each_slope(loss):
    both = loss_of(loss).plus_deadline(4, 0.25)
    values = [loss_value(loss, age) + 0.25 * (age >= 4) for age in range(1, 200)]
    for level in (0.1, 0.9, 1.1, 7.7, 150.5):
        ages = [age for age, value in enumerate(values, start=1) if value > level]
        assert passing_age(both, level) == min(ages, default=math.inf)


def test_an_edge_may_never_be_passed():
    best = hg.solve(fleet(0.9, *TABLE_I, loss="deadline:8"))
    assert best.threshold_bounds == [(8, 1), (8, 2), (math.inf, 3)]


@pytest.mark.parametrize("loss", LOSSES, ids=str)
def test_solve_many_takes_a_loss(loss):
    betas = np.geomspace(1e-3, 1, 9)
    batch = hg.solve_many(betas, *zip(*TABLE_I, strict=True), loss=loss)
    for row, beta in enumerate(betas):
        best = hg.solve(fleet(beta, *TABLE_I, loss=loss))
        assert (batch.average_cost[row], batch.policy(row)) == (best.average_cost, best.policy)


def test_solve_many_refuses_what_a_problem_would():
    with pytest.raises(ValueError, match=r"loss: in row 1.*infinite"):
        hg.solve_many(0.1, [[0.9], [0.1]], 0.5, 1, loss="exponential:0.3")
    with pytest.raises(ValueError, match="loss: must never fall"):
        hg.solve_many(0.1, 0.5, 0.5, 1, loss=[2, 1])
    with pytest.raises(ValueError, match="overflows"):
        hg.solve_many(1, [[1, 1]], 0.5, 1e308)


def test_a_discounted_threshold_past_the_last_listed_age_is_refused():
    with pytest.raises(ValueError, match="1,000,000"):
        hg.solve(fleet(1e-12, (0.25, 0.8, 1766)), discount=0.9)


@pytest.mark.parametrize("method", ["brvi", "srvi", "rvi"])
def test_pausing_for_ctrl_c_changes_nothing(method, monkeypatch):
    unbroken = hg.solve("lh", method)
    monkeypatch.setattr(rvi, "_SLICE", 7)
    assert hg.solve("lh", method) == unbroken


def test_ctrl_c_stops_the_rvi_family():
    hg.solve("lh", "rvi")  # compiled first
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.1, _thread.interrupt_main).start()
        hg.solve("long-wait", "rvi", max_age=100_000, work_limit=10**11)


@pytest.mark.parametrize("seed", range(4))
def test_the_hull_of_many_types_has_the_best_set_for_every_stake(seed):
    problem = hg.random_problem(seed, types=14)
    money, fail = np.zeros(1), np.ones(1)
    for one in problem.vehicles:
        money = np.concatenate([money, money + one.arrival * one.cost])
        fail = np.concatenate([fail, fail * (1 - one.arrival * one.quality)])
    on_hull = [0] + [action for _, action in hg.solve(problem).threshold_bounds]
    assert money_and_fail(problem, on_hull[-1])[1] == approx(fail.min())
    for stake in np.geomspace(0.1, 1e6, 400):
        assert (money + fail * stake).argmin() in on_hull
