import math

import numpy as np
from pytest import approx

from hdmap_gym.study.ranking import chance_to_beat, iqm_estimate


def test_the_interquartile_mean_ranks_an_infinite_gap_last():
    assert iqm_estimate([np.array([math.inf, 1, 2, 3, 4, 5, 6, 0])]).value == 3.5
    assert iqm_estimate([np.array([math.inf] * 3 + [1] * 5)]).value == math.inf


def test_too_few_seeds_give_no_interval():
    assert iqm_estimate([np.arange(4.0), np.arange(9.0)]).low is None


def test_the_bootstrap_keeps_to_each_problem():
    assert iqm_estimate([np.zeros(6), np.ones(6)]) == (0.5, 0.5, 0.5)


def test_a_problem_with_more_seeds_weighs_no_more():
    assert iqm_estimate([np.zeros(5), np.ones(50)]).value == approx(0.5)


def test_intervals_cover_the_truth_about_as_often_as_they_claim():
    rng = np.random.default_rng(0)
    estimates = [iqm_estimate(list(rng.normal(size=(3, 10)))) for _ in range(100)]
    assert 85 <= sum(low <= 0 <= high for _, low, high in estimates) < 100


def test_the_chance_to_beat_counts_pairs():
    rng = np.random.default_rng(0)
    ours, theirs = rng.integers(5, size=(2, 6)) * 1.0, rng.integers(1, 6, size=(2, 7)) * 1.0
    pairs = ours[:, :, None] - theirs[:, None]
    found = chance_to_beat(list(ours), list(theirs))
    assert found.value == approx((pairs < 0).mean() + (pairs == 0).mean() / 2)
    assert found.low < found.value < found.high
