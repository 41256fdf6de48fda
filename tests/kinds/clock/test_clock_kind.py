import gzip
import json
import pickle
import tomllib
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from clock_oracle import QUIET_WEEKEND, road, slots_of
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from networks import DAY_SHAPE
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.study.results import Run

ID, STORED = "HDMapRecruitTraffic-v0", Path(__file__).parents[2] / "fixtures/format-2"
HOURLY = np.outer(QUIET_WEEKEND, [0.4, 0.2])
WEEK = road(HOURLY, 1800, beta=0.02)


@pytest.mark.parametrize("slot", [1800, 3200])
def test_both_forms_of_the_env_keep_time(slot):
    problem, hours = road(HOURLY, slot), slots_of(HOURLY, slot).tolist()
    single, many = gym.make(ID, problem=problem), gym.make_vec(ID, 3, problem=problem)
    assert single.observation_space.shape == (25,) and single.action_space.n == 4
    single.reset(seed=0), many.reset(seed=0)
    steps = [(single.step(1), many.step(np.ones(3, int))) for _ in range(len(hours))]
    lanes = [[(one[0], one[1], one[4]["age"], one[4]["state"]) for one, _ in steps]]
    lanes += [[(one[0][2], one[1][2], one[4]["age"][2], one[4]["state"][2]) for _, one in steps]]
    for lane in lanes:
        seen, rewards, ages, states = map(np.array, zip(*lane, strict=True))
        assert (seen[:, 1:].argmax(axis=1) == states).all()

        def fits(first, rewards=rewards, ages=ages, states=states):
            week = np.roll(hours, -first)
            cars = HOURLY[week[:-1], 0]
            costs = 0.95 * cars + 0.05 * (1 - cars / 2) * ages[:-1] ** 2
            return (week % 24 == states).all() and np.allclose(-rewards[1:], costs)

        assert sum(map(fits, range(len(hours)))) == 1


def test_the_env_is_an_ordinary_one():
    env = gym.make(ID, problem=WEEK, observation="discrete", render_mode="ansi")
    check_env(env.unwrapped, skip_render_check=True)
    observation, info = env.reset(seed=1)
    assert observation == info["state"]
    twins = pickle.loads(pickle.dumps(env)), gym.make(EnvSpec.from_json(env.spec.to_json()))
    twins[1].reset(seed=1)
    assert env.step(3)[:2] == twins[0].step(3)[:2] == twins[1].step(3)[:2]
    assert f"traffic {info['state']:02}:00" in env.render()
    alike = gym.make("HDMapRecruit-v0", problem=road(HOURLY, by="none"))
    assert alike.observation_space.shape == (1,)


def test_agents_are_scored_against_the_bound():
    env, best = gym.make(ID, problem=WEEK, max_age=60), hg.solve(WEEK)

    def agent(observation):
        return best.policy(int(observation[0]), int(observation[1:].argmax()))

    assert hg.Policy.from_agent(agent, env) == best.policy
    score = hg.estimate(agent, env)
    assert (score.exact, score.against, score.optimal_cost) == (True, "bound", None)
    assert (score.gap, score.lower_bound) == approx((best.gap, best.lower_bound))


def test_regret_and_estimates_average_to_the_gap():
    """The policy waits past the ages that are listed, so those beyond are charged rightly too."""
    policy = hg.Policy.from_probabilities([[0.9, 0.1, 0, 0]] * 150 + [[0, 0, 0, 1]])
    exact, rng = hg.evaluate(WEEK, policy), np.random.default_rng(0)
    env = gym.make(ID, problem=WEEK, max_episode_steps=-1)
    found = hg.estimate(lambda seen: policy(int(seen[0]), rng=rng), env, slots=20_000)
    assert not found.exact and found.gap == approx(exact.gap, abs=3 * found.std_error)
    assert found.std_error < 0.1 * exact.gap
    assert found.mean_payment == approx(exact.mean_payment, 0.1)

    env = hg.wrappers.RecordRegret(env)
    env.reset(seed=0)
    regret = np.mean([env.step(3)[4]["regret"] for _ in range(10 * 336)])
    always = hg.evaluate(WEEK, "zero-wait")
    assert regret == approx(always.average_cost - always.lower_bound, 0.1)


def test_comparison_policies():
    best = hg.solve(WEEK)
    names = "dynamic-pricing", "quality-blind", "myopic", "single-threshold", "age-only"
    gaps = {name: hg.evaluate(WEEK, name).gap for name in names}
    assert min(gaps.values()) > best.gap - 1e-4 and gaps["age-only"] <= gaps["single-threshold"]
    singles = [[(1, 0), (age, action)] for age in range(2, 12) for action in (1, 2, 3)]
    least = min(hg.evaluate(WEEK, hg.Policy.from_switches(one)).gap for one in singles)
    assert gaps["single-threshold"] == approx(least)
    # A car is worth its pay in this slot alone once beta * age^2 * quality passes it.
    assert hg.baseline("myopic", WEEK).switches_in(9)[1] == (10, 1)


def test_where_the_hour_is_hidden():
    env = gym.make(ID, problem=WEEK, observation="hidden", max_age=50)
    assert "state" not in env.reset(seed=0)[1]
    score = hg.estimate(lambda seen: int(seen[0] >= 4), env)
    assert score == hg.evaluate(WEEK, hg.Policy.from_switches([(1, 0), (4, 1)]))
    with pytest.raises(hg.InputError, match="hidden here"):
        hg.evaluate(WEEK, "optimal", observation="hidden")


@pytest.mark.parametrize(
    "call",
    [
        lambda problem: hg.solve(problem, "brvi"),
        lambda problem: hg.solve(problem, discount=0.9),
        hg.relative_values,
        hg.advantages,
        hg.to_arrays,
        lambda problem: hg.to_arrays(problem, 10),
        lambda problem: hg.baseline("bayes-filter", problem),
        lambda problem: hg.City(sites=[problem, problem], cap=1),
    ],
)
@pytest.mark.parametrize("by", ["hour", "none"])
def test_what_the_clock_cannot_give_is_refused(call, by):
    with pytest.raises(hg.InputError, match=r"clock|steady|unknown value"):
        call(road(HOURLY, by=by))


def test_a_problem_is_rebuilt_from_its_fields_and_its_files(tmp_path):
    assert hg.Problem(**WEEK.to_dict()) == hg.Problem(**dict(WEEK)) == WEEK
    for name in ("week.toml", "week.yaml", "week.json"):
        WEEK.save(tmp_path / name)
        assert hg.load_problem(tmp_path / name) == WEEK
    assert WEEK.with_loss("deadline:12h").loss == "deadline:24"
    assert WEEK.hourly_arrivals == approx(HOURLY)
    for wrong in ({"states": ["dawn"] * 24}, {"slot_seconds": 3601}):
        with pytest.raises(hg.InputError, match="traffic"):
            WEEK.model_copy(update={"traffic": dict(WEEK.traffic) | wrong})


def test_what_fit_once_wrote_is_a_clock_and_a_users_chain_is_not(tmp_path, cli):
    fields = tomllib.loads((STORED / "problems/hourly.toml").read_text())
    weekly = json.loads(gzip.decompress((STORED / "weekly-problem.json.gz").read_bytes()))
    changed = json.loads(json.dumps(fields))
    changed["traffic"]["transition"][0][:2] = [0.5, 0.5]
    unfitted = {key: value for key, value in fields.items() if key != "fit"}
    for given, is_clock in ((fields, True), (weekly, True), (changed, False), (unfitted, False)):
        Path("site.json").write_text(json.dumps(given))
        problem = hg.load_problem("site.json")
        assert isinstance(problem, hg.ClockProblem) == is_clock
        assert list(problem.vehicles[0].arrival) == given["vehicles"][0]["arrival"]
    result = json.loads((STORED / "runs/fitted/result.json").read_text())
    again = cli.json("evaluate", STORED / "runs/fitted")
    assert (again["gap"], again["against"]) == (approx(result["gap"]), "optimum")


def test_what_ifs():
    problem = road(np.outer(DAY_SHAPE, [0.4, 0.2]))
    row = hg.sweep(problem, {"van.cost": [2]}, ["zero-wait"]).records()[0]
    cheaper = road(np.outer(DAY_SHAPE, [0.4, 0.2]), fleet=((0.5, 1), (0.9, 2)))
    assert (row["lower_bound"], row["average_cost"]) == approx(hg.solve(cheaper).cost_bounds)
    assert row["gap zero-wait"] == approx(hg.evaluate(cheaper, "zero-wait").gap)
    assert hg.planning_loss(problem, cheaper).gap > hg.solve(cheaper).gap

    found = hg.cheapest_rule(problem, "9h")
    score = hg.evaluate(problem, found.policy)
    assert (found.mean_age, found.mean_payment) == approx((score.mean_age, score.mean_payment))
    assert found.mean_age <= 9 and found.least_payment == approx(found.mean_payment, 0.01)
    linear = hg.solve(problem.model_copy(update={"loss": "linear", "beta": 0.02}))
    assert hg.cheapest_rule(problem, linear.mean_age).least_payment <= linear.mean_payment


def test_a_study_and_its_pictures(cli):
    road(np.outer(DAY_SHAPE, [0.4, 0.2])).save("road.toml")
    flags = "--problem=road.toml", "--algo=psrl", "--steps=500", "--seeds=1"
    cli("benchmark", *flags, "--jobs=1", "--out=study")
    result = json.loads(next(Path("study/runs/psrl").rglob("result.json")).read_text())
    assert result["against"] == "bound" and result["regret"] > 0
    score = hg.evaluate("road.toml", next(Path("study/runs/psrl").rglob("policy.json")))
    assert result["gap"] == approx(score.gap)
    run = Run.load(next(Path("study/runs/psrl").rglob("result.json")).parent)
    strips, gaps = run.result.kind.panels({"psrl": [run.learned]})
    assert list(strips.facets["00:00"]) == ["best found", "psrl"]
    assert gaps.series["psrl"].sum() == approx(100 * score.gap)
