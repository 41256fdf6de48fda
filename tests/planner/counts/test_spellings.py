"""Layouts like those that road authorities publish, each holding the same made-up day."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from synthetic import PROFILE, hourly, notes

from hdmap_gym import InputError
from hdmap_gym.planner.network.coordinates import coordinates_in, unread_coordinates

HOUR = pd.Timedelta(hours=1)
DAY = ",".join(f"{count:g}" for count in PROFILE)
HOURS = ",".join(f"hour_{hour:02}" for hour in range(24))


def table(header, cells, start="2024-05-13", days=2, minutes=60):
    times = pd.date_range(start, periods=days * 1440 // minutes, freq=f"{minutes}min")
    rows = [f"{cells(at)},{PROFILE[at.hour] * minutes / 60:g}\n" for at in times]
    return f"{header},cars\n" + "".join(rows)


TIMES = {
    "year,doy,hour": lambda at: f"{at:%Y,%j,%H}",
    "Hour,Day of Year,Yr": lambda at: f"{at:%H,%j,%y}",
    "ordinal,hour": lambda at: f"{at:%Y-%j,%H}",
    "datetime": lambda at: f"{at:%d%b%y:%H:%M:%S}",
    "date,time,half": lambda at: f"{at:%F,%I:%M,%p}",
    "date,time,period": lambda at: f"{at:%F,%R},{'AM' if at.hour < 11 else 'PM'}",
    "date,time": lambda at: f"{at:%F},{at.hour * 60}",
    "date,HourEnding": lambda at: f"{at:%F},{at.hour + 1}",
    "Zeit bis": lambda at: at + HOUR,
    "interval end (local)": lambda at: at + HOUR,
    "date,Start - End": lambda at: f"{at:%F,%R}-{at + HOUR:%R}",
    "date,hour,updated_at": lambda at: f"{at:%F,%H},{at + 3 * HOUR}",
    "day,time": lambda at: f"{at:%F,%R}" if at.hour == 0 else f",{at:%R}",
    "last_updated": str,
    "tag,stunde,v_kfz_hr": lambda at: f"{at:%F,%H},50",
}


@pytest.mark.parametrize("header", TIMES)
def test_times(read, header):
    traffic = read(table(header, TIMES[header]))
    assert hourly(traffic) == approx(PROFILE)
    assert traffic.understood["first"] == "2024-05-13 00:00"


@pytest.mark.parametrize(("header", "spelling"), [("julian day", "%j"), ("date", "%d/%m")])
def test_days_without_a_year_run_on_over_new_year(read, header, spelling):
    traffic = read(table(f"{header},hour", lambda at: f"{at:{spelling},%H}", "2024-12-31"))
    assert hourly(traffic) == approx(PROFILE)
    assert np.ptp(traffic.starts) == 47 * 3600


def test_a_row_of_totals_that_adds_up_the_hours(read):
    text = table("date,hour", lambda at: f"{at:%F},{at.hour}") + "Total,552,15552\n"
    assert hourly(read(text)) == approx(PROFILE)


def test_a_header_can_say_that_times_are_in_utc(read):
    text = table("time_utc", lambda at: at - 2 * HOUR)
    assert hourly(read(text, timezone="Europe/Berlin")) == approx(PROFILE)
    assert read(text).in_utc


@pytest.mark.parametrize("title", ["veh·h⁻¹", "vehicles an hour", "VEHPERHOUR", "fordon/timme"])
def test_units(read, title):
    traffic = read(table("time", str, days=1, minutes=15).replace("cars", title), title)
    assert 4 * hourly(traffic) == approx(PROFILE)


def test_numbers_that_may_not_be_counts(read):
    quarters, hours = table("time", str, days=1, minutes=15), table("time", str, days=3)
    with pytest.raises(InputError, match="--per hour"):
        read(quarters.replace("cars", "intensidad"), "intensidad")
    coded = read(hours + "2024-05-16 00:00:00,65535\n")
    assert hourly(coded) == approx(PROFILE) and "is 65535" in notes(coded)
    times = pd.date_range("2024-05-13", periods=72, freq="h")
    with pytest.raises(InputError, match="--per running-total"):
        read(pd.DataFrame({"time": times, "cars": np.tile(PROFILE, 3).cumsum()}))
    assert len(read(hours).understood["notes"]) == len(read(quarters).understood["notes"]) == 1


def test_hours_among_quarters_are_not_taken_for_quarters(read):
    quarters = table("time", str, "2024-05-15", minutes=15).partition("\n")[2]
    text = table("time", str) + quarters
    with pytest.raises(InputError, match=r"those from 2024-05-13 00:00 are 1 h apart.*--since"):
        read(text)
    assert hourly(read(text, since="2024-05-15")) == approx(PROFILE)
    assert hourly(read(text, until="2024-05-15")) == approx(PROFILE)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("start,end", lambda at: f"{at},{at + HOUR / 4}"),
        ("date,time", lambda at: f"{at:%F,%R}-{at:%H}:14"),
        ("time,duration (min)", lambda at: f"{at},15"),
    ],
)
def test_a_quarter_counted_in_each_hour(read, header, cells):
    assert hourly(read(table(header, cells))) / 4 == approx(PROFILE)
    assert hourly(read(table(header, cells), interval=3600)) == approx(PROFILE)


@pytest.mark.parametrize(("step", "first"), [(60, 0), (60, 1), (1 / 24, 0)])
def test_columns_headed_by_minutes_or_shares_of_the_day(read, step, first):
    titles = ",".join(f"{(first + hour) * step:g}" for hour in range(24))
    assert hourly(read(f"date,{titles}\n2024-05-13,{DAY}\n", "*")) == approx(PROFILE)


def split(column, shares):
    times = pd.date_range("2024-05-13", periods=24, freq="h")
    return pd.concat(
        pd.DataFrame({"time": times, column: label, "cars": np.multiply(PROFILE, share)})
        for label, share in shares.items()
    )


VARYING = np.resize([0.25, 0.5, 0.75], 24)


@pytest.mark.parametrize(
    ("column", "shares"),
    [
        ("direction", {"1": 0.5, "2": 0.5, "0": 1}),
        ("direction", {"EB": 0.4, "WB": 0.5, "EB & WB Combined": 1}),
        ("lane", {"1": 0.4, "2": 0.5, "1+2": 1}),
        ("lane", {"1": VARYING, "2": 1 - VARYING, "99": 1}),
        ("lane", {"1": 0.25, "2": 0.25, "3": 0.5}),
        ("Felt", {"1": 0.5, "2": 0.5, "Totalt nord": 0.5, "Totalt sør": 0.5, "Totalt": 1}),
    ],
)
def test_a_whole_is_not_added_to_its_parts(read, column, shares):
    assert hourly(read(split(column, shares), sum_over=[column])) == approx(PROFILE)


def test_a_whole_among_daily_flows(read):
    text = "site,direction,aadt\n1,1,1100\n1,2,1300\n1,0,2400\n"
    assert hourly(read(text, "aadt", sum_over=["direction"])) == approx([100] * 24)


def test_a_direction_with_a_code_and_a_name_is_summed_once(read):
    rows = [f"2024-05-13,{way},2024-07-01 03:1{way[0]},{DAY}\n" for way in ("1,North", "5,South")]
    text = f"date,direction,direction_name,updated_on,{HOURS}\n" + "".join(rows)
    assert hourly(read(text, "*", sum_over=["direction"])) / 2 == approx(PROFILE)


@pytest.mark.parametrize(("days", "column"), [("Mon,Tue", "Mon+Tue"), ("13/5/24,14/5/24", "*")])
def test_columns_for_days_are_not_added_up(read, days, column):
    text = f"time,{days}\n" + "".join(f"{hour}:00,5,6\n" for hour in range(24))
    with pytest.raises(InputError, match="are different days"):
        read(text, column)


def test_coordinates():
    west = ["-1.52", "(1.52)", "1,52-", "1.52 W", "1°31'12\"W", "1.52 N", "430000", "n/a"]
    columns = pd.DataFrame({"lon": west, "lat": "53.8°N"})
    longitudes, latitudes = coordinates_in(columns)
    assert longitudes == approx([-1.52] * 5 + [np.nan] * 3, nan_ok=True)
    assert latitudes[:5] == approx([53.8] * 5)
    rows, first = unread_coordinates(columns)
    assert (rows.tolist(), first) == ([5, 6], "'1.52 N'")
