"""A broken counter's numbers are left out or get a question. Odd but true traffic passes."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from synthetic import hourly, hourly_means, notes, road

from hdmap_gym import InputError

HALVES = road(minutes=30)
FIVE_DAYS = HALVES.time.between("2025-06-05", "2025-06-09 23:59")
CHANCE = np.random.default_rng(1).random(len(HALVES))


def written(value, rows, table=HALVES):
    return table.assign(cars=table.cars.where(~rows, value))


@pytest.mark.parametrize(
    ("value", "rows", "flag"),
    [
        (0, FIVE_DAYS, "zeros"),
        (0, HALVES.time.dt.day.isin([3, 4, 10, 11, 12]), "zeros"),
        (123, FIVE_DAYS, "faults"),
        (9999, HALVES.time.dt.day < 4, "faults"),
        (999, CHANCE < 0.02, "faults"),
        (999, CHANCE < 0.7, "faults"),
        (555, CHANCE < 0.1, "faults"),
    ],
    ids=["dead", "dead twice", "stuck", "days of 9999", "a rare code", "mostly code", "an odd one"],
)
def test_what_a_broken_counter_wrote_is_left_out_and_named(read, value, rows, flag):
    table = written(value, rows)
    traffic = read(table)
    assert hourly(traffic) == approx(hourly_means(HALVES[~rows]))
    assert f"cars is {value} " in notes(traffic) and f"--{flag} keep" in notes(traffic)
    assert hourly(read(table, **{flag: "keep"})) == approx(hourly_means(table))


def test_a_code_on_a_road_that_has_hardly_a_vehicle(read):
    quiet = HALVES.assign(cars=(HALVES.cars > 200).astype(int))
    rows = CHANCE < 0.2
    assert hourly(read(written(7777, rows, quiet))) == approx(hourly_means(quiet[~rows]))


def test_a_code_among_daily_totals_of_about_its_size(read):
    days = road(60, scale=0.2).resample("D", on="time").sum().reset_index()
    rows = days.index % 3 == 0
    found = hourly(read(written(999, rows, days), per="day"))
    assert found == approx([days.cars[~rows].mean() / 24] * 24)


def test_a_trickle_gets_a_question(read):
    table = written((CHANCE < 0.2).astype(int), FIVE_DAYS)
    with pytest.raises(InputError, match=r"next to nothing from .* --zeros drop"):
        read(table)
    assert hourly(read(table, zeros="drop")) == approx(hourly_means(HALVES[~FIVE_DAYS]), rel=0.05)


def test_a_lone_wild_count_gets_a_question(read):
    rows = HALVES.index == 100
    with pytest.raises(InputError, match="is 23456 at 2025-06-04 02:00"):
        read(written(23_456, rows))
    assert hourly(read(written(23_456, rows), faults="drop")) == approx(hourly_means(HALVES[~rows]))


def true_traffic():
    month, quiet = road(28), road(28, scale=0.02)
    yield "closed at weekends", written(0, month.time.dt.day_of_week > 4, month)
    yield "a quiet road", road(28, minutes=15, scale=0.004)
    yield "closed for two hours", written(0, month.index.isin([60, 61]), month)
    match = np.rint(9000 * np.exp(-(((month.index - 140) / 1.5) ** 2))).astype(int)
    yield "a match day", month.assign(cars=month.cars + match)
    by_day = written(0, ~quiet.time.dt.hour.between(7, 17), quiet)
    yield "empty nights but for one", written(300, by_day.index.isin(range(43, 47)), by_day)
    yield "a count that happens to be 999", written(999, month.index == 8, road(28, scale=2))


TRUE_TRAFFIC = dict(true_traffic())


@pytest.mark.parametrize("name", TRUE_TRAFFIC)
def test_true_traffic_passes(read, name):
    traffic = read(table := TRUE_TRAFFIC[name])
    assert hourly(traffic) == approx(hourly_means(table)) and "left out" not in notes(traffic)


def test_weekends_that_are_empty_but_for_one_get_a_question(read):
    month = road(28)
    table = written(0, (month.time.dt.day_of_week > 4) & (month.time.dt.day != 7), month)
    with pytest.raises(InputError, match="--zeros keep"):
        read(table)
    assert hourly(read(table, zeros="keep")) == approx(hourly_means(table))


@pytest.mark.parametrize("restart", ["h", "D", "1000D"])
def test_a_running_total(read, restart):
    quarters = road(3, 15)
    table = quarters.assign(cars=quarters.groupby(quarters.time.dt.floor(restart)).cars.cumsum())
    with pytest.raises(InputError, match="--per running-total"):
        read(table)
    assert hourly(read(table, per="running-total")) == approx(hourly_means(quarters))


def test_hourly_rates_show_through_a_code(read):
    quarters = road(3, 15)
    rows = quarters.index % 9 == 0
    table = written(9999, rows, quarters.assign(cars=4 * quarters.cars))
    with pytest.raises(InputError, match="--per hour"):
        read(table)
    assert hourly(read(table, per="hour")) == approx(hourly_means(quarters[~rows]))


def test_rows_that_are_absent_because_nothing_came(read):
    quiet = road(minutes=15, scale=0.05)
    assert hourly(read(quiet[quiet.cars > 0])) == approx(hourly_means(quiet), abs=0.1)


def test_a_code_among_daily_flows_spoils_only_its_site(cli):
    pd.DataFrame({"site": list("abc"), "cars": [2400, 99_999, 4800]}).to_csv("a.csv", index=False)
    flags = (
        "--each=site",
        "--per=day",
        "--slot=1min",
        "--type=car:column=cars,share=2%,quality=1,cost=1",
    )
    assert list(cli.json("fit", "a.csv", *flags)["not_fitted"]) == ["b"]
