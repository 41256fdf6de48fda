"""A week's traffic, as the first release that knew one stored it. The fixtures never change."""

import io
import json
from pathlib import Path

import pandas as pd
from pytest import approx
from trajectories import trajectory

import hdmap_gym as hg
from hdmap_gym.planner.network.exports import dispatch_csv
from hdmap_gym.planner.network.network_file import load_network

SAVED = Path(__file__).parents[2] / "fixtures/format-3"
PROBLEM, VALUES = SAVED / "problems/week.toml", json.loads((SAVED / "values/week.json").read_text())


def test_the_problem_the_sites_and_the_plan():
    assert hg.evaluate(PROBLEM, "zero-wait").average_cost == approx(VALUES["zero-wait"], 1e-10)
    plan, hourly = (
        hg.Plan.load(SAVED / "plans/week/plan.json"),
        hg.load_problem(PROBLEM).hourly_arrivals,
    )
    for network in (load_network(SAVED / "sites/week.json"), plan.network):
        assert network.hourly_arrivals[0] == approx(hourly)
    then = pd.read_csv(SAVED / "plans/week/dispatch.csv")
    today = pd.read_csv(io.StringIO("".join(dispatch_csv(plan))))
    pd.testing.assert_frame_equal(today[then.columns], then, check_dtype=False)


def test_what_a_seed_gives():
    arguments = {"problem": PROBLEM, "reward": "sampled", "max_episode_steps": 150}
    case = {"id": "HDMapRecruitTraffic-v0", "arguments": arguments, "seed": 0, "steps": 400}
    for copies, then in zip((0, 3), VALUES["trajectories"], strict=True):
        today = trajectory(case | {"copies": copies})
        assert {name: approx(today[name], 1e-9) for name in then} == then
