"""Solvers that others wrote, given the exported arrays."""

import numpy as np
import pytest
from oracle import arrays, fleet
from pytest import approx

import hdmap_gym as hg

NAMES = ["default", "lh", "hl", "none-l", "none-h", "four-types", "rush-hour"]


@pytest.mark.parametrize("name", ["hl", "rush-hour"])
def test_exported_arrays(name):
    moves, costs = arrays(hg.scenario(name), 30)
    dense, rewards = hg.to_arrays(name, max_age=30)
    assert dense == approx(moves) and -rewards == approx(costs)
    assert np.array_equal([one.toarray() for one in hg.to_arrays(name, 30, sparse=True)[0]], dense)


def least_cost(moves, rewards):
    """For one type: the least cost of a cycle over its length, among all thresholds and none."""
    (idle, recruit), updates = -rewards.T, moves[1][:, [0]].toarray().ravel()
    waits = np.cumsum(idle) - idle
    cost, length = recruit[-1] / updates[-1], 1 / updates[-1]
    least = idle[-1]
    for age in reversed(range(len(idle))):
        cost, length = recruit[age] + (1 - updates[age]) * cost, 1 + (1 - updates[age]) * length
        least = min(least, (waits[age] + cost) / (age + length))
    return least


@pytest.mark.parametrize(
    "problem",
    [
        fleet(1e-9, (0.5, 0.6, 2)),
        fleet(0.5, (0.003, 0.5, 1), loss="linear"),
        fleet(0.5, (0.5, 0.6, 2), loss="deadline:1100"),
    ],
    ids=["a late threshold", "rare updates", "a late deadline"],
)
def test_the_default_cut_off_keeps_the_optimum(problem):
    optimum = hg.solve(problem).average_cost
    assert least_cost(*hg.to_arrays(problem, sparse=True)) == approx(optimum, rel=1e-9)
    assert least_cost(*hg.to_arrays(problem, 1000, sparse=True)) < 0.99 * optimum


def test_the_default_cut_off_is_no_later_than_need_be():
    assert len(hg.to_arrays("rush-hour", sparse=True)[1]) == 3 * 1000
    assert len(hg.to_arrays(fleet(0.5, (0.9, 1, 1), loss="exponential:1"))[1]) == 709
    with pytest.raises(hg.InputError, match=r"needs 7,\d+ ages or more \(try sparse=True\)"):
        hg.to_arrays(fleet(1e-12, (0.5, 0.6, 2)))


@pytest.mark.parametrize("truth", [hg.relative_values, hg.advantages, hg.stationary_distribution])
def test_the_other_arrays_cut_nothing_off(truth):
    problem = fleet(1e-9, (0.5, 0.6, 2))
    assert truth(problem)[:999] == approx(truth(problem, max_age=5000)[:999], rel=1e-12)


@pytest.mark.parametrize("name", NAMES)
def test_pymdptoolbox(name):
    mdp = pytest.importorskip("mdptoolbox.mdp")
    peer = mdp.RelativeValueIteration(*hg.to_arrays(name, 200), epsilon=1e-10, max_iter=10**5)
    peer.run()
    best = hg.solve(name)
    assert -peer.average_reward == approx(best.average_cost, rel=1e-8)
    table = best.policy.table(60).ravel().tolist()
    assert list(peer.policy[: len(table)]) == table


@pytest.mark.parametrize("gamma", [0.0, 0.5, 0.9, 0.99])
@pytest.mark.parametrize("name", NAMES)
def test_quantecon(name, gamma):
    markov = pytest.importorskip("quantecon.markov")
    moves, rewards = hg.to_arrays(name, 250)
    peer = markov.DiscreteDP(rewards, moves.transpose(1, 0, 2), gamma).solve("policy_iteration")
    best = hg.solve(name, discount=gamma)
    table = best.policy.table(120).ravel().tolist()
    assert peer.sigma[: len(table)].tolist() == table
    assert best.average_cost == approx(hg.evaluate(name, best.policy).average_cost, rel=1e-12)
