"""Whether a plan survives wrong guesses, and the speed of `check`, `refit` and `plan --out`.

    python baselines/check_plan.py [--skip-million] [SITES.json]

The sites are the 369 synthetic ones of plan_speed.py. A file of steady sites with two types and
slots of a minute may be given in their place. The months and the ledgers here come from a
simulation of this script's own, slot by slot, which knows a plan only by its dispatch.csv.
"""

import argparse
import io
import os
import tempfile
import time
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from plan_speed import BUDGET_A_SITE, MILLION, SITES, TYPES, daily_flows
from timing import Row, Took, command, fastest, hdmap_gym, seconds, show

import hdmap_gym as hg
from hdmap_gym.base.jit import compiled
from hdmap_gym.planner.network.exports import dispatch_csv
from hdmap_gym.planner.network.ledger import LedgerFlags, read_ledger
from hdmap_gym.planner.network.network import Network
from hdmap_gym.planner.network.network_file import load_network

BUDGET, DAY, SHARE, MONTH = 50_000, 1_440, 0.02, 43_200
TERMS = f"{BUDGET}/month", "1d:2%"
SEEDS, MONTHS = 5, 1_000


@compiled
def live(spans: Any, chances: Any, qualities: Any, months: int, rng: Any, log: Any) -> Any:
    """One site's payments by month and type, and its slots overdue by month, after a month's start.

    `spans` has rows of a first age, the age at which it stops, and a type.
    The first month is logged.
    """
    paid, overdue = np.zeros((months + 1, len(chances))), np.zeros(months + 1)
    slot, age, count, wait = int(rng.random() * MONTH / 2), 1, 0, spans[:, 0].min()
    while slot < (months + 1) * MONTH:
        month, updated = slot // MONTH, False
        idle = max(min(min(wait, DAY) - age, (month + 1) * MONTH - slot), 0)
        if idle:
            slot, age = slot + idle, age + idle
            continue
        overdue[month] += age > DAY
        for row in range(len(spans)):
            vehicle = spans[row, 2]
            if spans[row, 0] <= age < spans[row, 1] and rng.random() < chances[vehicle]:
                good = rng.random() < qualities[vehicle]
                paid[month, vehicle], updated = paid[month, vehicle] + 1, updated or good
                if month == 1:
                    log[count, 0], log[count, 1], log[count, 2] = slot - MONTH, vehicle, good
                    count += 1
        slot, age = slot + 1, 1 if updated else age + 1
    return paid[1:], overdue[1:], count


def simulate(
    plan: hg.Plan, truth: Network, months: int, seed: int
) -> tuple[Any, Any, pd.DataFrame]:
    """Each month's bill, each site's share of months over the promise, and a month's ledger."""
    dispatch = pd.read_csv(io.StringIO("".join(dispatch_csv(plan))), dtype={"site": str})
    dispatch["vehicle"] = dispatch["vehicle"].map(truth.types.index)
    spans = dispatch[["from_age_minutes", "until_age_minutes", "vehicle"]].fillna(10**15)
    rng, bills, misses, logs = np.random.default_rng(seed), np.zeros(months), [], []
    for site, name in enumerate(truth.names):
        log = np.empty((MONTH * len(truth.types), 3), np.int64)
        rule = np.array(spans[dispatch["site"] == name], np.int64, order="C")
        figures = truth.arrivals[site, 0].copy(), truth.qualities[site].copy()
        paid, overdue, count = live(rule, *figures, months, rng, log)
        bills += paid @ truth.costs[site]
        misses.append(np.mean(overdue > SHARE * MONTH))
        slots, vehicles, good = log[:count].T
        times = pd.Timestamp("2025-06-01") + pd.to_timedelta(
            60 * slots + rng.integers(60, size=count), "s"
        )
        columns = {"site": name, "time": times, "vehicle": np.array(truth.types)[vehicles]}
        logs.append(pd.DataFrame(columns | {"price": truth.costs[site, vehicles], "good": good}))
    return bills, np.array(misses), pd.concat(logs)


def second_plan(
    guess: Network, factors: tuple[float, ...], budget: int, promise: str | None
) -> Row:
    """The truth is half the qualities, and those factors on the shares."""
    what = f"the second plan for {budget:,} and {promise or 'no promise'}, shares times {factors}"
    arrivals, terms = 1 - (1 - guess.arrivals) ** np.array(factors), (budget / MONTH, promise)
    truth = replace(guess, arrivals=arrivals, qualities=guess.qualities / 2)
    if promise and (least := hg.plan(truth, promise=promise).spending * MONTH) > budget:
        return Row(what, f"none exists, as the promise then takes {least:,.0f}")
    first, knowing = (hg.plan(sites, *terms) for sites in (guess, truth))
    bills, losses = [], []
    for seed in range(SEEDS):
        learned = first.refit(simulate(first, truth, 1, seed)[2])
        if promise and hg.plan(learned, promise=promise).spending * MONTH > budget:
            continue
        true = hg.plan(learned, *terms).check(sites=truth, months=1)
        bills.append(true.spending * MONTH / budget - 1)
        losses.append(true.loss / knowing.loss - 1)
    measured = f"bill {min(bills):+.1%} to {max(bills):+.1%}, loss {min(losses):+.1%} to "
    measured += f"{max(losses):+.1%}, over {len(bills)} ledgers"
    if len(bills) < SEEDS:
        measured += f"; after {SEEDS - len(bills)} more, the promise was refused as too dear"
        measured += f" (it takes {least:,.0f})"
    met = len(bills) == SEEDS and max(map(abs, bills)) <= 0.02 and max(losses) <= 0.03
    return Row(what, measured, "2% and 3%", met)


def confident_plans(sites: Network) -> list[Row]:
    rows = []
    for budget in (TERMS[0], None):
        plan = hg.plan(sites, budget, TERMS[1], confidence="95%")
        bills, misses, _ = simulate(plan, sites, MONTHS, 0)
        held = 1 - misses[~plan.figures["impossible"]]
        measured = f"the worst of {len(held)} promises held in {held.min():.1%}"
        measured += f", the mean one in {held.mean():.1%}"
        measured += f", and the budget in {np.mean(bills <= BUDGET):.1%}" * bool(budget)
        least = min(held.min(), np.mean(bills <= BUDGET))
        what = f"--confidence 95% {'with a' if budget else 'with no'} budget, in {MONTHS:,} months"
        rows.append(
            Row(what, measured, "about 95%", least >= 0.95 - 3 * (0.05 * 0.95 / MONTHS) ** 0.5)
        )
    return rows


def speeds(plan: hg.Plan, folder: Path) -> list[Row]:
    plan.save(path := folder / "plan.json")
    checking = min(command("check", path, "--months=200") for _ in range(2))
    command("check", path, "--months=21", "--ledger", ledger := folder / "ledger.csv")
    count = plan.refit(ledger).types["payments"].sum()
    refitting, reading, by_pandas = fastest(
        lambda: plan.refit(ledger),
        lambda: read_ledger(ledger, plan.network, LedgerFlags()),
        lambda: pd.read_csv(ledger, parse_dates=["time"]),
        repeats=3,
    )
    measured = f"{refitting / reading:.2f} times ({refitting:.2f} s against {reading:.2f} s; "
    measured += f"pandas reads them in {by_pandas:.2f} s)"
    return [
        Row("check, with 200 months", str(checking), "10 s", checking.wall <= 10),
        Row(
            f"refit on {count:,} rows, against reading them",
            measured,
            "2 times",
            refitting <= 2 * reading,
        ),
    ]


def fit_sites(folder: Path, count: int) -> Path:
    flows, sites = folder / f"flows-{count}.csv", folder / f"sites-{count}.json"
    daily_flows(count).round(6).to_csv(flows, index=False)
    command("fit", flows, "--each=site", "--per=day", "--slot=60s", *TYPES, "--out", sites)
    return sites


def million_rows(folder: Path) -> list[Row]:
    sites, budget = fit_sites(folder, MILLION), f"{BUDGET_A_SITE * MILLION:.0f}/month"
    began = time.process_time()
    planning = seconds(lambda: hg.plan(sites, budget))
    planning_cpu, before = time.process_time() - began, sum(os.times()[2:4])
    whole, megabytes = hdmap_gym("plan", sites, "--budget", budget, "--out", folder / "million")
    whole_cpu = sum(os.times()[2:4]) - before
    measured = f"{whole / planning:.1f} times: {Took(whole, whole_cpu)} against "
    measured += str(Took(planning, planning_cpu))
    return [
        Row(
            "plan --out for a million sites, against hg.plan",
            measured,
            "5 times",
            whole <= 5 * planning,
        ),
        Row("its peak memory", f"{megabytes:,.0f} MB", "2,000 MB", megabytes < 2000),
    ]


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("sites", nargs="?", type=Path)
    parser.add_argument("--skip-million", action="store_true")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        first = hg.plan(load_network(given.sites or fit_sites(folder, SITES)), *TERMS)
        terms = [(BUDGET, None), (BUDGET, TERMS[1]), (3 * BUDGET // 2, TERMS[1])]
        cases = product(terms, product((0.5, 2), repeat=2))
        rows = [second_plan(first.network, factors, *asked) for asked, factors in cases]
        rows += confident_plans(first.network) + speeds(first, folder)
        show(rows + ([] if given.skip_million else million_rows(folder)))


if __name__ == "__main__":
    main()
