"""Figures from independent solvers: one with 60 digits, and a linear program."""

import math

import pytest
from pytest import approx

import hdmap_gym as hg

OPTIMA = {
    "default": ("LH", 1.237703970093374, {3: 1, 4: 2, 7: 3}),
    "table1-1e-2": ("LH", 0.6171647128371162, {7: 1, 9: 2, 22: 3}),
    "table1-1e-3": ("LH", 0.2902158522654851, {15: 1, 20: 2, 67: 3}),
    "table1-1e-4": ("LH", 0.13468854235216188, {35: 1, 51: 2, 209: 3}),
    "fig4": ("LH", 0.13469275777779488, {35: 1, 79: 2, 82: 3}),
    "fig6": ("LH", 1.5176409547232008, {2: 2, 4: 3}),
    "lh": ("LH", 3.0446608736109586, {3: 1, 7: 2, 8: 3}),
    "hl": ("HL", 0.8612920393954316, {13: 2, 18: 1, 20: 3}),
    "none-l": ("None-L", 2.2412905735150743, {6: 2, 20: 3}),
    "none-h": ("None-H", 0.9572739371491497, {3: 1, 28: 3}),
    "four-types": (None, 0.7961125124650873, {6: 1, 10: 3, 13: 7, 29: 15}),
}


@pytest.mark.parametrize("method", ["renewal", "brvi", "srvi", "rvi"])
@pytest.mark.parametrize("name", OPTIMA)
def test_optimum(name, method):
    structure, cost, steps = OPTIMA[name]
    best = hg.solve(hg.scenario(name), method=method)
    assert best.average_cost == approx(cost, rel=1e-12)
    assert best.policy.switches == [(1, 0), *steps.items()]
    assert best.structure == structure
    assert best.cost_bounds[0] <= cost <= best.cost_bounds[1]


@pytest.mark.parametrize(
    ("name", "table", "cost"),
    [
        ("default", [3], 3.0869018885126502),
        ("default", [0, 0, 2], 1.2474825774947549),
        ("default", [3, 0, 1], 2.896689721051133),
        ("default", [0, 3, 3, 0], math.inf),
        ("fig6", [3], 2.5107056655379507),
        ("none-h", [0, 0, 1], 1.6691041666666666),
    ],
)
def test_scored_policy(name, table, cost):
    assert hg.evaluate(name, hg.Policy.from_table(table)).average_cost == approx(cost, rel=1e-12)


@pytest.mark.parametrize("method", ["renewal", "brvi", "srvi", "rvi"])
@pytest.mark.parametrize(
    ("loss", "beta", "cost", "steps"),
    [
        ("linear", 0.1, 0.749284236793, {7: 1, 9: 2, 46: 3}),
        ("power:3", 0.01, 0.969789826207, {4: 1, 5: 2, 8: 3}),
        ("deadline:8", 0.9, 0.061324618689, {6: 2, 8: 3}),
        ("deadline:8", 0.1, 0.1, {}),
        ("change:0.05", 0.9, 0.155714565492, {3: 1, 4: 2, 21: 3}),
        ("change:0.05", 0.5, 0.253264909738, {13: 1, 20: 2}),
        ("exponential:0.2", 0.5, 0.651037351788, {4: 2, 10: 3}),
        ([0, 0, 1, 1, 5, 20], 0.5, 0.632676290438, {3: 2, 5: 3}),
    ],
)
def test_optimum_under_each_loss(loss, beta, cost, steps, method):
    best = hg.solve(hg.scenario("default").model_copy(update={"beta": beta, "loss": loss}), method)
    assert best.average_cost == approx(cost, abs=1e-12)
    assert best.policy.switches == [(1, 0), *steps.items()]
    assert best.never_recruits == (not steps)


def test_long_wait():
    best = hg.solve("long-wait")
    assert best.average_cost == approx(0.02916261132728059, rel=1e-13)
    assert best.policy.switches == [(1, 0), (169, 1), (399, 2), (2067, 3)]
    for gamma, gap in ((0.99, 0.055), (0.95, 1.2)):
        short_sighted = hg.solve("long-wait", discount=gamma)
        assert short_sighted.average_cost / best.average_cost - 1 == approx(gap, rel=0.02)


def test_deadline():
    assert hg.solve("deadline").average_cost == approx(0.061324618689, abs=1e-12)


def test_drift():
    best = hg.solve("drift")
    assert best.average_cost == approx(0.9998983178, rel=1e-9)
    assert best.policy.switches == {
        "plenty": [(1, 0), (9, 1), (36, 3)],
        "scarce": [(1, 0), (5, 1), (6, 3)],
    }


def test_rush_hour():
    best = hg.solve("rush-hour")
    assert best.average_cost == approx(0.8398171216, rel=1e-9)
    assert best.policy.switches == {
        "quiet": [(1, 0), (4, 2), (5, 3)],
        "normal": [(1, 0), (4, 2), (8, 3)],
        "rush": [(1, 0), (6, 2), (31, 3)],
    }
    assert (best.policy(5, "rush"), best.policy(5, 0)) == (0, 3)


@pytest.mark.parametrize(
    ("name", "gap"),
    [("default", 0.0079), ("lh", 0.13), ("hl", 0.032), ("none-l", 0.25), ("none-h", 0.63)],
)
def test_single_threshold(name, gap):
    assert hg.evaluate(name, "single-threshold").gap == approx(gap, rel=0.03)


@pytest.mark.parametrize(("gamma", "gap"), [(0.9, 0.29), (0.95, 0.066), (0.99, 0.0035)])
def test_what_discounting_costs(gamma, gap):
    best = hg.solve("table1-1e-4", discount=gamma)
    assert best.cost_bounds is None
    assert best.average_cost / OPTIMA["table1-1e-4"][1] - 1 == approx(gap, rel=0.02)


def test_episodes_look_cheaper():
    score = hg.evaluate("table1-1e-4", "optimal")
    assert 1 - score.episode_cost / score.average_cost == approx(0.015, rel=0.04)
