import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from networks import hourly, simulate, table
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.planner.network.network_file import save_network
from hdmap_gym.planner.page import pictures as site_map
from hdmap_gym.planner.page import tables

AWKWARD = '=1+1 <script>alert("x")</script> & é'
TERMS = ("--slot=1h", "--budget=400/month", "--promise=1d:2%")


@pytest.fixture
def sites(cli):
    frame = table(
        [(0.5, 0.3), (0.3, 0.1), (0.02, 0.01)],
        kind=[AWKWARD, "minor", "minor"],
        mean_age=["old", "new", ""],
        longitude=[-1.5, -1.6, None],
        latitude=[53.8, 53.9, None],
    )
    frame["site"] = [AWKWARD, "007", "lane"]
    frame.to_csv("sites.csv", index=False)
    return "sites.csv"


@pytest.mark.parametrize("by_hour", [False, True])
def test_simulating_the_dispatch_gives_the_stated_figures(cli, by_hour):
    # Vans are so much better here that they take the cars' place for a while.
    network = hourly([(0.3, 0.5), (0.15, 0.1)], 2400, qualities=(0.6, 1), costs=(1, 1.9))
    if not by_hour:
        network = type(network)(
            **vars(network) | {"states": None, "arrivals": network.arrivals[:, 9:10]}
        )
    save_network("sites.json", network)
    cli("plan", "sites.json", "--budget=0.3/slot", "--promise=12h:30%", "--out=plan")
    dispatch, stated = pd.read_csv("plan/dispatch.csv"), pd.read_csv("plan/sites.csv")
    assert list(dispatch) == [
        "site",
        "hour",
        "vehicle",
        "from_age_minutes",
        "until_age_minutes",
        "price",
        "max_paid_per_slot",
        "slot_seconds",
        "timezone",
    ]
    assert set(map(tuple, dispatch.to_numpy()[:, -3:])) == {(1, 2400, "local")}
    assert dispatch.hour.notna().all() == by_hour and dispatch.until_age_minutes.notna().any()
    runs = simulate(dispatch, network, 18, slots=720, copies=300)
    for column, seen in zip(("mean_payment", "overdue"), runs, strict=True):
        assert (
            abs(seen.mean(axis=0) - stated[column]) < 4 * seen.std(axis=0) / 300**0.5 + 1e-5
        ).all()


def test_the_exports_keep_text_as_text_and_the_plan_opens_again(cli, sites):
    printed = cli.json("plan", sites, *TERMS, "--group-by=kind", "--extra=50/month", "--out=plan")
    assert printed["impossible"] == ["lane"] and printed["spending"] <= 400 / 720
    assert sum(one["spending"] for one in printed["groups"]["kind"].values()) == approx(
        printed["spending"]
    )
    assert printed["spending"] < printed["with_extra"]["spending"] <= 450 / 720
    written = pd.read_csv("plan/sites.csv", dtype=str)
    assert list(written["site"]) == ["'" + AWKWARD, "007", "lane"]
    assert (written["longitude"][0], written["mean_age (input)"][0]) == ("-1.5", "old")
    assert set(pd.read_csv("plan/dispatch.csv", dtype=str)["site"]) == set(written["site"])
    first, _, last = json.loads(Path("plan/sites.geojson").read_text())["features"]
    assert (first["properties"]["site"], last["geometry"]) == (AWKWARD, None)
    assert first["geometry"]["coordinates"] == [-1.5, 53.8]

    opened, made = hg.Plan.load("plan/plan.json"), hg.plan(sites, 400 / 720, (24, 0.02), slot=3600)
    pd.testing.assert_frame_equal(opened.sites, made.sites, check_dtype=False)
    assert opened.summary() == made.summary() and opened.policy(1) == made.policy(1)
    assert cli.json("plan", "plan/plan.json")["loss"] == printed["loss"]
    again = cli.json("plan", "plan/plan.json", "--budget=450/month")
    assert again["terms"]["promise"] == [24, 0.02] and again["loss"] < printed["loss"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--slot=1h"], "give a budget, a promise or both"),
        (["--slot=1h", "--budget=400"], "needs a period, as in 400/month"),
        (["--budget=400/month"], "add --slot"),
        (["--slot=1h", "--budget=-4/month"], "0 or more"),
        (["--slot=1h", "--budget=50.000/month"], "without a point between thousands"),
        (["--slot=1h", "--budget=4/moth"], "did you mean 'month'"),
        (["--slot=1h", "--budget=4/month", "--promise=1d:2%"], "at the 2 of 3 sites that can"),
        (["--promise=24:2"], "under 100%"),
        (["--promise=1d:2%"], "slot's length is not known"),
        ([*TERMS, "--weight=longitude"], "longitude is -1.5 at site"),
        ([*TERMS, "--weight=kind"], "weigh classes as in"),
        ([*TERMS, "--weight=kind:minor=-1,*=1"], "0 or more"),
        ([*TERMS, "--weight=kind:minor=1"], "has no weight"),
        ([*TERMS, "--weight=kind:minr=1,*=2"], "did you mean 'minor'"),
        ([*TERMS, "--group-by=knd"], "kind"),
        ([*TERMS, "--loss=exponential:0.1"], "infinite at site 'lane'"),
    ],
)
def test_bad_input_writes_nothing(cli, sites, flags, message):
    assert message in cli.refusal("plan", sites, *flags, "--out=plan")
    assert not Path("plan").exists()


def test_nothing_is_overwritten(cli, sites):
    assert "itself" in cli.refusal("plan", sites, *TERMS, "--out=.", "--overwrite")
    Path("plan").mkdir()
    Path("plan/plan.json").write_text("mine")
    assert "--overwrite" in cli.refusal("plan", sites, *TERMS, "--out=plan")
    assert [path.name for path in Path("plan").iterdir()] == ["plan.json"]


def test_the_page_does_not_grow_with_the_network(cli):
    rng, count = np.random.default_rng(0), 2 * site_map._MOST_DOTS
    places = {"lon": rng.normal(0, 1, count), "lat": rng.normal(50, 1, count)}
    table(rng.uniform(0.1, 0.9, (count, 1)), **places).to_csv("many.csv", index=False)
    cli("plan", "many.csv", "--budget=100", "--loss=deadline:9", "--group-by=site", "--out=plan")
    page = Path("plan/index.html").read_text()
    assert (
        page.count("<circle") < site_map._MOST_DOTS and page.count("<tr") < tables.MOST_SITES + 50
    )
    assert "Nothing is spent on" in page


def test_the_page_in_a_browser(cli, sites):
    api = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium")
    said = cli("plan", sites, *TERMS, "--group-by=kind", "--out=plan").out
    with api.sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        page.set_viewport_size({"width": 360, "height": 800})
        trouble, requests = [], []
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda message: trouble.append(message))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(Path("plan/index.html").resolve().as_uri())
        assert not trouble and requests == [page.url]
        assert page.locator("h1").inner_text() == said.splitlines()[0]
        assert page.get_by_role("cell", name=AWKWARD, exact=True).count() == 2
        assert page.locator("circle").count() == 2
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
