import numpy as np
import pandas as pd
import pytest
from pytest import approx
from synthetic import PROFILE, hourly, ramp

from hdmap_gym import InputError

DAYS = pd.date_range("2025-05-12", periods=3)


def wide(form="V{:02}", parts=4, factor=1, **columns):
    cells = {form.format(at): factor * PROFILE[at // parts] / parts for at in range(24 * parts)}
    return pd.DataFrame({"Date": DAYS, **columns, **cells, "Total": factor * PROFILE.sum()})


WIDE = {
    "quarters": wide(),
    "times as headers": wide("{}:00", 1),
    "a time on the date": wide().assign(Date=DAYS.strftime("%d/%m/%Y 0:15")),
    "days that follow each other": wide().assign(Date=["03/05/2025", "04/05/2025", "05/05/2025"]),
    "a peak hour": wide(**{"Peak hour": ["17:00", "16:45", "17:15"]}),
    "split dates": wide("hour_{:02}", 1, year_record=25, month_record=5, day_record=[12, 13, 14])
    .assign(day_of_week=[2, 3, 4])
    .drop(columns="Date"),
    "a typical day": wide("{}", 1, Road="Elm Way").drop(columns=["Date", "Total"])[:1],
    "hourly rates": wide("vph_{}", factor=4),
    "copies": pd.concat([wide(), wide()]),
}


@pytest.mark.parametrize("name", WIDE)
def test_a_column_for_each_interval(read, name):
    assert hourly(read(WIDE[name], "*")) == approx(PROFILE)


def test_one_interval_is_never_a_day(read):
    with pytest.raises(InputError, match=r"'V00' is only one of 96 .* column=\*"):
        read(wide(), "V00")
    assert hourly(read(wide(), "+".join(f"V{at:02}" for at in range(96)))) == approx(PROFILE)
    assert hourly(read(wide(), "Total")) == approx([PROFILE.mean()] * 24)


def test_wide_rows_by_direction_or_class(read):
    ways = pd.concat([wide(Direction="NB"), wide(factor=2, Direction="SB")])
    with pytest.raises(InputError, match='--sum-over "Direction"'):
        read(ways, "*")
    assert hourly(read(ways, "*", sum_over=["direction"])) == approx(3 * PROFILE)
    kinds = pd.concat([wide(Class="car"), wide(factor=2, Class="van"), wide(factor=3, Class="All")])
    assert hourly(read(kinds, None, "van")) == approx(2 * PROFILE)
    assert hourly(read(kinds, None, "*")) == approx(3 * PROFILE)


def test_several_sets_of_interval_columns(read):
    both = wide("lane1_{}", 1).merge(wide("lane2_{}", 1, factor=2), on="Date")
    with pytest.raises(InputError, match=r'"lane1_\*" or "lane2_\*"'):
        read(both, "*")
    assert hourly(read(both, "lane2_*")) == approx(2 * PROFILE)
    assert hourly(read(both, "lane1_*+lane2_*")) == approx(3 * PROFILE)


def test_a_wide_files_bad_cell_is_shown(read):
    holed = wide().astype({"V33": object})
    holed.loc[1, "V33"] = -1023
    with pytest.raises(InputError, match="row 3, column 'V33': '-1023' is not a count"):
        read(holed, "*")
    assert hourly(read(holed, "*", missing=["-1023"])) == approx(PROFILE)
    worded = wide("{}:00", 1).astype(object)
    worded.loc[0, "0:00"] = "#DIV/0!"  # the row has as many words now as its header
    with pytest.raises(InputError, match="row 2, column '0:00': '#DIV/0!'"):
        read(worded, "*")


def test_numbered_detectors_beside_a_time_are_not_intervals(read):
    table = ramp().assign(**{f"D{number}": ramp().cars for number in range(1, 25)})
    assert hourly(read(table, "D1+D2")) == approx(2 * PROFILE)


QUARTERS = ramp(days=2, minutes=15)


@pytest.mark.parametrize(
    ("title", "factor"),
    [
        *((title, 4) for title in ("flow (veh/h)", "Kfz/h", "q_vph", "vehiclesPerHour", "veh_hr")),
        *((title, 4) for title in ("Fahrzeuge pro Stunde", "Débit horaire", "cars [1/h]", "v/h")),
        *(("veh/day", 96), ("Flow (Veh/5 Minutes)", 1 / 3), ("Flow (Veh/15 Minutes)", 1)),
        *((title, 1) for title in ("under 50 km/h", "30-40 mph", "class C/D", "Total Flow")),
    ],
)
def test_a_headers_unit(read, title, factor):
    table = pd.DataFrame({"time": QUARTERS.time, title: QUARTERS.cars * factor})
    assert hourly(read(table, title)) == approx(PROFILE)
    assert hourly(read(table, title, per="row")) == approx(PROFILE * factor)


def test_a_unit_that_is_not_in_the_header(read):
    rates = QUARTERS.assign(cars=4 * QUARTERS.cars)
    assert hourly(read(rates, per="hour")) == approx(PROFILE)
    assert hourly(read(rates.assign(unit="veh/h"))) == approx(PROFILE)
    assert hourly(read(rates.to_csv(index=False).replace("\n", "\n,[veh/h]\n", 1))) == approx(
        PROFILE
    )
    with pytest.raises(InputError, match="multiples of 4"):
        read(rates)
    with pytest.raises(InputError, match=r"--per hour .* --per row"):
        read(rates.rename(columns={"cars": "hourly volume"}), "hourly volume")


FLOWS = pd.DataFrame({"site": [1, 1, 2], "year": [2023, 2024, 2024], "cars": [2400, 48_000, 720]})


def test_daily_flows_are_steady_traffic(read):
    one = {"where": ["site=1", "year=2024"]}
    assert hourly(read(FLOWS, per="day", **one)) == approx([2000] * 24)
    for title in ("AADT", "DTV_Kfz", "vehicles/day"):
        named = FLOWS.rename(columns={"cars": title}).assign(made="2024-01-02", seen="2024-03-04")
        assert hourly(read(named, title, **one)) == approx([2000] * 24)
    with pytest.raises(InputError, match="--per day"):
        read(FLOWS, **one)


def test_years_are_never_added_up(read):
    with pytest.raises(InputError, match=r'--where "year=2023"$'):
        read(FLOWS, per="day", where=["site=1"])
    with pytest.raises(InputError, match="do not add up"):
        read(FLOWS, per="day", where=["site=1"], sum_over=["year"])
    with pytest.raises(InputError, match=r'--where "year=2023"$'):
        read(FLOWS.assign(dir=list("NEW")), per="day", where=["site=1"], sum_over=["dir"])


def test_days_with_dates_are_averaged(read):
    days = pd.DataFrame({"date": ["2025-01-13", "2025-02-20", "2025-06-01"], "cars": [24, 48, 144]})
    traffic = read(days, per="day")
    assert traffic.daily and np.allclose(hourly(traffic), 3)
    means = read(pd.DataFrame({"date": DAYS, "cars": [10, 20, 30]}), per="hour")
    assert means.daily and np.allclose(hourly(means), 20)
