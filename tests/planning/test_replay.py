import numpy as np
import pytest
import synthetic
from pytest import approx

import hdmap_gym as hg

AGES = np.arange(1, 401)


def slot_effects(problem, arrivals):
    """Each action's money and chance of failing."""
    chosen = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * arrivals
    return chosen @ problem.costs, (1 - chosen * problem.qualities).prod(axis=1)


def expected_means(problem, policy, slots, hours):
    table = np.broadcast_to(policy.table(len(AGES)).reshape(len(AGES), -1), (len(AGES), 24))
    mass, totals = (AGES == 1) * 1.0, np.zeros(3)
    for arrivals, hour in zip(slots, hours, strict=True):
        money, fail = (part[table[:, hour]] for part in slot_effects(problem, arrivals))
        cost = (1 - problem.beta) * money + problem.beta * fail * AGES**2
        totals += [mass @ cost, mass @ money, mass @ AGES]
        mass = np.append(mass @ (1 - fail), (mass * fail)[:-1])
    return totals / len(slots)


def least_cost(problem, slots):
    values = np.zeros(len(AGES))
    for arrivals in slots[::-1]:
        money, fail = (part[:, None] for part in slot_effects(problem, arrivals))
        lost = problem.beta * AGES**2 + np.append(values[1:], values[-1])
        values = ((1 - problem.beta) * money + fail * lost + (1 - fail) * values[0]).min(axis=0)
    return values[0] / len(slots)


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
    found = cli.json("replay", "synthetic.csv", "--problem=site.toml", "--since=2025-01-14")

    problem, results = hg.load_problem("site.toml"), found["policies"]
    means = zip(problem.to_dict()["vehicles"], problem.arrivals.mean(axis=0), strict=True)
    steady = hg.Problem(beta=problem.beta, vehicles=[one | {"arrival": p} for one, p in means])
    policies = {
        "rule": hg.solve(problem).policy,
        "ignore-the-hour": hg.solve(steady).policy,
        "zero-wait": hg.Policy.from_table([3]),
    }
    assert found["slots"] == 1440
    for name, policy in policies.items():
        figures = [results[name][key] for key in ("average_cost", "mean_payment", "mean_age")]
        assert figures == approx(expected_means(problem, policy, slots, np.arange(1440) // 60))
    assert results["hindsight"]["average_cost"] == approx(least_cost(problem, slots))


def test_a_problem_that_fit_did_not_make(cli):
    synthetic.counts().to_csv("synthetic.csv", index=False)
    flags = "replay", "synthetic.csv", "--problem=default", "--slot=30s"
    low, high = "--type=L:column=car,share=0.1", "--type=H:column=van,share=1"
    assert "is needed for H" in cli.refusal(*flags, low)
    assert "8,640 of 30 s" in cli(*flags, low, high, "--policy=random").out
