import math

import numpy as np
import pytest
from oracle import LOSSES, fleet, loss_value
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.kinds import load
from hdmap_gym.kinds.site.loss import loss_of

FITTED = """
beta = 0.9
loss = "deadline:1d"
vehicles = [{name = "car", arrival = 0.02, quality = 0.5, cost = 1}]
[fit]
slot_seconds = 60
"""


@pytest.mark.parametrize("spec", LOSSES, ids=str)
def test_values(spec):
    loss, ages = loss_of(spec), np.arange(1, 30)
    assert loss(ages) == approx([loss_value(spec, int(age)) for age in ages], rel=1e-14)
    assert loss.basis(ages) @ loss.step.T == approx(loss.basis(ages + 1), rel=1e-14)


@pytest.mark.parametrize(
    ("given", "spelled"),
    [
        (" Power: 2 ", "square"),
        ("power:1.0", "linear"),
        ("DEADLINE:8.0", "deadline:8"),
        ("change:5e-2", "change:0.05"),
        ("0, 1,5", (0, 1, 5)),
        (np.array([0, 2]), (0, 2)),
    ],
    ids=str,
)
def test_a_loss_has_one_spelling_and_survives_a_file(given, spelled, tmp_path):
    problem = hg.scenario("lh").with_loss(given)
    assert problem.loss == spelled
    for kind in ("toml", "yaml", "json"):
        problem.save(tmp_path / f"problem.{kind}")
        assert hg.load_problem(tmp_path / f"problem.{kind}") == problem


@pytest.mark.parametrize(
    ("loss", "complaint"),
    [
        ([0, 2, 1], "never fall"),
        ([-1, 0], "0 or more"),
        ([0, math.inf], "finite"),
        ([], "entries"),
        ("power:5", "1, 2, 3 or 4"),
        ("deadline:0", "whole number"),
        ("deadline:1d", "not known"),
        ("change:-1", "above 0"),
        ("cubic", "must be square"),
        ("exponential:0.7", "infinite; the rate must be under 0.693147"),
    ],
    ids=str,
)
def test_a_bad_loss_is_refused(loss, complaint):
    with pytest.raises(ValueError, match=complaint):
        fleet(0.5, (1, 0.5, 1), loss=loss)


@pytest.mark.parametrize("moves", [[[0.9, 0.1], [0.3, 0.7]], [[0, 1], [1, 0]]])
def test_with_changing_traffic_the_spectral_radius_limits_the_rate(moves):
    traffic = hg.Traffic(states=["night", "day"], transition=moves)
    limit = -math.log(max(abs(np.linalg.eigvals(np.diag([1, 0.4]) @ moves))))
    fleet(0.5, ([0, 0.6], 1, 1), traffic=traffic, loss=f"exponential:{limit * 0.999}")
    with pytest.raises(ValueError, match="infinite"):
        fleet(0.5, ([0, 0.6], 1, 1), traffic=traffic, loss=f"exponential:{limit * 1.001}")


def test_costs_whose_sum_overflows_are_refused():
    with pytest.raises(ValueError, match="overflows"):
        fleet(1, (1, 0.5, 1e308), (1, 0.5, 1e308))


def test_a_fitted_file_takes_durations(tmp_path):
    (path := tmp_path / "site.toml").write_text(FITTED)
    assert hg.load_problem(path).loss == "deadline:1440"
    loaded = load(path, loss="deadline:2h")
    problem, slot_seconds = loaded.problem, loaded.slot_seconds
    assert (problem.loss, slot_seconds) == ("deadline:120", 60)
