from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import synthetic
from pytest import approx
from synthetic import PROFILE, ramp

import hdmap_gym as hg
from hdmap_gym.planner.network.network_file import load_network

CARS = "--slot=60s", "--type=car:column=cars,share=0.1,quality=0.5,cost=1"
FLOWS = """Made-up flows
site,year,road,lon,cars
007,2023,Old name,-0.10,1
007,2024,=A1,-0.10,"14,400"
7,2024,,1.50,2880
empty,2024,B2,0.5,
closed,2024,B3,0.5,0
typo,2024,B4,0.5,12o0
twice,2024,B5,0.5,100
twice,2024,B5,0.5,200
Total,2024,,,17580
"""


def vehicles_an_hour(chances):
    return -np.log1p(-np.asarray(chances)) * 600


def by_site(flags):
    return flags if any(flag.startswith("--each") for flag in flags) else ["--each=site", *flags]


@pytest.fixture
def each(cli):
    def each(content, *flags, types=CARS):
        text = content if isinstance(content, str) else content.to_csv(index=False)
        Path("all.csv").write_text(text)
        arguments = "all.csv", *types, *by_site(flags), "--out=sites.json", "--overwrite"
        return cli.json("fit", *arguments), load_network("sites.json")

    return each


@pytest.fixture
def counter(cli):
    ramp().to_csv("counter.csv", index=False)
    fitted = cli.json("fit", "counter.csv", CARS[1], "--slot=5s", "--beta=0.1", "--by=weekhour")
    hg.Problem(**fitted["problem"]).save("counter.json")
    return "--profile=counter.json"


def test_daily_flows(each):
    printed, network = each(FLOWS, "--per=day", "--where=year=2024", "--timezone=Europe/Paris")
    assert list(network.names) == ["007", "7"] and network.states is None
    assert vehicles_an_hour(network.arrivals).ravel() == approx([600, 120])
    assert (network.slot_seconds, network.timezone) == (60, "Europe/Paris")
    assert network.columns.to_dict("list") == {
        "site": ["007", "7"],
        "year": ["2024", "2024"],
        "road": ["=A1", ""],
        "lon": ["-0.10", "1.50"],
        "cars": ["14,400", "2880"],
    }
    reasons = printed["not_fitted"]
    assert list(reasons) == ["empty", "closed", "typo", "twice"]
    assert "row 8, column 'cars': '12o0'" in reasons["typo"] and "rows 9 and 10" in reasons["twice"]


def test_daily_flows_by_direction(each):
    table = pd.DataFrame({"site": list("aabccc"), "dir": list("NSCEWC"), "cars": 240})
    table.loc[5, "cars"] = 480
    network = each(table, "--per=day", "--sum-over=dir")[1]
    assert vehicles_an_hour(network.arrivals).ravel() == approx([20, 10, 20])
    assert list(each(table, "--per=day", "--each=site+dir")[1].names[:2]) == ["a N", "a S"]


def test_counts_over_time_give_each_site_its_own_hours(each):
    hours, quarters = ramp(days=2), ramp("2025-06-01", 1, 15)
    sites = [
        hours.assign(site="a", kind="Major"),
        quarters.assign(site="b", kind="Minor", cars=quarters.cars[::-1].to_numpy()),
        hours[7:19].assign(site="daytime", kind="Minor"),
        hours[:1].assign(site="untimed", time="?"),
    ]
    table = (
        pd.concat(sites).assign(speed=lambda rows: range(len(rows))).sample(frac=1, random_state=0)
    )
    printed, network = each(table)
    found = dict(zip(network.names, vehicles_an_hour(network.arrivals[:, :, 0]), strict=True))
    assert found == {"a": approx(PROFILE), "b": approx(PROFILE[::-1])}
    assert list(network.columns) == ["site", "kind"] and len(network.states) == 24
    assert "never observed" in printed["not_fitted"]["daytime"]
    assert "readable time" in printed["not_fitted"]["untimed"]


def test_a_column_that_changes_at_one_site_is_kept_for_the_others(each):
    table = pd.concat([ramp(days=1).assign(site=name, lat="53.80") for name in "abc"])
    table.iloc[0, -1] = "53.81"
    printed, network = each(table)
    assert list(network.columns["lat"]) == ["", "53.80", "53.80"]
    assert "lat has several values at a," in " ".join(printed["understood"]["notes"])


def test_replay_reads_as_fit_does(cli):
    rates = ramp(days=1, minutes=15).assign(cars=lambda rows: 4 * rows.cars)
    rates.to_csv("rates.csv", index=False)
    pd.DataFrame({"road": ["A"], "cars": [PROFILE.sum()]}).to_csv("flow.csv", index=False)
    cli("fit", "flow.csv", *CARS, "--per=day", "--beta=0.1", "--out=site.toml")
    for file, per, cars in (("rates.csv", "hour", PROFILE), ("flow.csv", "day", PROFILE.mean())):
        replayed = cli.json("replay", file, "--problem=site.toml", f"--per={per}")
        paid = replayed["policies"]["zero-wait"]["mean_payment"]
        assert paid == approx(np.mean(1 - np.exp(-cars / 600)))


def test_hours_that_are_skipped_have_no_traffic_in_a_plan(each):
    network = each(ramp(days=1)[7:19].assign(site="a"), "--unobserved=skip")[1]
    assert np.flatnonzero(network.hourly_arrivals[0, :, 0]).tolist() == list(range(7, 19))


def test_a_wide_file_of_sites(each):
    hours = {f"h{hour}": [count, 2 * count] for hour, count in enumerate(PROFILE)}
    table = pd.DataFrame({"site": ["a", "b"], "date": "2025-05-13", **hours})
    network = each(table, types=[flag.replace("=cars", "=*") for flag in CARS])[1]
    assert vehicles_an_hour(network.arrivals[:, :, 0]) == approx(np.outer([1, 2], PROFILE))


def test_logs_of_vehicles(each):
    log = synthetic.log()
    table = pd.concat([log.assign(site="a"), log[log["class"] == "car"].assign(site="no vans")])
    network = each(table, types=synthetic.flags("class="))[1]
    expected = synthetic.chances(synthetic.counts(days=2))
    assert network.arrivals == approx(np.array([expected, expected * [1, 0]]), rel=0.02)


def test_a_profile_keeps_each_sites_daily_total(cli, each, counter):
    network = each(FLOWS, "--per=day", "--where=year=2024", counter)[1]
    expected = np.outer([14_400, 2880], PROFILE / PROFILE.sum())
    assert vehicles_an_hour(network.arrivals[:, :, 0]) == approx(expected)
    one = cli.json("fit", "all.csv", *CARS, "--beta=0.1", "--per=day", "--where=road==A1", counter)
    assert one["vehicles_per_hour"]["car"] == approx(600)
    assert vehicles_an_hour(one["problem"]["vehicles"][0]["arrival"]) == approx(expected[0])


def test_a_profile_fills_the_hours_that_were_not_counted(each, counter):
    daytime = ramp(days=1)[7:19].assign(site="a", cars=lambda rows: 3 * rows.cars)
    assert vehicles_an_hour(each(daytime, counter)[1].arrivals).ravel() == approx(3 * PROFILE)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ([], "--per day"),
        (["--per=day", "--each=road id"], "there is no column"),
        (["--per=day", "--where=site=007"], '--where "year=2023"'),
        (["--per=day", "--where=site=closed"], "no site could be fitted"),
        (["--per=day", "--by=hour"], "--profile"),
        (["--per=day", "--profile=default"], "not by the hour"),
        (["--per=day", "--loss=linear"], "`plan`"),
        (["--per=day", "--timezone=Leeds"], "no name such as"),
        (["--per=fortnight"], "--per"),
    ],
    ids=str,
)
def test_bad_input_overwrites_nothing(cli, flags, said):
    Path("all.csv").write_text(FLOWS)
    Path("sites.json").write_text("earlier")
    arguments = "all.csv", *CARS, "--out=sites.json", "--overwrite"
    assert said in cli.refusal("fit", *arguments, *by_site(flags))
    assert Path("sites.json").read_text() == "earlier"
