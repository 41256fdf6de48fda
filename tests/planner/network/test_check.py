import math
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from networks import hourly, long_run, simulate, table
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.planner.network.exports import dispatch_csv
from hdmap_gym.planner.network.network_file import load_network, save_network

ARRIVALS = [(0.4, 0.1), (0.2, 0.12)]
SCALE = {"quality": 0.8, "van.share": 2, "car.share": "50%", "van.cost": 3}


def network(on_the_clock):
    steady = replace(load_network(table(ARRIVALS)), slot_seconds=3600)
    return hourly(ARRIVALS, 3600) if on_the_clock else steady


def scaled(sites):
    arrivals = 1 - (1 - sites.arrivals) ** np.array([0.5, 2])
    return replace(
        sites, arrivals=arrivals, qualities=sites.qualities * 0.8, costs=sites.costs * [1, 3]
    )


@pytest.fixture(scope="module", params=[False, True], ids=["steady", "clock"])
def plan(request):
    return hg.plan(network(request.param), 0.35, (20, 0.03))


def test_unchanged_figures_give_the_plans_own(plan):
    found = plan.check(months=1)
    for name in ("spending", "loss", "mean_age", "overdue"):
        assert getattr(found, name) == approx(getattr(plan, name), 1e-6)
    assert math.isnan(found.month.bill_sd)


def test_other_figures_give_those_of_the_chain(plan):
    truth, ages = scaled(plan.network), np.arange(1, 301)
    for found in (plan.check(SCALE, months=1), plan.check(sites=truth, months=1)):
        for site, row in found.sites.iterrows():
            payment, mass = long_run(truth, site, plan.policy(site), 300)
            exact = payment, mass @ ages, mass @ (ages - 1) ** 2, mass[20:].sum()
            assert (row.mean_payment, row.mean_age, row.mean_loss, row.overdue) == approx(
                exact, 1e-6
            )


def test_the_months_are_those_of_a_simulation_slot_by_slot(plan, tmp_path):
    (tmp_path / "dispatch.csv").write_text("".join(dispatch_csv(plan)))
    paid, overdue = simulate(pd.read_csv(tmp_path / "dispatch.csv"), plan.network, 20, 720, 1500)
    bills, found = 720 * paid.sum(axis=1), plan.check(months=20_000)
    month = found.month
    assert month.bill_mean == approx(720 * plan.spending, abs=4 * month.bill_sd / 20_000**0.5)
    assert month.bill_sd == approx(bills.std(), 0.07)
    assert month.bill_95 == approx(np.quantile(bills, 0.95), abs=0.25 * month.bill_sd)
    assert month.over_budget == approx((bills > 0.35 * 720 + 1e-9).mean(), abs=0.05)
    assert list(found.sites.miss_chance) == approx(list((overdue > 0.03).mean(axis=0)), abs=0.05)
    assert (
        month.sites_over_promise == approx(found.sites.miss_chance.sum())
        and month.sites_over_promise > 0.1
    )


def test_the_first_month_starts_in_the_long_run():
    # Each site waits 1,000 slots, so from a fresh map it would pay nobody in a month of 720.
    plan = hg.plan(table([(1,)] * 1000, (1,), (1,)), 1 + 1e-9, slot="1h")
    assert plan.check(months=1).month.bill_mean == approx(720, abs=4 * (720 * 0.28) ** 0.5)


def test_a_seed_decides_the_months_and_their_ledger(plan):
    found = plan.check(months=3, seed=4)
    assert found.month == plan.check(months=3, seed=4).month != plan.check(months=3).month
    ledger = found.ledger()
    assert list(ledger) == ["site", "time", "vehicle", "price", "good"]
    assert ledger.price.sum() == approx(3 * found.month.bill_mean)
    assert ledger.time.is_monotonic_increasing


def test_data_that_is_never_good_is_paid_for_for_ever(plan):
    found = plan.check({"quality": 0}, months=2)
    assert (found.loss, found.overdue, found.month.sites_over_promise) == (math.inf, 1, 2)
    assert found.month.bill_mean == approx(720 * found.spending, 0.1) and found.spending > 0.5
    assert plan.check({"share": 0}, months=2).month.bill_mean == 0


def test_other_sites_are_matched_by_name():
    plan = hg.plan(table([*ARRIVALS, (0.3, 0.3)], site=["007", "B", "C"]), 0.5, slot="1h")
    other = table([(0.9, 0.9), (0.1, 0.1), (0.2, 0.05)], site=["new", "b", 7])
    found = plan.check(sites=other[other.columns[::-1]], months=1)
    truth = table([(0.2, 0.05), (0.1, 0.1), (0.3, 0.3)], site=["007", "B", "C"])
    assert found.loss == approx(plan.check(sites=truth, months=1).loss)
    assert (
        "lack 1 of the plan's, such as 'C'" in found.notes[0] and "no rule for 1" in found.notes[1]
    )


def test_steady_rules_on_the_clock():
    plan, by_hour = hg.plan(network(False), 0.35), network(True)
    payment = long_run(
        by_hour, 1, SimpleNamespace(table=lambda ages: plan.policy(1).table(ages).repeat(24)), 300
    )[0]
    assert plan.check(sites=by_hour, months=1).sites.mean_payment[1] == approx(payment, 1e-6)


def test_the_command(cli):
    hg.plan(network(False), "£250/month", "20h:3%").save("run/plan.json")
    printed = cli.json("check", "run", "--scale=quality=0.5", "--out=each.csv")
    assert printed["spending"] > 1.3 * printed["budget"] and printed["month"]["over_budget"] == 1
    assert list(pd.read_csv("each.csv").miss_chance) == list(printed["miss_chance"].values())
    said = cli("check", "run/plan.json", "--ledger=ledger.csv").out
    assert "(exact)" in said and "in 1 month (simulated)" in said
    assert f"£{pd.read_csv('ledger.csv').price.sum():.0f} " in said
    hg.plan(table(ARRIVALS), 0.3).save("timeless.json")
    assert cli.json("check", "timeless.json")["month"] is None
    assert "--slot" in cli.refusal("check", "timeless.json", "--ledger=more.csv")
    assert "is a plan" in cli.refusal("solve", "--problem=timeless.json")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--scale=qualty=2"], "did you mean 'quality'"),
        (["--scale=bus.share=2"], "choose from car, van"),
        (["--scale=share=-1"], "a factor from 0"),
        (["--scale=share=2", "--scale=Share=3"], "given twice"),
        (["--months=100001"], "from 1 to 100,000"),
        (["--months=1201", "--ledger=new.csv"], "simulate fewer months"),
        (["--sites=minutes.json"], "have slots of 1 min, but the plan has 1 h"),
        (["--sites=others.csv"], "none has the name"),
        (["--ledger=others.csv"], "--overwrite"),
        (["--sites=others.csv", "--out=others.csv", "--overwrite"], "which this command needs"),
    ],
)
def test_bad_input_writes_nothing(cli, flags, message):
    hg.plan(network(False), 0.35).save("plan.json")
    save_network("minutes.json", replace(network(False), slot_seconds=60))
    table(ARRIVALS, site=["a", "b"]).to_csv("others.csv", index=False)
    assert message in cli.refusal("check", "plan.json", *flags)
    assert len(list(Path().iterdir())) == 3
