import numpy as np
import pandas as pd
import pytest
import synthetic
from clock_oracle import chain_figures, least_cost, table_of
from oracle import LOSSES, fleet
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.planner.replay import Slots, compare_on

KEYS = "average_cost", "mean_payment", "mean_age", "overdue"
CARS = "--type=car:column=cars,share=0.002,quality=0.5,cost=1"


def expected(problem, arrivals, table, late):
    """The cost, money, age and overdue share, on slots that repeat."""
    cost, payment, mass = chain_figures(problem, arrivals, table)
    by_age = mass.sum(axis=1)
    return cost, payment, by_age @ np.arange(1, len(table) + 1), by_age[late:].sum()


@pytest.mark.parametrize(
    ("loss", "beta"), [*((loss, 0.6) for loss in LOSSES), ("square", 1e-5), ("deadline:40", 0.3)]
)
def test_every_loss_against_the_chain_over_age_and_time(loss, beta):
    rng = np.random.default_rng(0)
    arrivals = np.repeat(rng.uniform(0.3, 0.9, (9, 2)) * (rng.random((9, 1)) < 0.8), 3, axis=0)
    problem = fleet(beta, (0.5, 0.6, 2), (0.5, 0.9, 3.5), loss=loss)
    policy, states = hg.Policy.from_table([0, 1, 0, 2, 3]), np.zeros(len(arrivals), int)
    found = compare_on(Slots(arrivals, states, 0, 0, 60, []), problem, policy, 4)
    assert found["rule"] == approx(expected(problem, arrivals, table_of(policy, states, 150), 4))
    least, table = least_cost(problem, arrivals, 150)
    assert found["hindsight"] == approx(expected(problem, arrivals, table, 4))
    assert found["hindsight"].average_cost == approx(least)


def test_a_loss_that_outgrows_the_files_traffic_is_refused():
    problem, slots = fleet(0.5, (0.9, 1, 1), loss="exponential:1"), np.full((20, 1), 0.5)
    with pytest.raises(hg.InputError, match="infinite"):
        compare_on(Slots(slots, np.zeros(20, int), 0, 0, 60, []), problem, hg.solve(problem).policy)


@pytest.mark.parametrize("kind", ["counts", "log"])
def test_a_later_day_against_the_chain(cli, kind):
    shares = np.array([0.002, 0.01])
    if kind == "counts":
        table = synthetic.counts(days=2)
        hourly = table[["car", "van"]].to_numpy()[24:]
        slots = np.repeat(1 - np.exp(-hourly / 2 * shares), 2, axis=0)
    else:
        table = synthetic.log()
        table.loc[table.time.searchsorted(np.datetime64("2025-01-14")), "time"] = "2025-01-14"
        table.loc[len(table) - 1, "time"] = "2025-01-14 23:59:59"  # so that the day is whole
        day = table[table.time >= "2025-01-14"]
        slot = day.time.dt.hour * 2 + day.time.dt.minute // 30
        came = [np.bincount(slot[day["class"] == one], minlength=48) for one in ("car", "van")]
        slots = 1 - (1 - shares) ** np.transpose(came)
    table.to_csv("synthetic.csv", index=False)
    key = "column=" if kind == "counts" else "class="
    flags = ["--slot=30min", "--beta=0.01", f"--type=car:{key}car,share=0.002,quality=0.5,cost=1"]
    flags += [f"--type=van:{key}van,share=0.01,quality=0.9,cost=3"]
    cli("fit", "synthetic.csv", *flags, "--until=2025-01-14", "--out=site.toml")
    asked = ["--since=2025-01-14", "--overdue-after=2h"] + ["--loss=power:3"] * (kind == "log")
    found = cli.json("replay", "synthetic.csv", "--problem=site.toml", *asked)

    problem = hg.load_problem("site.toml").with_loss("power:3" if kind == "log" else None)
    means = zip(problem.to_dict()["vehicles"], problem.arrivals.mean(axis=0), strict=True)
    vehicles = [one | {"arrival": p} for one, p in means]
    steady = hg.Problem(beta=problem.beta, vehicles=vehicles, loss=problem.loss)
    policies = {
        "rule": hg.solve(problem).policy,
        "ignore-the-hour": hg.solve(steady).policy,
        "zero-wait": hg.Policy.from_table([3]),
    }
    assert (found["slots"], found["slots_filled_in"]) == (48, 0)
    tables = {name: table_of(one, np.arange(48) // 2, 100) for name, one in policies.items()}
    for name, table in (tables | {"hindsight": least_cost(problem, slots, 100)[1]}).items():
        figures = [found["policies"][name][key] for key in KEYS]
        assert figures == approx(list(expected(problem, slots, table, 4))), name


def test_a_problem_that_fit_did_not_make(cli):
    synthetic.counts().to_csv("synthetic.csv", index=False)
    flags = "replay", "synthetic.csv", "--problem=default", "--slot=30s"
    low, high = "--type=L:column=car,share=0.1", "--type=H:column=van,share=1"
    assert "is needed for H" in cli.refusal(*flags, low)
    printed = cli(*flags, low, high, "--policy=random", "--overdue-after=2min").out
    assert "8,640 of 30 s" in printed and "older than 4 slots (2 min)" in printed
    results = cli.json(*flags, low, high)["policies"]["zero-wait"]
    assert results["overdue"] is None
    assert f"{results['mean_payment'] * 2 * 60 * 24 * 30:,.2f}" in printed


def fitted(cli, file, *flags):
    cli("fit", file, "--slot=5min", "--beta=1e-3", CARS, *flags, "--out=site.toml")
    score = hg.evaluate("site.toml", "optimal", overdue_after=20)
    return approx([getattr(score, key) for key in KEYS], 1e-8)


def replayed(cli, file, *flags):
    found = cli.json("replay", file, "--problem=site.toml", "--overdue-after=20", *flags)
    return [found["policies"]["rule"][key] for key in KEYS]


def test_a_file_is_read_as_fit_read_it(cli):
    """Hourly rates in UTC, in rows of a quarter of an hour, and with a code for a missing one."""
    table = synthetic.ramp(days=3, minutes=15, zone="America/Chicago")
    utc = pd.DatetimeIndex(table.time).tz_localize("America/Chicago").tz_convert("UTC")
    table = table.assign(time=utc, cars=4 * table.cars)
    table.loc[100, "cars"] = -1
    table.to_csv("rates.csv", index=False)
    truth = fitted(cli, "rates.csv", "--per=hour", "--timezone=America/Chicago", "--missing=-1")
    assert replayed(cli, "rates.csv") == truth
    assert replayed(cli, "rates.csv", "--since=2025-05-14") == truth  # no fresh start shows
    assert "--per hour" in cli("replay", "rates.csv", "--problem=site.toml").out

    synthetic.ramp(days=1, minutes=15).to_csv("counts.csv", index=False)
    assert (
        replayed(cli, "counts.csv", "--per=") == replayed(cli, "counts.csv", "--per=row") == truth
    )
    assert "as `fit` was told" in cli.refusal(
        "replay", "rates.csv", "--problem=site.toml", "--missing="
    )


def test_the_map_ages_in_hours_that_were_not_counted(cli):
    table = synthetic.ramp(days=3)
    table.to_csv("whole.csv", index=False)
    days = table[table.time.dt.hour.between(7, 18) & (table.time.dt.day != 13)]
    days.to_csv("days.csv", index=False)
    truth = fitted(cli, "whole.csv")
    assert replayed(cli, "days.csv") == truth
    assert "filled in      288 " in cli("replay", "days.csv", "--problem=site.toml").out

    empty_nights = fitted(cli, "days.csv", "--unobserved=zero", "--overwrite")
    skipped = fitted(cli, "days.csv", "--unobserved=skip", "--overwrite")
    assert replayed(cli, "whole.csv") == empty_nights
    assert replayed(cli, "days.csv") == skipped
    said = cli("evaluate", "optimal", "--problem=site.toml", "--json").err
    assert "from 19:00 to 07:00 is left out" in said
