from pathlib import Path

import numpy as np
import pytest
from oracle import arrays, exact_cost, fleet, money_and_fail, threshold_rules
from pytest import approx
from scipy.optimize import linprog

import hdmap_gym as hg


def test_each_point_is_the_problem_with_those_values():
    found = hg.sweep("default", {"beta": [0.01, 0.2], "H.cost": [2, 3, 4]}, ["zero-wait"])
    problem = fleet(0.2, (0.5, 0.6, 2), (0.95, 0.7, 3))
    row = found.records()[4]
    assert (row["beta"], row["H.cost"]) == (0.2, 3)
    assert row["average_cost"] == hg.solve(problem).average_cost
    assert row["cost zero-wait"] == approx(float(exact_cost(problem, [(1, 3)])))


@pytest.mark.parametrize("values", ["12", 2, [1, "two"], [None]])
def test_values_that_are_no_list_of_numbers_are_refused(values):
    with pytest.raises(hg.InputError, match=r"vary: L\.cost must be a list of numbers"):
        hg.sweep("default", {"L.cost": values})


def test_one_states_arrival():
    (point,) = hg.sweep("rush-hour", {"L.arrival[rush]": [0.3]}).points
    assert point.solution.problem.vehicles[0].arrival == (0.1, 0.5, 0.3)


def test_planning_with_wrong_estimates(cli):
    cost = float(exact_cost(hg.scenario("lh"), hg.solve("default").policy.switches))
    assert hg.planning_loss("default", "lh").average_cost == approx(cost)
    (point,) = cli.json("sweep", "--problem=lh", "--planned-for=default")["points"]
    assert point["cost planned"] == approx(cost)


def least_payment_by_linear_program(problem, target, ages=150):
    moves, costs = arrays(problem, ages)
    size, actions = costs.shape
    money = [
        [money_and_fail(problem, action, cell % problem.state_count)[0] for cell in range(size)]
        for action in range(actions)
    ]
    age = np.tile(np.arange(size) // problem.state_count + 1, actions)
    balance = np.hstack([move.T - np.eye(size) for move in moves])
    equalities = np.vstack([balance, np.ones(len(age))])
    return linprog(np.ravel(money), [age], [target], equalities, np.eye(size + 1)[-1]).fun


@pytest.mark.parametrize(
    ("name", "target"),
    [("default", 2), ("default", 4), ("none-h", 9), ("four-types", 5), ("rush-hour", 7)],
)
def test_the_age_targets_bound_is_the_linear_programs_optimum(name, target):
    found = hg.cheapest_rule(name, target)
    least = least_payment_by_linear_program(hg.scenario(name), target)
    assert found.least_payment == approx(least, rel=1e-5)
    score = hg.evaluate(name, found.policy)
    assert score.mean_age <= target
    assert found.least_payment <= found.mean_payment == approx(score.mean_payment)


@pytest.mark.parametrize("name", ["default", "lh"])
def test_no_enumerated_rule_meets_the_age_target_for_less(name):
    problem, ages = hg.scenario(name), np.arange(1, 121)
    money, fail = np.transpose([money_and_fail(problem, action) for action in range(4)])
    policies = threshold_rules([0, 1, 2, 3], 25)
    tables = np.array([hg.Policy.from_switches(one).table(120) for one in policies])
    mass = np.cumprod(np.c_[np.ones(len(tables)), fail[tables][:, :-1]], axis=1)
    mass /= mass.sum(axis=1, keepdims=True)
    for target in (1.7, 2.2, 3, 4.5, 6):
        least = (mass * money[tables]).sum(axis=1)[mass @ ages <= target].min()
        assert hg.cheapest_rule(problem, target).mean_payment <= least * (1 + 1e-9)


def test_age_targets_at_the_edges():
    assert hg.cheapest_rule(fleet(1, (1, 1, 6)), 3).policy.switches == [(1, 0), (5, 1)]
    assert hg.cheapest_rule(fleet(0.1, (0.5, 0.5, 0), (0.5, 0.5, 1)), 5).mean_payment == 0
    assert 0 < hg.cheapest_rule(fleet(0.1, (0.5, 0.5, 0), (0.5, 0.5, 1)), 3.999).mean_payment < 1e-3
    with pytest.raises(ValueError, match=r"everybody gives 1\.306"):
        hg.cheapest_rule("default", 1.2)


@pytest.mark.parametrize(
    "flags",
    [
        ["--vary=beta=1e-3:0.5:4:log", "--policy=myopic"],
        ["--vary=p_L=0.2,0.4", "--vary=H.quality=0.7:0.9:2"],
        ["--vary=beta=0.01,0.02,0.03,0.04", "--problem=rush-hour"],
    ],
)
def test_the_command_writes_its_table_and_plot(cli, tmp_path, flags):
    assert len(cli.json("sweep", *flags, "--out=found")["points"]) == 4
    assert len((tmp_path / "found/sweep.csv").read_text().splitlines()) == 5
    assert (tmp_path / "found/sweep.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ("gamma=1,2", "no parameter"),
        ("X.cost=1", "choose from L, H"),
        ("p_L=0.5,2", "at p_L = 2: vehicles[0].arrival"),
        ("beta=0:1:5:log", "above 0"),
        ("beta=0.1:0.2", "FIRST:LAST:COUNT"),
    ],
)
def test_a_bad_grid(cli, vary, message):
    assert message in cli.refusal("sweep", "--vary", vary)


def test_a_target_as_a_length_of_time(cli):
    counts = Path(__file__).parents[2] / "docs/examples/synthetic-counts.csv"
    car = "--type=car:column=cars,share=0.002,quality=0.5,cost=1"
    cli("fit", counts, "--slot=15min", "--beta=0.1", car, "--out=site.toml")
    found = cli.json("sweep", "--problem=site.toml", "--target-age=12h")
    assert found["mean_age"] == hg.cheapest_rule("site.toml", "12h").mean_age
    assert 47.9 < found["mean_age"] <= found["target_age"] == 48
    assert found["mean_payment"] == approx(found["least_payment"], 2e-3)
    assert "slot's length is not known" in cli.refusal("sweep", "--target-age=12h")


@pytest.mark.parametrize(
    "grid", [["--vary=beta=1e-3:0.9:5:log"], ["--vary=beta=1e-3,2e-3", "--vary=p_L=0.2,0.4"]]
)
def test_a_sweep_in_which_never_recruiting_is_best(cli, grid):
    first = cli.json("sweep", *grid, "--loss=deadline:8", "--out=found")["points"][0]
    assert (first["average_cost"], first["mean_age"]) == (approx(1e-3), "inf")
