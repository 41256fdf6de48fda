"""Lengths that must tile the time, sums that must not be added again, and columns of labels."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from synthetic import PROFILE, hourly, hourly_means, ramp, road

from hdmap_gym import InputError

CARS = "--slot=60s", "--beta=0.01", "--type=car:column=cars,share=2%,quality=50%,cost=1"
QUARTERS, HOURS = road(2, 15), road(3)


def gathered(table, starts):
    return table.groupby(starts.rename("time")).cars.sum().reset_index()


def test_quarters_in_the_peaks_and_hours_elsewhere(read):
    times = QUARTERS.time
    table = gathered(QUARTERS, times.where(times.dt.hour.isin([7, 8, 17]), times.dt.floor("h")))
    with pytest.raises(InputError, match="--interval varies"):
        read(table)
    assert hourly(read(table, interval="varies")) == approx(hourly_means(QUARTERS))


@pytest.mark.parametrize("days", [1, 3])
def test_bands_of_the_day(read, days):
    hours, edges = HOURS[: 24 * days], np.array([0, 6, 9, 16, 19])
    bands = edges[np.searchsorted(edges, hours.time.dt.hour, "right") - 1]
    table = gathered(hours, hours.time.dt.floor("D") + pd.to_timedelta(bands, "h"))
    with pytest.raises(InputError, match="--interval varies"):
        read(table)
    assert hourly(read(table, interval="varies")).mean() == approx(hours.cars.mean())


def test_totals_of_months(read):
    months = pd.date_range("2025-01-01", "2025-08-01", freq="MS")
    table = pd.DataFrame({"date": months, "cars": 2400 * months.days_in_month})
    assert hourly(read(table, interval="varies")) == approx([100] * 24)


def test_a_break_in_the_counts_is_no_long_row(read):
    holed = HOURS.drop(range(30, 37))
    assert hourly(read(holed)) == approx(hourly_means(holed))
    assert hourly(read(holed, interval="varies")) == approx(hourly_means(holed))


def test_hours_in_one_direction_and_quarters_in_the_other(read):
    ways = pd.concat([QUARTERS.assign(dir="N"), HOURS[:48].assign(dir="S")])
    with pytest.raises(InputError, match="its counts are 1 h apart"):
        read(ways, sum_over=["dir"])


@pytest.mark.parametrize("stamp", ["%F", "%F 23:59"])
def test_a_days_total_among_its_hours(read, stamp):
    days = gathered(HOURS, HOURS.time.dt.strftime(stamp))
    assert hourly(read(pd.concat([HOURS.astype(str), days]))) == approx(hourly_means(HOURS))


def test_a_subtotal_and_a_total_among_streams(read):
    a, b, c, d = np.random.default_rng(0).poisson(HOURS.cars, (4, len(HOURS)))
    streams = enumerate([a, b, c, d, b + c, a + b + c + d], 1)
    table = pd.concat(HOURS.assign(stream=name, cars=cars) for name, cars in streams)
    whole = hourly_means(HOURS.assign(cars=a + b + c + d))
    assert hourly(read(table, sum_over=["stream"])) == approx(whole)
    assert hourly(read(table[table.stream < 6], sum_over=["stream"])) == approx(whole)
    with pytest.raises(InputError, match=r"'both' is the sum of a\+b"):
        read(HOURS.assign(a=a, b=b, both=a + b), "a+b+both")


def test_no_road_is_that_busy(read):
    days = HOURS.assign(cars=HOURS.cars * 241)
    with pytest.raises(InputError, match="more than any road has"):
        read(days)
    assert hourly(read(days, faults="keep")) == approx(hourly_means(days))


def test_all_the_keys_are_named_and_a_column_of_totals_is_none(read):
    keys = [(way, kind) for way in (1, 2) for kind in (1, 2)]
    hours = pd.DataFrame(np.outer([1, 2, 4, 8], PROFILE)).add_prefix("h")
    table = pd.DataFrame(keys, columns=["suunta", "laji"]).assign(yht=hours.sum(axis=1)).join(hours)
    with pytest.raises(InputError, match='--sum-over "suunta" --sum-over "laji"') as caught:
        read(table, "*")
    assert "yht" not in str(caught.value)
    assert hourly(read(table, "*", sum_over=["suunta", "laji"])) == approx(15 * PROFILE)


def typical_days(labels):
    day = pd.DataFrame({"hour": range(24), "cars": PROFILE})
    return pd.concat(day.assign(kind=one, cars=day.cars * at) for at, one in enumerate(labels, 1))


def test_months_are_averaged_and_never_added(read):
    table = typical_days(["Jan", "Feb", "Mar", "Apr", "May"])
    for flags in ({}, {"sum_over": ["kind"]}):
        with pytest.raises(InputError, match=r'average them with --mean-over "kind"$'):
            read(table, **flags)
    assert hourly(read(table, mean_over=["kind"])) == approx(3 * PROFILE)


@pytest.mark.parametrize(
    "labels",
    [["Weekday", "Weekend"], ["Weekday", "Saturday", "Sunday"], ["Mo", "Di-Do", "Fr", "Sa", "So"]],
    ids=" ".join,
)
def test_kinds_of_day_are_neither_added_nor_averaged_nor_skipped(read, labels):
    with pytest.raises(InputError, match=f'pick one with --where "day={labels[0]}"$'):
        read(typical_days(labels).rename(columns={"kind": "day"}))


@pytest.mark.parametrize("text", ["https://example.org/counts/{}", "5{}:45", "see: note {}"])
def test_text_with_a_colon_is_not_the_time(read, text):
    days = pd.DataFrame({"date": pd.date_range("2025-06-02", periods=9), "cars": 4800})
    table = days.assign(remark=[text.format(day) for day in range(9)])
    assert hourly(read(table, per="day")) == approx([200] * 24)


def test_a_column_that_is_named_settles_the_matter(read):
    table = ramp().assign(polled=lambda rows: rows.time + pd.Timedelta("3h"))
    table = table.rename(columns={"time": "seen"})
    with pytest.raises(InputError, match="--time-column"):
        read(table)
    for flag in ("time_column", "date_column"):
        assert hourly(read(table, **{flag: "seen"})) == approx(PROFILE)


def test_utc_gets_a_question_only_where_the_hour_matters(cli):
    local = HOURS.time.dt.tz_localize("America/Los_Angeles")
    HOURS.assign(time=local.dt.tz_convert("UTC")).to_csv("utc.csv", index=False)
    assert "--timezone" in cli.refusal("fit", "utc.csv", *CARS)
    for flag in ("--by=none", "--timezone=UTC"):
        flow = cli.json("fit", "utc.csv", *CARS, flag)["vehicles_per_hour"]
        assert flow == {"car": approx(HOURS.cars.mean())}
    fitted = cli.json("fit", "utc.csv", *CARS, "--timezone=America/Los_Angeles")["problem"]
    assert np.argmax(fitted["vehicles"][0]["arrival"]) == hourly_means(HOURS).argmax()


def test_advice_keeps_a_files_text_from_the_shell(read):
    table = pd.concat([HOURS.assign(site='$(date) "A"'), HOURS.assign(site="B")])
    with pytest.raises(InputError) as caught:
        read(table)
    assert r'--where "site=\$(date) \"A\""' in str(caught.value)


def test_dated_sites_with_one_row_each_ask_for_their_period(cli):
    sites = {"site": list("abc"), "date": "2025-06-13", "cars": 2400, "split": "Split 55:45"}
    pd.DataFrame(sites).to_csv("sites.csv", index=False)
    arguments = "fit", "sites.csv", "--each=site", CARS[0], CARS[2]
    assert "--per day" in cli.refusal(*arguments)
    assert "100.0" in cli(*arguments, "--per=day").out
