"""How long a plan takes: for 369 sites that are steady, by the day or by the week, and a million.

    python baselines/plan_speed.py [--release FOLDER] [STEADY.json [DAILY.json [WEEKLY.json]]]

The sites are synthetic, with flows spread like those of a large English city. Files from
`fit --each` may be given in their place. The folder holds an earlier release, which is timed on the
daily sites in the same run, and so must be able to read them.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import Row, Took, command, fastest, python_process, show

import hdmap_gym as hg

SITES, MILLION, BUDGET_A_SITE = 369, 1_000_000, 50_000 / 369  # a month
SHARES, QUALITIES, COSTS = np.array([0.02, 0.1]), np.array([0.5, 0.9]), np.array([1.0, 3.0])
TYPES = [
    f"--type={name}:column={name}s,share={share},quality={quality},cost={cost}"
    for name, share, quality, cost in zip(("car", "van"), SHARES, QUALITIES, COSTS, strict=True)
]
COUNTS = Path(__file__).parents[1] / "docs/examples/synthetic-counts.csv"
WEEKEND = 0.75  # of a weekday's traffic


def daily_flows(count: int) -> pd.DataFrame:
    """Two major roads to each minor one."""
    rng = np.random.default_rng(0)
    major = rng.random(count) < 2 / 3
    cars = np.where(major, rng.lognormal(9.9, 0.8, count), rng.lognormal(7.3, 1.3, count))
    vans = cars * rng.uniform(0.08, 0.2, count)
    places = {"latitude": rng.normal(53.8, 0.04, count), "longitude": rng.normal(-1.5, 0.08, count)}
    return pd.DataFrame(
        {"site": range(count), "cars": cars.round(), "vans": vans.round(), **places}
    )


def fit_sites(folder: Path, release: Path | None) -> list[Path]:
    """Steady sites, and the same with a counter's day, and with its week."""
    flows, counts = folder / "flows.csv", folder / "counts.csv"
    daily_flows(SITES).to_csv(flows, index=False)
    table = pd.read_csv(COUNTS, skiprows=1, parse_dates=["time"])
    weekend = np.where(table["time"].dt.day_of_week < 5, 1, WEEKEND)
    table.assign(cars=table["cars"] * weekend, vans=table["vans"] * weekend).to_csv(
        counts, index=False
    )
    counter = "fit", counts, "--slot=60s", "--beta=0.001", *TYPES, "--out"
    fit = "fit", flows, "--each=site", "--per=day", "--slot=60s", *TYPES, "--out"
    command(*fit, folder / "steady.json")
    command(*counter, folder / "day.toml", "--until=2025-09-06", release=release)  # five weekdays
    command(*fit, folder / "daily.json", "--profile", folder / "day.toml", release=release)
    command(*counter, folder / "week.toml")
    command(*fit, folder / "weekly.json", "--profile", folder / "week.toml")
    return [folder / f"{name}.json" for name in ("steady", "daily", "weekly")]


def planned(sites: Path, out: Path, *more: str, release: Path | None = None) -> tuple[Took, float]:
    """The whole command's time, with the page, and how far its plan is over its bound."""
    flags = "--budget=50000/month", "--promise=1d:2%", "--out", out, "--overwrite", *more
    taken = command("plan", sites, *flags, release=release)
    plan = json.loads((out / "plan.json").read_text())
    return taken, plan["loss"] / plan["lower_bound"] - 1


def clock_rows(daily: Path, weekly: Path, out: Path, release: Path | None) -> list[Row]:
    def row(
        what: str, found: tuple[Took, float], target: str = "", fast: bool | None = None
    ) -> Row:
        measured = f"{found[0]}, {found[1]:.3%} over its bound"
        return Row(what, measured, target, fast and found[1] <= 0.003)

    planned(daily, out)  # which compiles
    day, week = planned(daily, out), planned(weekly, out)
    by_day = planned(weekly, out, "--by=weekhour")
    if release is None:
        return [row("a day's traffic", day), row("a week's", week), row("--by weekhour", by_day)]
    then = min((planned(daily, out, release=release) for _ in range(2)), key=lambda one: one[0])
    ratio, limit = then[0].wall / day[0].wall, "0.3%, and the release's time for a day"
    return [
        row("a day's traffic, by the release", then),
        row(f"a day's traffic, {ratio:.1f} times as fast", day, "0.3%, and 5 times", ratio >= 5),
        row("a week's", week, limit, week[0].wall <= then[0].wall),
        row("--by weekhour", by_day, limit, by_day[0].wall <= then[0].wall),
    ]


def million_sites() -> pd.DataFrame:
    arrivals = -np.expm1(-daily_flows(MILLION)[["cars", "vans"]].clip(1).to_numpy() * SHARES / 1440)
    fields = {"arrival": arrivals.T, "quality": QUALITIES, "cost": COSTS}
    return pd.DataFrame(
        {
            f"{name}_{field}": values[index]
            for index, name in enumerate(("car", "van"))
            for field, values in fields.items()
        }
    )


def plan_million(sites: pd.DataFrame) -> hg.Plan:
    return hg.plan(sites, budget=BUDGET_A_SITE * MILLION / 43_200)


def million_rows() -> list[Row]:
    sites = million_sites()
    beta, arrivals = (
        1 / (1 + (plan_million(sites).price or 0)),
        sites.filter(like="arrival").to_numpy(),
    )
    planning, solving = fastest(
        lambda: plan_million(sites),
        lambda: hg.solve_many(beta, arrivals, QUALITIES, COSTS),
        repeats=2,
    )
    ratio, megabytes = planning / solving, python_process(__file__, "--million")[1]
    measured = f"{ratio:.1f} times ({planning:.1f} s against {solving:.1f} s)"
    return [
        Row(
            "hg.plan on a million sites, against one solve_many",
            measured,
            "6 times",
            ratio <= 6,
        ),
        Row("its peak memory", f"{megabytes:,.0f} MB", "2,000 MB", megabytes < 2000),
    ]


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--release", type=Path)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files: list[Path] = given.files
        steady, daily, weekly = files + fit_sites(folder, given.release)[len(files) :]
        taken = min(planned(steady, folder / "plan")[0] for _ in range(2))
        rows = [Row("steady traffic", str(taken), "15 s", taken.wall <= 15)]
        rows += clock_rows(daily, weekly, folder / "plan", given.release)
    show(rows + million_rows())


if __name__ == "__main__":
    if sys.argv[1:] == ["--million"]:
        plan_million(million_sites())
    else:
        main()
