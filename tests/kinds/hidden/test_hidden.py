from itertools import product

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.kinds.api import estimate


def hidden(problem="drift", **arguments):
    return gym.make("HDMapRecruitTraffic-v0", problem=problem, observation="hidden", **arguments)


def test_the_filters_belief_is_that_of_summing_over_all_paths():
    problem = hg.scenario("drift")
    problem = problem.model_copy(
        update={"traffic": {"states": ["a", "b"], "transition": [[0.7, 0.3], [0.1, 0.9]]}}
    )
    slots = [(1, 0, 1, 0), (0, 0, 0, 0), (1, 1, 0, 1), (0, 1, 0, 0)]  # recruited, then came
    agent = hg.baseline("bayes-filter", problem)
    for flags in [(0, 0, 0, 0), *slots]:
        agent([1, *flags])
    weights = np.zeros(2)
    for path in product(range(2), repeat=len(slots) + 1):
        chance = [0.25, 0.75][path[0]]
        for flags, state, after in zip(slots, path, path[1:], strict=False):
            for arrival, asked, came in zip(
                problem.arrivals[state], flags, flags[2:], strict=False
            ):
                chance *= (arrival if came else 1 - arrival) if asked else 1
            chance *= problem.transition[state, after]
        weights[path[-1]] += chance
    assert agent.belief == approx(weights / weights.sum())


def test_the_filter_is_about_one_percent_over_the_bound():
    score = estimate(
        hg.baseline("bayes-filter", hg.scenario("drift")), hidden(max_age=4), slots=30_000
    )
    assert score.gap == approx(0.009, abs=0.004)
    assert (score.against, score.optimal_cost) == ("bound", None)
    assert score.lower_bound == approx(0.9998983178)


def test_no_short_table_beats_the_best_policy_on_the_age():
    problem = hg.scenario("drift").model_copy(update={"beta": 0.3})
    found = hg.evaluate(problem, hg.baseline("age-only", problem)).gap
    tables = ([*young, 3] for young in product(range(4), repeat=3))
    assert found <= min(hg.evaluate(problem, hg.Policy.from_table(one)).gap for one in tables)


def test_a_policy_that_needs_the_state_cannot_act_where_it_is_hidden():
    with pytest.raises(hg.InputError, match="is hidden here"):
        estimate(hg.solve("drift").policy, hidden())


def test_runs_say_whether_they_are_exact_and_that_the_reference_is_a_bound(cli):
    flags = "train", "--problem=drift", "--observation=hidden"
    result = cli.json(*flags, "--algo=age-only")
    assert result["gap"] == approx(0.069, abs=5e-4)
    assert (result["exact"], result["against"], result["optimal_cost"]) == (True, "bound", None)
    assert "plain sight" in cli(*flags, "--algo=psrl", code=2).err
