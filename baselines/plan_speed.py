"""How long a plan takes: for 369 sites, steady and by the hour, and for a million.

    python baselines/plan_speed.py [SITES.json [HOURLY.json]]

The sites are synthetic, with flows spread like those of a large English city. Files from
`fit --each` may be given in their place.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import Row, fastest, hdmap_gym, python_process, show

import hdmap_gym as hg

SITES, MILLION, BUDGET_A_SITE = 369, 1_000_000, 50_000 / 369  # a month
SHARES, QUALITIES, COSTS = np.array([0.02, 0.1]), np.array([0.5, 0.9]), np.array([1.0, 3.0])
TYPES = [
    f"--type={name}:column={name}s,share={share},quality={quality},cost={cost}"
    for name, share, quality, cost in zip(("car", "van"), SHARES, QUALITIES, COSTS, strict=True)
]
COUNTS = Path(__file__).parents[1] / "docs/examples/synthetic-counts.csv"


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


def fit_sites(folder: Path) -> list[Path]:
    flows, profile = folder / "flows.csv", folder / "profile.toml"
    daily_flows(SITES).to_csv(flows, index=False)
    hdmap_gym("fit", COUNTS, "--slot=60s", "--beta=0.001", *TYPES, "--out", profile)
    fit = ("fit", flows, "--each=site", "--per=day", "--slot=60s", *TYPES, "--out")
    hdmap_gym(*fit, folder / "steady.json")
    hdmap_gym(*fit, folder / "hourly.json", "--profile", profile)
    return [folder / "steady.json", folder / "hourly.json"]


def whole_command(what: str, sites: Path, out: Path, most: float, repeats: int) -> Row:
    flags = ("--budget=50000/month", "--promise=1d:2%", "--out", out, "--overwrite")
    taken = min(hdmap_gym("plan", sites, *flags)[0] for _ in range(repeats))
    plan = json.loads((out / "plan.json").read_text())
    gap = plan["loss"] / plan["lower_bound"] - 1
    what = f"plan with a budget and a promise, {plan['site_count']} {what}"
    return Row(what, f"{taken:.1f} s, {gap:.3%} over its bound", f"{most:g} s", taken <= most)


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


def main(given: list[str]) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = [*map(Path, given), *fit_sites(folder)[len(given) :]]
        rows = [
            whole_command("steady sites", files[0], folder / "steady", 15, repeats=2),
            whole_command("sites by the hour", files[1], folder / "hourly", 120, repeats=1),
        ]
    show(rows + million_rows())


if __name__ == "__main__":
    if sys.argv[1:] == ["--million"]:
        plan_million(million_sites())
    else:
        main(sys.argv[1:])
