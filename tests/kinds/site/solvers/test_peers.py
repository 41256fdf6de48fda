"""Solvers that others wrote, given the exported arrays."""

import numpy as np
import pytest
from oracle import arrays
from pytest import approx

import hdmap_gym as hg

NAMES = ["default", "lh", "hl", "none-l", "none-h", "four-types", "rush-hour"]


@pytest.mark.parametrize("name", ["hl", "rush-hour"])
def test_exported_arrays(name):
    moves, costs = arrays(hg.scenario(name), 30)
    dense, rewards = hg.to_arrays(name, max_age=30)
    assert dense == approx(moves) and -rewards == approx(costs)
    assert np.array_equal([one.toarray() for one in hg.to_arrays(name, 30, sparse=True)[0]], dense)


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
