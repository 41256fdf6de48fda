import numpy as np
import pytest
from pytest import approx

from hdmap_gym.base import markov


def random_chain(seed, states=7):
    """Sparse, and irreducible by a ring through all its states."""
    rng = np.random.default_rng(seed)
    chain = rng.random((states, states)) * (rng.random((states, states)) < 0.3)
    chain += np.roll(np.eye(states), 1, axis=1)
    return chain / chain.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("seed", range(5))
def test_against_dense_linear_algebra(seed):
    chain, stay = random_chain(seed), np.linspace(0.5, 1, 7)
    for masses in (markov.stationary(chain), markov.balance(chain)):
        assert masses @ chain == approx(masses, rel=1e-13) and masses.sum() == approx(1)
    flow = stay[:, None] * chain
    factors, system = markov.leaky_lu(flow, 1 - stay), np.eye(7) - flow
    assert markov.leaky_solve(factors, stay) == approx(np.linalg.solve(system, stay))
    assert markov.leaky_solve(factors, stay, True) == approx(np.linalg.solve(system.T, stay))
    critical = flow / abs(np.linalg.eigvals(flow)).max()
    assert markov.dies_out(0.999999 * critical) and not markov.dies_out(1.000001 * critical)


def test_each_closed_class_counts_by_the_chance_of_falling_into_it():
    chain = np.array([[1, 0, 0, 0], [1e-30, 1, 3e-30, 0], [0, 0, 0, 1], [0, 0, 1, 0]])
    rates = markov.visit_rates(chain, np.array([2.0, 1, 1, 2]), np.eye(4)[1])
    assert rates == approx([0.25 / 2, 0, 0.75 / 3, 0.75 / 3])
    assert sorted(one.tolist() for one in markov.closed_classes(chain > 0)) == [[0], [2, 3]]
    assert markov.balance(chain) is None
