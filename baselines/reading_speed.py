"""`fit` on a large log of vehicles, beside pandas, which only reads it. Both are whole processes.

python baselines/reading_speed.py
"""

import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import Row, python_process, show
from traffic_speed import FLEET, MONDAY, hourly_cars

PANDAS = "import sys, pandas; pandas.to_datetime(pandas.read_csv(sys.argv[1]).time)"
FEW, MANY = 1_250_000, 5_000_000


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


def process(*arguments: object) -> tuple[float, float]:
    """A Python process's seconds of CPU and its peak megabytes."""
    before = os.times()
    megabytes = python_process(*arguments)[1]
    return sum(os.times()[2:4]) - sum(before[2:4]), megabytes


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        log, flags = Path(scratch, "log.csv"), (flag.format("class=") for flag in FLEET)
        fit = "-m", "hdmap_gym", "fit", log, *flags, "--beta=0.001"
        write_log(log, FEW)
        few_megabytes, few_size = process(*fit)[1], log.stat().st_size
        write_log(log, MANY)
        size = log.stat().st_size
        turns = [(process(*fit), process("-c", PANDAS, log)) for _ in range(3)]
    ours, theirs = map(min, zip(*turns, strict=True))
    slower, larger, grown = ours[0] / theirs[0], ours[1] / few_megabytes, size / few_size
    took = "{:.1f} s of CPU and {:,.0f} MB".format
    show(
        [
            Row(f"pandas, on {MANY:,} rows in {size / 1e6:.0f} MB", took(*theirs)),
            Row("fit, on the same", took(*ours)),
            Row("its time over that of pandas", f"{slower:.2f}x", "2x", slower <= 2),
            Row("its memory, over a quarter's", f"{larger:.1f}x", f"{grown:.1f}x", larger <= grown),
        ]
    )


if __name__ == "__main__":
    main()
