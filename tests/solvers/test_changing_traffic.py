import numpy as np
import pytest
from oracle import fleet, random_road, value_iteration
from pytest import approx

import hdmap_gym as hg

FLIP = hg.Traffic(states=["a", "b"], transition=[[0, 1], [1, 0]])


@pytest.mark.parametrize("seed", range(6))
def test_random_roads_against_value_iteration(seed):
    problem = random_road(seed, states=2 + seed % 3)
    cost, choices = value_iteration(problem)
    best = hg.solve(problem)
    assert best.average_cost == approx(cost, rel=1e-8)
    assert np.array_equal(best.policy.table(40), choices[:40].argmin(axis=2))
    assert best.cost_bounds[0] <= best.average_cost <= best.cost_bounds[1]
    assert best.cost_bounds[1] / best.cost_bounds[0] - 1 < 1e-9


@pytest.mark.parametrize("name", ["default", "table1-1e-4", "four-types"])
def test_identical_states_reduce_to_steady_traffic(name):
    steady = hg.scenario(name)
    best = hg.solve(hg.Problem(**steady.to_dict(), traffic=hg.scenario("rush-hour").traffic))
    assert best.average_cost == approx(hg.solve(steady).average_cost, rel=1e-11)
    assert list(best.policy.switches.values()) == [hg.solve(steady).policy.switches] * 3


@pytest.mark.parametrize("high", [((0.9, 0), 0.8, 3), ((1, 1), 1, 3), ((1, 0), 1, 3)])
def test_periodic_roads(high):
    problem = fleet(0.05, ((0.6, 0.3), 0.5, 2), high, traffic=FLIP)
    best = hg.solve(problem)
    assert best.average_cost == approx(value_iteration(problem)[0], rel=1e-8)
    assert hg.evaluate(problem, best.policy).gap == 0


def test_planning_without_the_chain_costs_more():
    mean = fleet(0.01, (0.5, 0.4, 2), (0.25 * 0.02 + 0.5 * 0.2 + 0.25 * 0.95, 0.8, 2.5))
    assert hg.planning_loss(mean, "rush-hour").gap == approx(0.0670, abs=5e-5)


@pytest.mark.parametrize("transition", [[[1, 0], [0, 1]], [[0.5, 0.5], [0, 1]]])
def test_a_chain_that_splits_is_refused(transition):
    with pytest.raises(ValueError, match="separate classes"):
        hg.Traffic(states=["a", "b"], transition=transition)


@pytest.mark.parametrize("method", ["brvi", "srvi", "rvi"])
def test_the_papers_solvers_need_steady_traffic(method):
    with pytest.raises(ValueError, match="steady traffic"):
        hg.solve("rush-hour", method)
