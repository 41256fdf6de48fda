from pathlib import Path

import pytest
from pytest import approx

import hdmap_gym as hg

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
    assert "single site" in cli.refusal("evaluate", "myopic", "--problem=pair", "--overdue-after=3")
    assert "for a city" in cli.refusal("evaluate", "whittle")
    with pytest.raises(hg.InputError, match="for a city"):
        hg.evaluate("default", policy)


def test_a_city_run_is_scored_from_its_folder(cli):
    cli("train", "--algo=oldest-first", "--problem=pair", "--out=run")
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
