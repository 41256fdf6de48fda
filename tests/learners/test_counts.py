import numpy as np
import pytest
from pytest import approx
from runs import run_of, trained

import hdmap_gym as hg
from hdmap_gym.learners import counts
from hdmap_gym.scoring.kind import EnvSettings


def test_it_finds_the_figures_of_changing_traffic(monkeypatch):
    problem, seen = hg.scenario("rush-hour"), []
    monkeypatch.setattr(counts, "solve", lambda guess: seen.append(guess) or hg.solve(guess))
    assert trained("counting", problem, 200_000).gap < 0.001
    assert seen[-1].costs == approx(problem.costs)
    assert seen[-1].arrivals == approx(problem.arrivals, abs=0.015)
    assert seen[-1].qualities == approx(problem.qualities, abs=0.015)
    assert np.array(seen[-1].traffic.transition) == approx(
        np.array(problem.traffic.transition), abs=0.015
    )


def test_its_regret_is_that_of_acting_at_random():
    problem, at_random = hg.scenario("lh"), hg.Policy.from_probabilities([[0.25] * 4])
    score = hg.evaluate(problem, at_random)
    result = trained("counting", problem, 100_000)
    assert result.regret == approx(100_000 * (score.average_cost - score.optimal_cost), rel=0.02)


def test_it_beats_the_index_in_a_city_that_it_can_solve():
    city = hg.random_city(0, sites=2, cap=1, max_age=20)
    assert trained("counting", city, 20_000).gap < hg.evaluate(city, "gain-index").gap / 4


@pytest.mark.parametrize("algo", ["counting", "psrl"])
def test_hidden_traffic_is_declined(algo):
    hidden = EnvSettings(observation="hidden")
    assert run_of(algo, hg.scenario("drift"), 10, env=hidden).result.status == "not applicable"
