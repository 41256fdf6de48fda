"""On one road, every command and the env give the same figures."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import hdmap_gym as hg

LOSSES = (("square", 2e-4), ("deadline:9h", 0.6), ("linear", 0.01), ("change:0.03", 0.4))
CARS = "--type=car:column=cars,share=0.004,quality=0.5,cost=1"
VANS = "--type=van:column=vans,share=0.01,quality=0.9,cost=3"


def write_counts(rng, weekend, days=14):
    """The same week over and over, with a random day."""
    times = pd.date_range("2025-01-06", periods=24 * days, freq="h")
    day = np.convolve(np.tile(rng.lognormal(5, 1.2, 24), 3), np.ones(4) / 4, "same")[24:48]
    cars = day[times.hour] * np.where(times.day_of_week < 5, 1, weekend)
    table = {"site": "A", "time": times, "cars": cars.round(), "vans": (cars / 6).round()}
    pd.DataFrame(table).to_csv("counts.csv", index=False)


def simulated(problem, policy, slots):
    """Each copy's cost, payment and share of time past age 12, after as long a warm-up."""
    settings = {"problem": problem, "reward": "sampled", "max_episode_steps": -1}
    envs = gym.make_vec("HDMapRecruitTraffic-v0", 600, **settings)
    table, totals = policy.table(1000).reshape(1000, -1), np.zeros((3, 600))
    _, info = envs.reset(seed=0)
    for slot in range(-slots, slots):
        old, actions = info["age"] > 12, table[info["age"] - 1, info["state"] % table.shape[1]]
        _, rewards, _, _, info = envs.step(actions)
        totals += (slot >= 0) * np.array([-rewards, info["payment"], old]) / slots
    return totals


@pytest.mark.parametrize("seed", range(6))
def test_solve_evaluate_plan_replay_and_the_env_agree(cli, seed):
    rng = np.random.default_rng(seed)
    write_counts(rng, weekend=rng.choice([1, 0.4, 0.2]))
    (loss, beta), by = LOSSES[seed % 4], ("hour", "weekhour", "hour", "none")[seed * 3 % 4]
    fit = "fit", "counts.csv", f"--slot={rng.choice([1200, 1800, 2700, 3600])}", CARS, VANS
    cli(*fit, f"--by={by}", "--each=site", "--out=sites.json")
    fitted = cli.json(*fit, f"--by={by}", f"--beta={beta}", f"--loss={loss}")["problem"]
    problem = hg.Problem(**fitted)
    problem.save("site.json")
    best = hg.solve("site.json")
    plan = hg.plan("sites.json", best.mean_payment * (1 + 1e-6), loss=loss, overdue_after=12)

    score = hg.evaluate("site.json", best.policy, overdue_after=12)
    figures = score.average_cost, score.mean_payment, score.overdue
    assert (best.average_cost, best.mean_payment) == approx(figures[:2], 1e-12)
    types = [flag.partition(",quality")[0] for flag in (CARS, VANS)]
    replayed = cli.json("replay", "counts.csv", "--problem=site.json", "--overdue-after=12", *types)
    rule, hindsight = (replayed["policies"][name] for name in ("rule", "hindsight"))
    if 3600 % problem.slot_seconds == 0:  # else a replay's slots share in the next hour's count
        assert (rule["average_cost"], rule["mean_payment"], rule["overdue"]) == approx(
            figures, 1e-8
        )
        assert hindsight["average_cost"] == approx(best.lower_bound, 1e-6)
    assert rule["average_cost"] == approx(best.average_cost, 0.05)
    copies = simulated(problem, best.policy, 500)
    errors = copies.std(axis=1) / np.sqrt(600)
    assert (abs(copies.mean(axis=1) - figures) < 4 * errors).all()
    assert (errors < 0.02 * np.array(figures)).all()

    planned = hg.evaluate("site.json", plan.policy(0), overdue_after=12)
    assert (plan.spending, plan.mean_age, plan.overdue) == approx(
        (planned.mean_payment, planned.mean_age, planned.overdue), 1e-6
    )
    assert planned.average_cost == approx((1 - beta) * plan.spending + beta * plan.loss, 1e-6)
    assert planned.average_cost == approx(best.average_cost, 0.01)


def test_a_promise_holds_on_the_week_and_a_rule_may_go_by_the_day(cli):
    write_counts(np.random.default_rng(0), weekend=0.4)
    fit = "fit", "counts.csv", "--slot=30min", CARS, VANS
    cli(*fit, "--each=site", "--out=sites.json")
    problem = hg.Problem(**cli.json(*fit, "--beta=0.5")["problem"])
    plan = hg.plan("sites.json", promise="12h:2%")
    assert 0.019 < hg.evaluate(problem, plan.policy(0), overdue_after="12h").overdue <= 0.02

    found = cli.json("plan", "sites.json", "--promise=12h:2%", "--by=weekhour", "--out=plan")
    assert found["lower_bound"] <= found["spending"] < 0.99 * plan.spending
    dispatch = pd.read_csv("plan/dispatch.csv").query("vehicle == 'car'").set_index(["day", "hour"])
    first = hg.Plan.load("plan/plan.json").policy(0).switches_in("Sat 13:00")[1][0]
    assert len(dispatch) == 168 and dispatch.from_age_minutes["Sat", 13] == 30 * first
