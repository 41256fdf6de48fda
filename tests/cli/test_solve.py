import csv
import subprocess
import sys
from pathlib import Path

import pytest
from pytest import approx

import hdmap_gym as hg

SITE = """
beta = 0.9
vehicles = [{name = "bus", arrival = 1, quality = 1, cost = 3}]
[fit]
slot_seconds = 60
"""
TYPE = "beta,taxi_arrival,taxi_quality,taxi_cost"


def solved_table(cli, text, *flags):
    Path("sites.csv").write_text(text)
    cli("solve", "sites.csv", "--out=out.csv", "--overwrite", *flags)
    return list(csv.reader(Path("out.csv").read_text("utf-8-sig").splitlines()))


def test_a_fitted_problem_is_told_in_hours_and_months(cli):
    Path("site.toml").write_text(SITE)
    printed = cli("solve", "site.toml", "--loss=deadline:1d").out
    assert "1440 and up (from 24 h): bus" in printed
    assert "720.5 slots (12 h)" in printed and "(90 a month)" in printed
    found = cli.json("solve", "site.toml", "--loss=deadline:1d")
    assert (found["mean_age_minutes"], found["monthly_payment"]) == approx((720.5, 90))
    assert "not known" in cli.refusal("solve", "--loss=deadline:1d")


def test_never_recruiting_is_said_plainly(cli):
    printed = cli("solve", "--loss=deadline:8").out
    assert "best never to recruit" in printed and "mean age       infinite" in printed
    found = cli.json("solve", "--loss=deadline:8")
    assert (found["never_recruits"], found["mean_age"]) == (True, "inf")


def test_a_small_problem_is_solved_without_numba():
    flags = ["solve", "long-wait", "--loss=linear"]
    program = (
        "import sys, hdmap_gym.cli.main as m; m.run(sys.argv[1:]); exit('numba' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-W", "error", "-c", program, *flags])
    best = hg.solve(hg.scenario("long-wait").with_loss("linear"))
    assert f"average cost   {best.average_cost:.10g}" in printed.decode()


def test_a_table_keeps_its_columns_apart_from_ours_and_its_numbers_as_numbers(cli):
    text = f"row,Rule,input_row,lon,{TYPE}\nR7,old,x,-0.12,0.01,0.6,0.4,1\n"
    header, row = solved_table(cli, text)
    assert header[:6] == ["row", "input_input_row", "input_Rule", "input_row", "lon", "rule"]
    assert row[1:5] == ["R7", "old", "x", "-0.12"]


def test_the_flag_overrides_a_tables_losses(cli):
    text = f"loss,{TYPE}\nlinear,0.5,0.6,0.4,1\n"
    for flags, loss in (([], "linear"), (["--loss=power:3"], "power:3")):
        site = dict(zip(*solved_table(cli, text, *flags), strict=True))
        cost = hg.solve_many(0.5, 0.6, 0.4, 1, loss=loss).average_cost[0]
        assert (site["loss"], float(site["average_cost"])) == (loss, approx(cost))


def test_cities_are_listed_and_solved(cli):
    assert "trio" in cli("scenarios").out
    assert list(cli.json("scenarios")) == list(hg.scenarios())
    assert "trio" in cli.json("scenarios", "--cities")
    assert cli.json("solve", "pair")["average_cost"] == hg.solve("pair").average_cost
    assert "method: is not for a city" in cli.refusal("solve", "pair", "--method=rvi")
    with pytest.raises(ValueError, match="is a city"):
        hg.gap_by_age("pair", "myopic")
