import numpy as np
import pytest
import synthetic
from oracle import LOSSES, fleet, loss_value
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.base import jit as stretches
from hdmap_gym.kinds.site.solvers.finite_horizon import follow_policy, hindsight_optimum

AGES = np.arange(1, 401)


def slot_effects(problem, arrivals):
    """Each action's money and chance of failing."""
    chosen = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * arrivals
    return chosen @ problem.costs, (1 - chosen * problem.qualities).prod(axis=1)


def staleness(problem):
    return problem.beta * np.array([loss_value(problem.loss, int(age)) for age in AGES])


def expected_means(problem, tables, slots, overdue_after):
    """The cost, money, age and overdue share, given each slot's actions by age."""
    mass, totals, stale = (AGES == 1) * 1.0, np.zeros(4), staleness(problem)
    for arrivals, table in zip(slots, tables, strict=True):
        money, fail = (part[table] for part in slot_effects(problem, arrivals))
        cost = (1 - problem.beta) * money + fail * stale
        totals += [mass @ cost, mass @ money, mass @ AGES, mass[overdue_after:].sum()]
        mass = np.append(mass @ (1 - fail), (mass * fail)[:-1])
    return totals / len(slots)


def tables_of(policy, hours):
    table = np.broadcast_to(policy.table(len(AGES)).reshape(len(AGES), -1), (len(AGES), 24))
    return table.T[hours]


def best_tables(problem, slots):
    values, tables, stale = np.zeros(len(AGES)), [], staleness(problem)
    for arrivals in slots[::-1]:
        money, fail = (part[:, None] for part in slot_effects(problem, arrivals))
        lost = stale + np.append(values[1:], values[-1])
        choices = (1 - problem.beta) * money + fail * lost + (1 - fail) * values[0]
        values = choices.min(axis=0)
        tables.append(choices.argmin(axis=0))
    return tables[::-1]


@pytest.mark.parametrize(
    ("loss", "beta"),
    [
        *((loss, 0.6) for loss in LOSSES),
        *(("linear", 2e-4), ("square", 1e-6), ("change:0.01", 0.1), ("deadline:90", 0.2)),
        ("deadline:6", 0.01),  # never worth an update
    ],
)
def test_every_loss_against_plain_recursions(loss, beta, monkeypatch):
    monkeypatch.setattr(stretches, "_WORK", 20_000)
    rng = np.random.default_rng(0)
    slots = np.repeat(rng.uniform(0, 0.8, (39, 2)) * (rng.random((39, 1)) < 0.7), 10, axis=0)
    hours = np.arange(len(slots)) // 10 % 24
    problem = fleet(beta, (0.5, 0.6, 2), (0.5, 0.9, 3.5), loss=loss)
    policies = hg.Policy.from_table(rng.integers(4, size=(4, 24))), hg.Policy.from_table([0, 1, 0])
    for policy, late in zip(policies, (2, 100), strict=True):
        expected = expected_means(problem, tables_of(policy, hours), slots, late)
        assert follow_policy(problem, policy, slots, hours, late) == approx(expected, rel=1e-11)
        expected = expected_means(problem, best_tables(problem, slots), slots, late)
        found = hindsight_optimum(problem, slots, late)
        assert found.average_cost == approx(expected[0], rel=1e-10)
        assert found == approx(expected, rel=1e-7, abs=1e-12)


def test_a_cost_past_all_floats_leaves_the_other_figures_right():
    problem = fleet(0.5, (0.9, 1, 1), loss="exponential:1")
    slots, states = np.full((2000, 1), 0.9), np.zeros(2000, int)
    idle = follow_policy(problem, hg.Policy.from_table([0]), slots, states, 1500)
    assert idle == (np.inf, 0, 1000.5, 0.25)
    best = hindsight_optimum(problem, slots, 1500)
    assert best.average_cost == approx(hg.solve(problem).average_cost, rel=2e-3)


@pytest.mark.parametrize("kind", ["counts", "log"])
def test_a_later_day_against_plain_recursions(cli, kind):
    if kind == "counts":
        table = synthetic.counts(days=2)
        hourly = table[["car", "van"]].to_numpy()[24:]
        slots = np.repeat(1 - np.exp(-hourly / 60 * synthetic.SHARES), 60, axis=0)
    else:
        table = synthetic.log()
        table.loc[table.time.searchsorted(np.datetime64("2025-01-14")), "time"] = "2025-01-14"
        table.loc[len(table) - 1, "time"] = "2025-01-14 23:59:59"  # so that the day is whole
        day = table[table.time >= "2025-01-14"]
        minute = day.time.dt.hour * 60 + day.time.dt.minute
        came = [np.bincount(minute[day["class"] == one], minlength=1440) for one in ("car", "van")]
        slots = 1 - (1 - synthetic.SHARES) ** np.transpose(came)
    table.to_csv("synthetic.csv", index=False)
    flags = synthetic.flags("column=" if kind == "counts" else "class=")
    cli("fit", "synthetic.csv", *flags, "--until=2025-01-14", "--out=site.toml")
    asked = ["--since=2025-01-14", "--overdue-after=15min"]
    asked += ["--loss=power:3"] if kind == "log" else []
    found = cli.json("replay", "synthetic.csv", "--problem=site.toml", *asked)

    problem, results = hg.load_problem("site.toml"), found["policies"]
    problem = problem.with_loss("power:3") if kind == "log" else problem
    means = zip(problem.to_dict()["vehicles"], problem.arrivals.mean(axis=0), strict=True)
    vehicles = [one | {"arrival": p} for one, p in means]
    steady = hg.Problem(beta=problem.beta, vehicles=vehicles, loss=problem.loss)
    policies = {
        "rule": hg.solve(problem).policy,
        "ignore-the-hour": hg.solve(steady).policy,
        "zero-wait": hg.Policy.from_table([3]),
    }
    assert found["slots"] == 1440
    tables = {name: tables_of(one, np.arange(1440) // 60) for name, one in policies.items()}
    for name, table in (tables | {"hindsight": best_tables(problem, slots)}).items():
        keys = "average_cost", "mean_payment", "mean_age", "overdue"
        figures = [results[name][key] for key in keys]
        assert figures == approx(list(expected_means(problem, table, slots, 15))), name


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


def test_hours_that_were_never_counted_are_pointed_out(cli):
    table = synthetic.counts()
    table.to_csv("whole.csv", index=False)
    table[np.isin(np.arange(len(table)) % 24, range(7, 19))].to_csv("days.csv", index=False)
    cli("fit", "whole.csv", *synthetic.flags("column="), "--out=whole.toml")
    cli("fit", "days.csv", *synthetic.flags("column="), "--unobserved=skip", "--out=days.toml")
    assert "the night" in cli("replay", "days.csv", "--problem=whole.toml").out
    assert "the night" in cli("evaluate", "optimal", "--problem=days.toml", "--json").err
    assert not cli("evaluate", "optimal", "--problem=whole.toml").err
