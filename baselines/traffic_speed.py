"""Solving and replaying at full size, on synthetic files. Commands are whole processes.

    python baselines/traffic_speed.py [--release FOLDER]

The folder holds an earlier release, whose replays are timed in the same run.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import Row, command, fastest, show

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
        write_counts(table)
        roads = [row for waits in WAITS for row in one_road(table, site, waits, release)]
    show(roads)


if __name__ == "__main__":
    main()
