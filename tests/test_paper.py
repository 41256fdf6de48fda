"""Each claim of the paper that holds."""

import csv
import math
from itertools import groupby

import numpy as np
import pytest
from oracle import fleet
from pytest import approx

import hdmap_gym as hg
from hdmap_gym import paper

ORDERS = {"LH": [1, 2, 3], "HL": [2, 1, 3], "None-L": [2, 3], "None-H": [1, 3]}


def thresholds(parameter, values, action):
    return [point.thresholds()[action] for point in hg.sweep("fig4", {parameter: values}).points]


def test_theorem_1_and_the_bounds_of_the_lemmas():
    rng, met = np.random.default_rng(0), set()
    for _ in range(500):
        (p, r), c, beta = (
            rng.uniform(0.05, 0.99, (2, 2)),
            rng.uniform(1, 5, 2),
            1e-4 ** rng.random(),
        )
        best = hg.solve(fleet(beta, *zip(p, r, c, strict=True)))
        (q_l, q_h), (eta_l, eta_h) = p * r, c / r
        ratio, edge = eta_l / eta_h, (1 - q_h) / (1 - q_l)
        between = (eta_h * q_h - eta_l * q_l) / (q_h - q_l)
        if q_l <= q_h and edge < ratio < 1:
            structure, slopes = "LH", [eta_l, between, eta_l / (1 - q_h)]
        elif q_l > q_h and 1 < ratio < edge:
            structure, slopes = "HL", [eta_h, between, eta_h / (1 - q_l)]
        elif ratio >= max(1, edge):
            structure, slopes = "None-L", [eta_h, eta_l / (1 - q_h)]
        else:
            structure, slopes = "None-H", [eta_l, eta_h / (1 - q_l)]
        bounds = [math.floor(math.sqrt((1 - beta) * slope / beta)) + 1 for slope in slopes]
        assert best.structure == structure
        assert best.threshold_bounds == list(zip(bounds, ORDERS[structure], strict=True))
        order = [0, *ORDERS[structure]]
        places = [order.index(action) for _, action in best.policy.switches]
        assert places == sorted(places) and places[-1] == len(order) - 1
        assert all(order.index(best.policy(age)) > index for index, age in enumerate(bounds))
        met.add(structure)
    assert met == set(ORDERS)


def test_theorem_2_a_growing_cut_off_reaches_the_optimum():
    for ages in (300, 1000):
        assert (
            hg.solve("table1-1e-4", "brvi", max_age=ages).policy == hg.solve("table1-1e-4").policy
        )


def test_observation_1():
    low = thresholds("p_L", np.linspace(0.1, 0.7, 13), 1)
    high = thresholds("p_H", np.linspace(0.5, 1, 11), 2)
    assert (low[0], low[8], low[-1]) == (31, 35, 36) and low == sorted(low)
    assert (high[0], high[-1]) == (79, 51) and high == sorted(high, reverse=True)


def test_observations_2_and_3():
    assert thresholds("c_L", [1.5, 2, 2.4], 3) == [94, 82, 102]
    assert thresholds("c_H", [2.1, 2.5, 3], 3) == [93, 82, 98]
    assert thresholds("r_L", [0.45, 0.6, 0.69], 3) == [113, 82, 100]
    assert thresholds("r_H", [0.61, 0.7, 0.9], 3) == [94, 82, 126]


def test_the_structures_that_figs_5_and_7_pass_through():
    panels = paper.threshold_sweeps()
    met = [
        [kind for kind, _ in groupby(point.solution.structure for point in panel.points)]
        for panel in panels["fig5"] + panels["fig7"]
    ]
    rising = ["None-H", "LH", "None-L"]
    assert met == [rising, rising[::-1], rising[::-1], rising]


def test_the_savings_of_fig_6():
    comparison = paper.policy_comparison()
    assert paper.savings(comparison) == approx(
        {"mean_over_zero_wait": 0.455, "most_over_dynamic_pricing": 0.224}, abs=5e-4
    )
    gap = comparison.points[6].scores["dynamic-pricing"].gap  # at r_H = 0.9
    assert gap / (1 + gap) == approx(0.184, abs=5e-4)


@pytest.mark.parametrize("measure", ["iterations", "action_evaluations"])
def test_the_orderings_of_table_1(measure):
    work = np.reshape([row[measure] for row in paper.table1(repeats=0)], (4, 3))
    assert (np.diff(work, axis=0) < 0).all()  # less as beta grows
    assert (np.diff(work, axis=1) < (0 if measure == "action_evaluations" else 1)).all()


def test_reproduce(cli, tmp_path):
    assert "46.84%" in cli("reproduce", "--out", "paper").out
    for number in range(2, 8):
        assert (tmp_path / f"paper/fig{number}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / f"paper/fig{number}.pdf").read_bytes().startswith(b"%PDF")
    rows = list(csv.DictReader((tmp_path / "paper/fig4.csv").read_text().splitlines()))
    assert (rows[0]["value"], rows[0]["threshold L"]) == ("0.1", "31")
    assert "--overwrite" in cli.refusal("reproduce", "--out", "paper")
