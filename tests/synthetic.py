"""Synthetic traffic with known rates. Every file here is made up."""

import numpy as np
import pandas as pd

HOURLY = np.array([600 - 500 * np.cos(np.arange(24) * np.pi / 12), np.linspace(40, 160, 24)]).T
FLEET = ("car:{}car,share=0.05,quality=0.5,cost=1", "van:{}van,share=0.2,quality=0.9,cost=3")
SHARES = np.array([0.05, 0.2])


def flags(key="column="):
    return ["--slot=60s", "--beta=0.01", *(f"--type={one.format(key)}" for one in FLEET)]


def counts(start="2025-01-13", days=3, zone=None):
    """Hourly counts."""
    times = pd.date_range(start, periods=24 * days, freq="h", tz=zone)
    cars, vans = np.random.default_rng(0).poisson(HOURLY[times.hour]).T
    return pd.DataFrame({"time": times, "car": cars, "van": vans})


def log(**period):
    """One row for each vehicle that `counts` counts."""
    table, rng = counts(days=2, **period), np.random.default_rng(1)
    parts = [
        pd.DataFrame({"time": table.time.repeat(table[k]), "class": k}) for k in ("car", "van")
    ]
    rows = pd.concat(parts, ignore_index=True)
    rows["time"] += pd.to_timedelta(rng.integers(3600, size=len(rows)), unit="s")
    return rows.sort_values("time", ignore_index=True).rename_axis("id").reset_index()


def chances(table):
    """The arrival chances that a fit by hour should find."""
    means = table.groupby(table.time.dt.hour)[["car", "van"]].mean().to_numpy()
    return 1 - np.exp(-means / 60 * SHARES)


PROFILE = 48 + 24.0 * np.arange(24)  # vehicles in each hour of `ramp`
_HOURS = np.arange(24)
RUSH = (  # vehicles in each hour of a day with two peaks
    15
    + 300 * np.exp(-(((_HOURS - 13) / 6) ** 2))
    + 350 * np.exp(-(((_HOURS - 8) / 1.5) ** 2))
    + 350 * np.exp(-(((_HOURS - 17) / 2) ** 2))
)


def ramp(start="2025-05-12", days=7, minutes=60, zone=None):
    """Counts with no chance in them, from a Monday."""
    times = pd.date_range(start, periods=days * 1440 // minutes, freq=f"{minutes}min", tz=zone)
    cars = (PROFILE[times.hour] * minutes // 60).astype(int)
    return pd.DataFrame({"time": times.tz_localize(None), "cars": cars})


def road(days=14, minutes=60, scale=1):
    """Counts with chance in them, from a Monday."""
    times = pd.date_range("2025-06-02", periods=days * 1440 // minutes, freq=f"{minutes}min")
    cars = np.random.default_rng(0).poisson(scale * RUSH[times.hour] * minutes / 60)
    return pd.DataFrame({"time": times, "cars": cars})


def hourly_means(table):
    """What `hourly` should find in those rows of `road`."""
    rows_an_hour = pd.Timedelta("1h") / table.time.diff().min()
    return table.groupby(table.time.dt.hour).cars.mean().to_numpy() * rows_an_hour


def hourly(traffic):
    """The first type's vehicles in each hour of the day."""
    return traffic.rates("hour")[0][:, 0] * 3600


def notes(traffic):
    return " ".join(traffic.understood["notes"])
