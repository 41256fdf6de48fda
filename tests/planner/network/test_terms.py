"""Terms as contracts have them, and the comparisons beside a plan."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from networks import hourly, long_run, simulate, table
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.planner.network import outlook as outlooks
from hdmap_gym.planner.network.exports import dispatch_csv
from hdmap_gym.planner.network.network_file import load_network
from hdmap_gym.planner.network.outlook import outlook

ROADS = [(0.6, 0.3), (0.3, 0.1), (0.25, 0.05), (0.02, 0.01)]
KINDS = ["Major", "Major", "Minor", "Minor"]


def test_each_site_has_the_loss_of_its_row():
    sites = table([(0.5,), (0.2,)], loss=["linear", "linear"])
    assert hg.plan(sites, 0.1).loss == hg.plan(sites.drop(columns="loss"), 0.1, loss="linear").loss
    assert hg.plan(sites, 0.1, loss="square").loss == hg.plan(sites.drop(columns="loss"), 0.1).loss
    mixed, ages = (
        hg.plan(table(ROADS[:3], loss=["linear", "", "deadline:9"], weight=[10, 1, 100]), 0.5),
        np.arange(400),
    )
    for site, losses in enumerate([ages, ages**2, ages >= 9]):
        mass = long_run(mixed.network, site, mixed.policy(site), 400)[1]
        assert mixed.sites.mean_loss[site] == approx(mass @ losses)
    assert mixed.lower_bound <= mixed.loss < 1.02 * mixed.lower_bound
    with pytest.raises(hg.InputError, match="loss: site 'road 1'"):
        hg.plan(sites.assign(loss=["linear", "lineer"]), 0.1)


@pytest.mark.parametrize("on_the_clock", [False, True])
def test_promises_by_class_are_the_classes_planned_apart(on_the_clock, tmp_path):
    network = hourly(ROADS, 3600) if on_the_clock else load_network(table(ROADS))
    network.columns["kind"] = KINDS
    plan = hg.plan(network, promise=["Kind=major:12:5%", (40, 0.02)])
    apart = [
        hg.plan(network.take(slice(first, first + 2)), promise=promise).sites
        for first, promise in ((0, (12, 0.05)), (2, (40, 0.02)))
    ]
    for column in ("mean_payment", "overdue", "impossible"):
        assert list(plan.sites[column]) == approx(list(pd.concat(apart)[column]), 0.02)
    plan.save(tmp_path / "plan.json")
    assert hg.Plan.load(tmp_path).check(months=1).overdue == approx(plan.overdue, 1e-6)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"promise": ["kind=Major:9:5%", "site=road 1:9:5%"]}, "'road 1' has two"),
        ({"promise": ["9:5%", "20:1%"]}, "two are for all sites"),
        ({"promise": "kind=Mjor:9:5%"}, "did you mean 'Major'"),
        ({"confidence": "95", "slot": 60}, "from 50% to 99.9%"),
        ({"confidence": 0.95}, "needs a slot's length"),
    ],
)
def test_bad_terms(terms, message):
    with pytest.raises(hg.InputError, match=message):
        hg.plan(table(ROADS, kind=KINDS), 1, **terms)


def test_the_promise_comes_first_where_it_cannot_be_kept():
    sites = table(ROADS, weight=[1, 1, 1, 1e-6])
    least = hg.plan(sites, promise=(24, 0.02))
    for budget in (least.spending, 2 * least.spending):
        plan = hg.plan(sites, budget, (24, 0.02))
        assert plan.impossible == ["road 3"] and plan.lower_bound <= plan.loss
        assert plan.sites.overdue[3] == approx((0.99 * 0.991) ** 24)
    with pytest.raises(hg.InputError, match="too little"):
        hg.plan(sites, least.spending * 0.999, (24, 0.02))


@pytest.mark.parametrize("on_the_clock", [False, True])
def test_a_confidence_holds_in_a_simulation_slot_by_slot(on_the_clock):
    roads = [ROADS[0], (0.4, 0.1), (0.3, 0.2)]
    sites = hourly(roads, 3600) if on_the_clock else load_network(table(roads))
    sites.weights[2] = 0  # so that only the promise holds it
    terms = {"promise": "1d:3%", "slot": "1h"}
    plain = hg.plan(sites, "330/month", **terms)
    plan = hg.plan(sites, "330/month", confidence="90%", **terms)
    assert plain.check().month.over_budget > 0.3 and plain.check().month.sites_over_promise > 0.25
    dispatch = pd.read_csv(io.StringIO("".join(dispatch_csv(plan))))
    paid, overdue = simulate(dispatch, plan.network, 24, 720, 1000)
    assert 0.04 < (720 * paid.sum(axis=1) > 330 + 1e-9).mean() < 0.125
    assert 0.04 < (overdue > 0.03).mean(axis=0).max() < 0.125 and not plan.impossible
    assert plan.lower_bound <= plain.loss < plan.loss


def test_a_confidence_has_one_least_budget_and_its_own_impossible_sites():
    sites, terms = (
        table([ROADS[0], (0.32, 0)]),
        {"promise": "1d:2%", "slot": "1h", "confidence": 0.9},
    )
    with pytest.raises(hg.InputError, match="in 90% of months") as refusal:
        hg.plan(sites, "10/month", **terms)
    least = float(str(refusal.value).split("takes ")[1].split("/")[0])
    plan = hg.plan(sites, f"{least:.7f}/month", **terms)
    quiet = plan.sites.iloc[1]
    assert quiet.impossible and quiet.overdue < 0.02
    more = plan.check({"share": quiet.participation_factor}, months=4000)
    assert more.sites.miss_chance[1] == approx(0.09, abs=0.03)
    with pytest.raises(hg.InputError, match="too little"):
        hg.plan(sites, f"{least - 1:.7f}/month", **terms)


def test_a_rule_of_thumb_and_a_plan_for_its_cost():
    plan = hg.plan(table(ROADS), 0.05)
    money, success = (np.array(ROADS) @ [1, 3]), 1 - (1 - np.array(ROADS) * [0.5, 0.9]).prod(axis=1)

    def spending(age):
        return (money / success / (age - 1 + 1 / success)).sum()

    thumb = outlook(plan, against=30, in_full=False).thumb
    assert thumb.rule.spending == approx(spending(30))
    assert thumb.plan.loss == approx(hg.plan(table(ROADS), spending(30)).loss, 1e-4)
    assert thumb.plan.loss < thumb.rule.loss
    age = outlook(plan, in_full=False).thumb.age
    assert spending(age) <= 0.05 < spending(age - 2)
    promised = hg.plan(table(ROADS), 1, (24, 0.02))
    assert not outlook(promised, against=300, in_full=False).thumb.keeps_promise


def test_what_the_page_says_of_months_and_guesses_is_what_check_finds(monkeypatch):
    roads = np.random.default_rng(0).uniform(0.05, 0.5, (400, 2))
    plan = hg.plan(table(roads), promise="1d:2%", slot="1h")
    seen, month = outlook(plan), plan.check().month
    assert (seen.month.sd, seen.month.missing) == approx((month.bill_sd, month.sites_over_promise))
    for vehicle, guess, halved, _ in seen.doubts:
        found = plan.check({f"{vehicle}.{guess}": 0.5}, months=1)
        assert (halved.spending, halved.breaking) == approx(
            (found.spending, found.sites_over_promise)
        )
    monkeypatch.setattr(outlooks, "_MONTHS_WORK", 1e6)
    guessed = outlook(plan, in_full=False).month
    assert guessed.sample_size < 100
    assert (guessed.sd, guessed.missing) == approx((month.bill_sd, month.sites_over_promise), 0.2)


def test_figures_by_site_and_a_page_that_states_them(cli):
    Path("flows.csv").write_text(
        "id,road_name,cars,fee,sensors,length\n"
        "01,High Street,9000,1.5,2%,0.80\n02,Mill Lane,900,2,10%,\n03,Ring Road,500,,5%,1\n"
    )
    fit = ["fit", "flows.csv", "--per=day", "--slot=60s"]
    fit += ["--type=car:column=cars,share=sensors,quality=0.5,cost=Fee"]
    assert "only with --each" in cli.refusal(*fit, "--beta=0.1")
    assert "Fee is empty" in cli.json(*fit, "--each=id", "--out=sites.json")["not_fitted"]["03"]
    network = load_network("sites.json")
    assert list(network.costs[:, 0]) == [1.5, 2]
    assert list(network.arrivals.ravel()) == approx(-np.expm1(-np.array([180, 90]) / 1440))

    cli(
        "plan", "sites.json", "--budget=£900/month", "--promise=1d:2%", "--against=1d", "--out=plan"
    )
    page = Path("plan/index.html").read_text()
    for text in ("sites.json, made from flows.csv", "2% to 10%, by site", "£1.50 to £2, by site"):
        assert text in page
    for text in ("kept in the long run", "02 (Mill Lane)", "once the map is 24 hours old"):
        assert text in page
    written = pd.read_csv("plan/sites.csv")
    assert written.money_per_month.sum() == approx(900, 0.01)
    assert list(written.mean_age_hours) == approx(list(written.mean_age / 60))
    features = json.loads(Path("plan/sites.geojson").read_text())["features"]
    found = [[one["properties"][key] for key in ("id", "cars", "length")] for one in features]
    assert found == [["01", 9000, 0.8], ["02", 900, None]]
