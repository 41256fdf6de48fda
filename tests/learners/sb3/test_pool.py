from collections import defaultdict

import numpy as np
from pytest import approx

from hdmap_gym.learners.sb3.pool import ReplayPool


def filled(capacity=10**6):
    rng, pool = np.random.default_rng(0), ReplayPool(2, 3, capacity)
    batches = []
    for size in (50, 400, 2000):
        before, after = rng.geometric(0.5, (2, size, 2)).astype(np.float32)
        batches.append((before, rng.integers(3, size=size), rng.normal(size=size), after))
        pool.add(*batches[-1])
    return pool, [step for batch in batches for step in zip(*batch, strict=True)]


def targets(pairs):
    return pairs.rewards + pairs.following @ (pairs.observations @ [1.0, 10.0])


def test_each_pair_holds_the_means_of_its_steps():
    pool, steps = filled()
    plain = defaultdict(list)
    for before, action, reward, after in steps:
        plain[*before, action].append(reward + after @ [1.0, 10.0])
    pairs = pool.sample(10**6, np.random.default_rng(0))
    keys = [(*pairs.observations[row], a) for row, a in zip(pairs.rows, pairs.actions, strict=True)]
    assert sorted(keys) == sorted(plain)
    assert targets(pairs) == approx([np.mean(plain[key]) for key in keys])
    weights = np.array([len(plain[key]) for key in keys])
    assert pairs.weights == approx(weights / weights.sum())


def test_a_draw_is_unbiased_and_within_its_size():
    (pool, steps), rng = filled(), np.random.default_rng(1)
    draws = [pool.sample(20, rng) for _ in range(400)]
    assert max(len(pairs.rows) for pairs in draws) <= 20
    mean = np.mean([reward + after @ [1.0, 10.0] for *_, reward, after in steps])
    assert np.mean([targets(pairs) @ pairs.weights for pairs in draws]) == approx(mean, rel=0.01)


def test_old_steps_fade_past_the_capacity():
    pool, ages = ReplayPool(1, 1, capacity=4), np.ones((3, 1))
    for reward in (0.0, 8.0):
        pool.add(ages, np.zeros(3, int), np.full(3, reward), ages)
    assert (pool.steps, pool.sample(9, np.random.default_rng(0)).rewards) == (
        approx(4),
        approx([6]),
    )
