from pathlib import Path

import pytest
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.kinds import as_policy, load
from hdmap_gym.study.results import Run, RunResult

FAIL = 0.7 * 0.335  # of everybody, in `default`


def test_overdue_is_the_share_of_time_past_the_age():
    assert hg.evaluate("default", "zero-wait").overdue is None
    for age in (1, 5, 300):
        assert hg.evaluate("default", "zero-wait", overdue_after=age).overdue == approx(
            FAIL**age, 1e-9, 0
        )
    assert hg.evaluate("default", hg.Policy.from_table([0]), overdue_after=10**6).overdue == 1


@pytest.mark.parametrize("age", [0, -1, 2.5, True, 10**7, "soon", "2h"])
def test_a_bad_age_is_refused(age):
    with pytest.raises(hg.InputError, match="overdue_after"):
        hg.evaluate("default", "optimal", overdue_after=age)


def test_the_command_speaks_in_real_time_where_it_knows_a_slots_length(cli):
    hg.scenario("default").save("site.toml")
    with Path("site.toml").open("a") as file:
        file.write("\n[fit]\nslot_seconds = 1800\n")
    flags = "evaluate", "zero-wait", "--loss=deadline:2h", "--overdue-after=1h"
    found = cli.json(*flags, "--problem=site.toml")
    assert found == cli.json(*flags, "--slot=30min")
    assert found["problem"]["loss"] == "deadline:4"
    assert found["overdue"] == approx(FAIL**2)
    assert hg.evaluate("site.toml", "zero-wait", overdue_after="1h").overdue == approx(FAIL**2)
    assert found["average_cost"] == approx(0.9 * 3.375 + 0.1 * FAIL**4)
    printed = cli(*flags, "--slot=30min").out
    for words in ("5.50% of the time older than 2 slots (60 min)", "4,860 a month", "(39.2 min)"):
        assert words in printed
    assert "over the optimum; exact" in printed and "still finite" not in printed
    assert "not known" in cli.refusal("evaluate", "optimal", "--overdue-after=1h")
    assert "fitted for" in cli.refusal("evaluate", "optimal", "--problem=site.toml", "--slot=1s")


def test_cities_are_scored_and_say_how(cli):
    policy = hg.baseline("gain-index", "pair")
    score = hg.evaluate("pair", policy)
    assert (score.exact, score.against) == (True, "optimum") and 0.005 < score.gap < 0.01
    assert cli.json("evaluate", "gain-index", "--problem=pair")["gap"] == score.gap
    assert "not for a city" in cli.refusal(
        "evaluate", "myopic", "--problem=pair", "--overdue-after=3"
    )
    assert "not for a single site" in cli.refusal("evaluate", "whittle")
    with pytest.raises(hg.InputError, match="not for a single site"):
        hg.evaluate("default", policy)


def test_a_city_run_is_scored_from_its_folder(cli):
    with hg.Recorder("run", problem="pair", algo="mine", seed=0) as recorder:
        recorder.record(10, hg.baseline("oldest-first", "pair"))
    assert cli.json("evaluate", "run")["gap"] == approx(hg.evaluate("pair", "oldest-first").gap)


def test_hidden_traffic_is_scored_against_a_bound(cli):
    blind = hg.evaluate("drift", "age-only")
    assert (blind.exact, blind.against, blind.optimal_cost) == (True, "bound", None)
    assert blind.lower_bound == hg.solve("drift").average_cost
    assert blind == hg.evaluate("drift", hg.baseline("age-only", "drift"), observation="hidden")
    printed = cli("evaluate", "bayes-filter", "--problem=drift", "--slots=4000").out
    assert "over the lower bound; estimated, with a standard error" in printed
    with pytest.raises(hg.InputError, match="hidden"):
        hg.evaluate("drift", "optimal", observation="hidden")
    with pytest.raises(hg.InputError, match="without memory"):
        hg.evaluate("drift", "bayes-filter", overdue_after=5)


def test_a_runs_folder_says_which_ages_were_the_guards(cli):
    with hg.Recorder("run", problem="default", algo="mine", seed=0, guard=True) as recorder:
        recorder.record(10, hg.Policy.from_table([0]), oldest_age=6)
    printed = cli("evaluate", "run").out
    assert "7 and up: both" in printed and "From age 7 on, that is the guard's" in printed


def test_a_run_without_a_policy_shows_the_score_that_it_recorded(cli):
    figures = {"gap": 0.02, "average_cost": 1.02, "mean_age": 6.0, "mean_payment": 0.5}
    figures |= {"exact": False, "std_error": 0.001, "against": "bound", "lower_bound": 1.0}
    asked = {"algo": "mine", "problem_name": "drift", "problem": hg.scenario("drift"), "seed": 0}
    result = RunResult(**asked, **figures, steps=9, env={"observation": "hidden"}, status="done")
    Run(result, None).save("run")
    assert figures.items() <= cli.json("evaluate", "run").items()
    assert "that the run recorded" in cli("evaluate", "run").out
    assert "hg.estimate" in cli.refusal("evaluate", "run", "--loss=linear")


@pytest.mark.parametrize(("problem", "name"), [("lh", "zero-wait"), ("pair", "oldest-first")])
def test_a_name_a_file_and_a_folder_give_one_policy(problem, name, tmp_path):
    policy = hg.baseline(name, problem)
    policy.save(tmp_path / "policy.json")
    for source in (policy, f" {name.upper()} ", tmp_path / "policy.json", str(tmp_path)):
        assert as_policy(source, load(problem).problem) == policy


@pytest.mark.parametrize(
    ("problem", "name", "words"),
    [
        ("pair", "zero-wait", "not for a city; choose from optimal, gain-index"),
        ("lh", "whittle", "not for a single site; choose from optimal, zero-wait"),
        ("drift", "bayes-filter", "agent with memory"),
    ],
)
def test_a_name_that_does_not_fit_is_told_from_a_typo(problem, name, words):
    with pytest.raises(hg.InputError, match=words):
        as_policy(name, load(problem).problem)


def test_a_plan_is_called_a_plan_wherever_it_is_given(cli):
    plan = Path(__file__).parents[1] / "fixtures/format-3/plans/week/plan.json"
    assert "is a plan, not a problem" in cli.refusal("solve", plan)
    assert "is a plan, not a policy" in cli.refusal("evaluate", plan)
