from decimal import Decimal
from itertools import permutations

import numpy as np
import pytest
from oracle import edgy_problem, exact_cost, fleet, money_and_fail, threshold_rules, value_iteration
from pytest import approx

import hdmap_gym as hg


@pytest.mark.parametrize("wild", [False, True])
def test_methods_agree_within_the_work_limit(wild):
    compared = 0
    for seed in range(150):
        problem = edgy_problem(seed, wild)
        for method in ("brvi", "srvi", "rvi"):
            try:
                found = hg.solve(problem, method, work_limit=10_000_000)
            except hg.NotConvergedError:
                continue
            best = hg.solve(problem)
            assert found.average_cost == approx(best.average_cost, rel=1e-9, abs=0), (seed, method)
            compared += 1
    assert compared > (150 if wild else 440)


@pytest.mark.parametrize("wild", [False, True])
def test_certificate_is_tight_and_no_neighbouring_rule_is_below_it(wild):
    solved = 0
    for seed in range(150):
        problem = edgy_problem(seed, wild)
        try:
            best = hg.solve(problem)
        except ValueError as error:
            assert wild and "1,000,000" in str(error), seed
            continue
        solved += 1
        lower, upper = map(Decimal, best.cost_bounds)
        switches = best.policy.switches
        cost = exact_cost(problem, switches)
        assert lower <= cost <= upper, seed
        assert best.average_cost == approx(float(cost), rel=1e-10, abs=0), seed
        assert upper - lower <= cost * Decimal("1e-10"), seed
        for index in range(1, len(switches)):
            for shift in (-1, 1):
                moved = dict(switches[:index])
                moved |= {switches[index][0] + shift: switches[index][1]}
                moved |= dict(switches[index + 1 :])
                assert exact_cost(problem, sorted(moved.items())) >= lower, seed
    assert solved > 100


@pytest.mark.parametrize("seed", range(8))
def test_no_enumerated_threshold_policy_beats_the_optimum(seed):
    rng = np.random.default_rng(seed)
    problem = fleet(rng.uniform(0.3, 0.8), *rng.uniform([0.3, 0.3, 1], [1, 1, 4], (2, 3)).tolist())
    rules = [rule for order in permutations([1, 2]) for rule in threshold_rules([0, *order, 3], 12)]
    least = min(exact_cost(problem, rule) for rule in rules)
    assert hg.solve(problem).average_cost == approx(float(least), rel=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_agrees_with_plain_value_iteration(seed):
    rng = np.random.default_rng(seed)
    types = rng.uniform([0.4, 0.4, 0], [1, 1, 6], (1 + seed % 4, 3)).tolist()
    problem = fleet(rng.uniform(0.02, 1), *types)
    assert hg.solve(problem).average_cost == approx(value_iteration(problem, 200)[0], rel=1e-8)


def test_policy_rises_in_success_and_keeps_to_its_bounds():
    for seed in range(300):
        best = hg.solve(problem := edgy_problem(seed))
        fails = [money_and_fail(problem, action)[1] for _, action in best.policy.switches]
        assert fails == sorted(set(fails), reverse=True), seed
        for age, action in best.threshold_bounds:
            fail = money_and_fail(problem, best.policy(age))[1]
            assert fail <= money_and_fail(problem, action)[1], seed


def test_ties_go_to_the_lower_pay_then_the_lower_mask():
    twins = fleet(0.01, (0.5, 0.5, 2), (0.5, 0.5, 2))
    useless = fleet(0.01, (0.5, 0.5, 2), (0.5, 0, 0))
    assert [action for _, action in hg.solve(twins).policy.switches] == [0, 1, 3]
    assert [action for _, action in hg.solve(useless).policy.switches] == [0, 1]


@pytest.mark.parametrize("method", ["renewal", "brvi", "srvi", "rvi"])
def test_a_periodic_chain_has_its_closed_form(method):
    problem = fleet(0.01, (0.5, 0.6, 9), (1, 1, 2.5))
    costs = [(0.99 * 2.5 + 0.01 * sum(d * d for d in range(n))) / n for n in range(1, 50)]
    assert hg.solve(problem, method).average_cost == approx(min(costs), rel=1e-12)


def test_a_cut_off_that_changes_the_answer_is_refused():
    with pytest.raises(ValueError, match="max_age"):
        hg.solve("table1-1e-4", "rvi", max_age=30)


def test_an_unfinished_solver_raises():
    with pytest.raises(hg.NotConvergedError, match="renewal"):
        hg.solve("table1-1e-4", "brvi", work_limit=10_000)


def test_a_rule_past_the_oldest_listed_age_is_refused():
    with pytest.raises(ValueError, match="1,000,000"):
        hg.solve(fleet(1e-12, (0.5, 0.5, 1e9)))


def test_many_identical_types_match_a_search_over_how_many_to_recruit():
    best = hg.solve(fleet(0.01, *[(0.01, 0.5, 2)] * 2000))
    count = np.arange(2001)
    pay, fail = 0.99 * 0.02 * count, 0.995**count
    value = 0.0
    for age in range(400, 0, -1):  # at the optimum's cost, the value at age 1 is 0
        value = (pay + fail * (0.01 * age**2 + value)).min() - best.average_cost
    assert value == approx(0, abs=1e-9)


def test_a_large_fleet_saves_its_rule_by_name(tmp_path):
    problem = hg.random_problem(1, types=100)
    best = hg.solve(problem)
    best.policy.save(tmp_path / "rule.json")
    assert '["V' in (tmp_path / "rule.json").read_text()
    assert hg.evaluate(problem, tmp_path / "rule.json").gap == 0
    assert best.average_cost == approx(float(exact_cost(problem, best.policy.switches)), rel=1e-11)


@pytest.mark.parametrize(
    ("arguments", "field"),
    [
        ({"method": "newton"}, "method"),
        ({"discount": 1}, "discount"),
        ({"discount": float("nan")}, "discount"),
        ({"method": "brvi", "discount": 0.9}, "discount"),
        ({"method": "brvi", "tolerance": 0}, "tolerance"),
        ({"max_age": 100}, "max_age"),
    ],
)
def test_bad_arguments_are_named(arguments, field):
    with pytest.raises(ValueError, match=field):
        hg.solve("default", **arguments)


@pytest.mark.parametrize("types", [1, 2, 5])
def test_solve_many_is_solve_on_each_row(types):
    problems = [hg.random_problem(seed, types) for seed in range(40)]
    columns = zip(*[(p.beta, p.arrivals[0], p.qualities, p.costs) for p in problems], strict=True)
    batch = hg.solve_many(*map(np.array, columns))
    for row, best in enumerate(map(hg.solve, problems)):
        assert batch.average_cost[row] == best.average_cost
        assert batch.mean_age[row] == best.mean_age
        assert batch.policy(row) == best.policy


def test_solve_many_shares_a_fleet_of_as_many_types_as_there_are_problems():
    batch = hg.solve_many([0.1, 0.01], [0.5, 0.95], [0.6, 0.7], [2, 2.5])
    alone = [hg.solve(name).average_cost for name in ("default", "table1-1e-2")]
    assert batch.average_cost.tolist() == alone


def test_solve_many_does_not_depend_on_its_threads():
    arguments = np.geomspace(1e-3, 1, 10_000), [0.5, 0.95], [0.6, 0.7], [2, 2.5]
    one, two = (hg.solve_many(*arguments, jobs=jobs) for jobs in (1, 2))
    assert np.array_equal(one.thresholds, two.thresholds)
    assert np.array_equal(one.cost_bounds, two.cost_bounds)


def test_solve_many_names_the_bad_row():
    with pytest.raises(ValueError, match=r"arrival\[1, 0\]"):
        hg.solve_many([0.1, 0.1], [[0.5], [50]], 0.5, 1)
    with pytest.raises(ValueError, match="row 1"):
        hg.solve_many([0.1, 0.1], [[0.5], [0]], 0.5, 1)
