"""Fitting, solving and replaying at full size, on synthetic files. Commands are whole processes.

    python baselines/traffic_speed.py [--release FOLDER]

The folder holds an earlier release, whose replays are timed in the same run.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import Row, command, fastest, hdmap_gym, show

import hdmap_gym as hg

FLEET = (
    *("--slot=60s", "--overwrite"),
    "--type=car:{}car,share=0.02,quality=0.5,cost=1",
    "--type=van:{}van,share=0.1,quality=0.9,cost=3",
)
WAITS = {
    "minutes": ["--beta=0.001"],
    "half a day": ["--beta=1e-8"],
    "half a day, for a deadline": ["--beta=0.5", "--loss=deadline:12h"],
}
MONDAY = np.datetime64("2025-01-06T00:00:00")


def hourly_cars(hours: int) -> np.ndarray:
    return np.asarray(1600 - 1450 * np.cos((np.arange(hours) - 2) * np.pi / 12))


def write_counts(path: Path) -> None:
    """A year in quarters of an hour, with weekends at three quarters of a weekday."""
    weekend = np.where(np.arange(8760) % 168 < 120, 1, 0.75)
    rng, rates = np.random.default_rng(0), np.repeat(hourly_cars(8760) * weekend / 4, 4)
    times = MONDAY + np.arange(len(rates)) * 900
    table = {"time": times, "car": rng.poisson(rates), "van": rng.poisson(rates / 15)}
    pd.DataFrame(table).to_csv(path, index=False)


def write_log(path: Path, rows: int) -> None:
    """One row for each vehicle, written a day at a time so that this process stays small."""
    rng, written = np.random.default_rng(0), 0
    with path.open("w") as file:
        file.write("id,time,class,speed\n")
        for day in range(10**4):
            hours = np.repeat(np.arange(24), rng.poisson(hourly_cars(24)))[: rows - written]
            seconds = np.sort(3600 * (24 * day + hours) + rng.integers(3600, size=len(hours)))
            table = {
                "id": written + np.arange(len(hours)),
                "time": MONDAY + seconds,
                "class": rng.choice(["car", "van"], len(hours), p=[0.94, 0.06]),
                "speed": rng.normal(100, 12, len(hours)).round(1),
            }
            pd.DataFrame(table).to_csv(file, index=False, header=False)
            if (written := written + len(hours)) == rows:
                return


def one_road(table: Path, site: Path, waits: str, release: Path | None) -> list[Row]:
    fit = "fit", table, *(flag.format("column=") for flag in FLEET), *WAITS[waits], f"--out={site}"
    replay = "replay", table, f"--problem={site}"
    command(*fit)
    problem, now = hg.load_problem(site), min(command(*replay) for _ in range(2))
    (solve,) = fastest(lambda: hg.solve(problem))
    measured = str(now)
    if release:
        command(*fit, release=release)
        measured += (
            f"; the release takes {min(command(*replay, release=release) for _ in range(2))}"
        )
    return [
        Row(f"hg.solve, with waits of {waits}", f"{solve:.2f} s", "1 s", solve < 1),
        Row("a replay of a year in minutes", measured, "5 s", now.wall < 5),
    ]


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--release", type=Path)
    release = parser.parse_args().release
    with tempfile.TemporaryDirectory() as scratch:
        table, site = Path(scratch, "traffic.csv"), Path(scratch, "site.toml")
        fits = []
        for rows in (1_250_000, 5_000_000):
            write_log(table, rows)
            flags = (flag.format("class=") for flag in FLEET)
            fits.append(hdmap_gym("fit", table, *flags, "--beta=0.001", f"--out={site}"))
        (quarter, _), (fit, megabytes) = fits
        write_counts(table)
        roads = [row for waits in WAITS for row in one_road(table, site, waits, release)]
    show(
        [
            *roads,
            Row("fit, 5,000,000 rows", f"{fit:.1f} s", "30 s", fit < 30),
            Row("the same, peak memory", f"{megabytes:,.0f} MB", "1,500 MB", megabytes < 1500),
            Row(
                "the same, over 1,250,000 rows",
                f"{fit / quarter:.1f}x",
                "linear: under 5x",
                fit < 5 * quarter,
            ),
        ]
    )


if __name__ == "__main__":
    main()
