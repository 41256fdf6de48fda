"""Counts that cover every day of the week give a week's traffic."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from synthetic import PROFILE, ramp

import hdmap_gym as hg
from hdmap_gym.planner.network.network_file import load_network

FLAGS = "--slot=60s", "--type=car:column=cars,share=0.01,quality=0.5,cost=1"
DAYS = np.array([1, 1, 1, 1, 1.25, 0.5, 0.25])
WEEK = np.outer(DAYS, PROFILE).ravel()


def counts(start="2025-05-14", days=10):
    """From a Wednesday, so that three days are counted twice."""
    table = ramp(start, days)
    return table.assign(cars=table.cars * DAYS[table.time.dt.day_of_week], site="a")


def per_hour(arrivals):
    return -np.log1p(-arrivals[..., 0]) * 60 / 0.01


@pytest.fixture
def fit(cli):
    def fitted(table, *flags):
        """The site's problem, after a check that --each gives the same traffic."""
        table.to_csv("counts.csv", index=False)
        problem = hg.Problem(
            **cli.json("fit", "counts.csv", *FLAGS, "--beta=0.1", *flags)["problem"]
        )
        cli("fit", "counts.csv", *FLAGS, "--each=site", *flags, "--out=sites.json", "--overwrite")
        network = load_network("sites.json")
        assert network.arrivals[0] == approx(problem.arrivals)
        assert network.hourly_arrivals[0] == approx(
            getattr(problem, "hourly_arrivals", problem.arrivals)
        )
        return problem

    return fitted


@pytest.fixture
def profile(cli):
    counts().to_csv("counter.csv", index=False)
    cli("fit", "counter.csv", *FLAGS, "--beta=0.1", "--out=counter.toml")
    return "--profile=counter.toml"


@pytest.mark.parametrize(("by", "states"), [("hour", 24), ("weekhour", 168), ("none", 1)])
def test_the_traffic_is_the_weeks_whatever_a_policy_sees(fit, by, states):
    problem = fit(counts(), f"--by={by}")
    assert problem.state_count == states and per_hour(problem.hourly_arrivals) == approx(WEEK)
    if by == "hour":
        assert per_hour(problem.arrivals) == approx(PROFILE * (DAYS.sum() + DAYS[2:5].sum()) / 10)


def test_days_are_alike_if_they_were_or_if_one_was_not_counted(fit, cli):
    assert fit(ramp(days=7).assign(site="a")).vehicles[0].shape is None
    assert fit(counts(days=6)).vehicles[0].shape is None
    assert "do not cover every day" in cli("fit", "counts.csv", *FLAGS, "--beta=0.1").out


def test_an_hour_that_one_day_lacks_takes_that_hours_mean(fit):
    table = counts("2025-05-12", 7).drop(24 + 5)
    assert per_hour(fit(table).hourly_arrivals)[24 + 5] == approx(PROFILE[5] * (DAYS.sum() - 1) / 6)


def test_daily_totals_give_each_day_its_own(fit, profile):
    days = counts().groupby(pd.Grouper(key="time", freq="D")).cars.sum().reset_index()
    flat = fit(days.assign(site="a"), "--per=day")
    assert per_hour(flat.hourly_arrivals) == approx(np.repeat(DAYS * PROFILE.mean(), 24))
    days["cars"] *= np.where(days.time.dt.day_of_week == 6, 3, 1)
    lent = fit(days.assign(site="a"), "--per=day", profile)
    assert per_hour(lent.hourly_arrivals) == approx(WEEK * np.repeat([1] * 6 + [3], 24))


def test_a_profile_lends_its_week(fit, profile):
    flows = pd.DataFrame({"site": ["a"], "cars": [2 * WEEK.sum() / 7]})
    assert fit(flows, "--per=day").traffic is None
    assert per_hour(fit(flows, "--per=day", profile).hourly_arrivals) == approx(2 * WEEK)
    saturday = counts("2025-05-17", 1)[7:19]
    found = fit(saturday.assign(cars=3 * saturday.cars), profile)
    assert per_hour(found.hourly_arrivals) == approx(3 * WEEK)
