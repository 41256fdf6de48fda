import numpy as np
import pandas as pd
import pytest
from pytest import approx
from synthetic import PROFILE, hourly, notes, ramp

from hdmap_gym import InputError


def surveys(*labels, column="direction"):
    """A day for each dict, which gives each label its share of the road."""
    days = [ramp(f"{2020 + year}-05-12", 1) for year in range(len(labels))]
    return pd.concat(
        day.assign(cars=day.cars * share, **{column: label})
        for day, shares in zip(days, labels, strict=True)
        for label, share in shares.items()
    )


PAIR = {"N": 0.25, "S": 0.75}


@pytest.mark.parametrize(
    "labels",
    [
        ({"C": 1}, PAIR),
        (PAIR, {"Both directions": 1}, {"E": 0.5, "W": 0.5}, {"Two-way": 1}),
        ({"9": 1}, {"1": 0.5, "5": 0.5}),
        ({"N": 1}, {"W": 1}),
        ({"Richtung Bahnhof": 1}, {"Richtung Zentrum": 1}),
        (PAIR, {"Northbound": 0.5, "SB": 0.5}),
        ({"Bern": 0.5, "Thun": 0.5}, {"Bern": 0.5, "Spiez": 0.5}),
        (PAIR | {"Total": 1}, PAIR),
        (PAIR | {"C": 1}, PAIR | {"N/S": 1}),
    ],
    ids=str,
)
def test_directions_combined_split_or_renamed(read, labels):
    traffic = read(surveys(*labels), sum_over=["direction"])
    assert hourly(traffic) == approx(PROFILE)
    assert traffic.understood["hours_observed"] == 24 * len(labels)
    assert not np.isnan(traffic.counts).any()


@pytest.mark.parametrize(
    "labels",
    [({"In": 0.5}, {"Out": 0.5}), (PAIR, {"E": 0.5}), ({"1": 0.5, "5": 0.5}, {"3": 0.5})],
    ids=str,
)
def test_half_a_road_is_not_taken_for_all_of_it(read, labels):
    with pytest.raises(InputError, match="no sum is whole"):
        read(surveys(*labels), sum_over=["direction"])


def test_a_total_among_lanes_and_three_arms_of_a_junction(read):
    lanes = surveys({"1": 0.5, "2": 0.5, "All lanes": 1}, column="lane")
    assert hourly(read(lanes, sum_over=["lane"])) == approx(PROFILE)
    arms = surveys({"A": 0.25, "B": 0.25, "C": 0.5})
    assert hourly(read(arms, sum_over=["direction"])) == approx(PROFILE)


def test_classes_that_are_spelled_like_directions_are_all_added(read):
    kinds = surveys({"C": 0.5, "S": 0.25, "N": 0.25}, column="class")
    assert hourly(read(kinds, None, "*", count_column="cars")) == approx(PROFILE)


def test_a_daily_flow_that_lacks_one_direction_is_missing(read):
    flows = pd.DataFrame({"direction": ["N", "S"], "cars": [2400, None]})
    assert np.isnan(read(flows, per="day", sum_over=["direction"]).counts).all()


def test_a_dead_counter(read):
    table = ramp(days=10)
    table.loc[48:143, "cars"] = 0
    assert hourly(read(table)) == approx(PROFILE)
    said = notes(read(table))
    assert "from 2025-05-14 00:00 to 2025-05-18 00:00" in said and "--zeros keep" in said
    assert hourly(read(table, zeros="keep")) == approx(0.6 * PROFILE)
    lanes = pd.concat([table.assign(lane=1), ramp(days=10).assign(lane=2)])
    unused = pd.concat([lanes, table.assign(lane=3, cars=0)])
    assert hourly(read(unused, sum_over=["lane"])) == approx(2 * PROFILE)


def test_a_camera_that_is_blind_at_night(read):
    table = ramp()
    table.loc[~table.time.dt.hour.between(6, 19), "cars"] = 0
    with pytest.raises(InputError, match="always 0 from 20:00 to 06:00"):
        read(table)
    assert not hourly(read(table, zeros="keep"))[:6].any()
    found = hourly(read(table, zeros="drop"))
    assert found[6:20] == approx(PROFILE[6:20]) and np.isnan(found).sum() == 10


def test_a_quiet_roads_zeros_are_traffic(read):
    table = ramp(days=28, minutes=15)
    table["cars"] = np.random.default_rng(0).poisson(table.cars / 300)
    assert "--zeros" not in notes(read(table))
    assert hourly(read(table, zeros="drop")) == approx(hourly(read(table)))


def twice(table):
    return pd.concat([table, table.assign(cars=table.cars + 1)])


TABLE = ramp(days=2)


@pytest.mark.parametrize(
    ("table", "flags", "said", "unsaid"),
    [
        (
            TABLE.assign(day="2025-05-12", time="8 o'clock"),
            {"date_column": "day", "time_column": "time"},
            "8 o'clock",
            "-column",
        ),
        (TABLE.assign(time="soon"), {"time_column": "time"}, "'soon' in row 2", "--time-column"),
        (TABLE.assign(time="week 20"), {}, "week 20", "--time-column"),
        (TABLE, {"interval": "1d"}, "would overlap", "with --interval"),
        (twice(TABLE), {}, "rows 2 and 50", "--repeats"),
        (pd.concat([TABLE, twice(TABLE[2:3])]), {"timezone": "UTC"}, "--repeats", "--timezone"),
        (twice(TABLE).assign(year=[1] * 48 + [2] * 48), {}, '--where "year=1"', "--sum-over"),
        (surveys(PAIR), {"where": ["direction=N+S"]}, "--sum-over", "--where"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_no_advice_that_was_taken_or_that_misleads(read, table, flags, said, unsaid):
    with pytest.raises(InputError) as caught:
        read(table, **flags)
    assert said in str(caught.value) and unsaid not in str(caught.value)
