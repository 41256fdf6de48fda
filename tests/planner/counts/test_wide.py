import numpy as np
import pandas as pd
import pytest

from hdmap_gym.planner.counts.wide import interval_columns


def spelled(form, minutes=60, first=0, count=None):
    """In the format, {a} and {b} are an interval's start and end, and {n} its place from 0."""
    places = range(first, first + (count or 1440 // minutes))
    edges = pd.Timestamp("2025-01-01") + pd.to_timedelta(np.arange(3000) * minutes, unit="min")
    return [form.format(a=edges[n], b=edges[n + 1], n=n, m=n + 1) for n in places]


def unpadded(titles):
    return [title.lstrip("0").replace("-0", "-") for title in titles]


HEADERS = {  # each with its minutes and the place of its first interval
    "from 0": (spelled("V{n:02}", 15), 15, 0),
    "from 1": (spelled("P{m}", 15), 15, 0),
    "five minutes": (spelled("bin_{m}", 5), 5, 0),
    "bare hours": (spelled("{n}"), 60, 0),
    "hours ending": (spelled("Hour {m}"), 60, 0),
    "daytime": (spelled("h{n:02}", first=7, count=12), 60, 7),
    "hour and part": ([f"INTERVAL_{h}_{q}" for h in range(1, 25) for q in range(1, 5)], 15, 0),
    "times": (spelled("{a:%H:%M}", 15), 15, 0),
    "seconds": (spelled("{a:%H:%M:%S}", 30), 30, 0),
    "ends": (spelled("{b:%H:%M}", 15), 15, 0),
    "to 24:00": ([f"{hour}:00" for hour in range(1, 25)], 60, 0),
    "a workbook's 24:00": ([*spelled("{b:%H:%M:%S}")[:-1], "1900-01-01"], 60, 0),
    "last minutes": ([f"{h:02}:{m}" for h in range(24) for m in (14, 29, 44, 59)], 15, 0),
    "compact": (spelled("vol_{a:%H%M}", 15), 15, 0),
    "underscores": (spelled("t{a:%H_%M}", 15), 15, 0),
    "french": ([title.removesuffix("00") for title in spelled("{a:%Hh%M}", 15)], 15, 0),
    "twelve hours": (unpadded(spelled("{a:%I %p}")), 60, 0),
    "halves first": (spelled("{a:%p}{a:%I}"), 60, 0),
    "noon": (["Midnight", *spelled("{a:%I%p}")[1:12], "Noon", *spelled("{a:%I%p}")[13:]], 60, 0),
    "end's half": (unpadded(spelled("{a:%I:%M}-{b:%I:%M%p}")), 60, 0),
    "start's half": (unpadded(spelled("{a:%I}-{b:%I} {a:%p}")), 60, 0),
    "both halves": (spelled("{a:%I:%M %p} to {b:%I:%M %p}", 30), 30, 0),
    "an api's": (spelled("_{a:%I_%M}_{b:%I_%M_%p}"), 60, 0),
    "periods": (spelled("{n}-{m} Uhr"), 60, 0),
    "joined periods": (spelled("Kfz_{n:02}_{m:02}"), 60, 0),
    "compact periods": (spelled("{a:%H%M}-{b:%H%M}", 15), 15, 0),
    "closed periods": (spelled("{a:%H}:00-{a:%H}:59"), 60, 0),
    "from the morning": (spelled("{a:%H:%M}", first=6), 60, 6),
    "a number in the name": (spelled("R1 {a:%H:%M}"), 60, 0),
}
BEFORE, TOTALS = ["Site", "Date", "Route 66"], ["Total", "07:00-19:00", "00:00-24:00", "24H", "7-9"]


@pytest.mark.parametrize("name", HEADERS)
def test_each_column_gets_its_interval_and_totals_get_none(name):
    titles, minutes, first = HEADERS[name]
    (found,) = interval_columns(BEFORE + titles + TOTALS)
    assert found.columns == list(range(3, 3 + len(titles))) and found.length == 60 * minutes
    starts = found.times - found.length * (found.stamp == "end")
    assert (starts // found.length).tolist() == list(range(first, first + len(titles)))


@pytest.mark.parametrize("name", ["end's half", "start's half"])
def test_noon_and_midnight_in_columns_that_run_backwards(name):
    (found,) = interval_columns(HEADERS[name][0][::-1])
    assert (found.times // 3600).tolist() == list(range(24))[::-1]


@pytest.mark.parametrize(
    "titles",
    [
        [f"class_{number}" for number in range(1, 14)],
        [f"{speed}-{speed + 10}" for speed in range(0, 100, 10)],
        [str(year) for year in range(2000, 2024)],
        [f"AADT{year}" for year in range(2010, 2020)],
        [str(month) for month in range(1, 13)],
        spelled("V{n:02}", 15, count=60),
        spelled("{a:%I:%M}"),
        spelled("h{n}", count=25),
    ],
    ids=lambda titles: titles[1],
)
def test_other_numbered_columns_are_not_intervals(titles):
    assert interval_columns(titles) == []
