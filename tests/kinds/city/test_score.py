import itertools

import numpy as np
import pytest
from city_oracle import cost_by_squaring, joint_arrays, odd_city, site

import hdmap_gym as hg
from hdmap_gym.base.errors import InputError
from hdmap_gym.kinds import load
from hdmap_gym.kinds.city.comparison import CITY_BASELINES
from hdmap_gym.kinds.city.policy import CityPolicy
from hdmap_gym.kinds.city.problem import City, flat_actions, joint_ages
from hdmap_gym.kinds.city.score import estimated_score, exact_cost, rough_score
from hdmap_gym.kinds.city.solvers import chain
from hdmap_gym.kinds.city.solvers.solve import CityReference, reference_of
from hdmap_gym.kinds.site.policy import Policy

# Exact costs, from independent solvers.
REFERENCE = [
    ("pair", "gain-index", 2.7651281),
    ("pair", "myopic", 3.364467),
    ("pair", "oldest-first", 2.999432),
    ("trio", "gain-index", 4.5784869),
    ("trio", "myopic", 5.9278028),
    ("trio", "oldest-first", 5.980689),
    ("quartet", "gain-index", 4.9728684),
    ("quartet", "myopic", 6.032791),
    ("quartet", "oldest-first", 6.2217477),
]


@pytest.mark.parametrize(("name", "policy", "cost"), REFERENCE)
def test_comparison_policies_to_their_digits(name, policy, cost):
    city = load(name).problem
    assert exact_cost(city, hg.baseline(policy, city)) == pytest.approx(cost, abs=6e-8)


def test_an_exact_score():
    score = hg.evaluate(load("trio").problem, "gain-index")
    assert score.gap == pytest.approx(4.5784869 / 4.5354723 - 1, abs=1e-7)
    assert (score.exact, score.against, score.std_error) == (True, "optimum", None)
    assert sum(score.gap_by_site) == pytest.approx(score.gap)
    assert score.agreement < 0.95
    assert not score.thresholds_found


def test_the_optimum_scores_itself():
    score = hg.evaluate(load("trio").problem, "optimal")
    assert (score.gap, score.agreement, score.thresholds_found) == (0, 1, True)
    assert score.gap_by_site == (0, 0, 0)


@pytest.fixture(params=["by_elimination", "by_iteration", "by_aggregation"])
def method(request, monkeypatch):
    """Leaves one way to a stationary distribution."""
    for other in {"by_elimination", "by_iteration", "by_aggregation"} - {request.param}:
        monkeypatch.setattr(chain, other, lambda *_: None)
    monkeypatch.setattr(chain, "_LONGEST_ITERATION", 3e7)
    return request.param


def table_cost(city, table):
    return cost_by_squaring(city, lambda state: {tuple(table[state]): 1})


@pytest.mark.parametrize("seed", range(12))
def test_any_table_against_brute_force(seed):
    city, rng = odd_city(seed), np.random.default_rng(seed)
    table = rng.integers(city.action_count, size=joint_ages(city).shape)
    score = hg.evaluate(city, CityPolicy.from_table(city, table))
    assert score.exact
    assert score.average_cost == pytest.approx(table_cost(city, table), rel=1e-9, abs=1e-13)


@pytest.mark.parametrize("cap", [1, 2])
def test_random_policies_against_brute_force(method, cap):
    city = load("trio").problem.model_copy(update={"max_age": 3, "cap": cap})
    rng, flat = np.random.default_rng(cap), flat_actions(city)
    by_site, joint = rng.dirichlet([0.5] * 4, (27, 3)), rng.dirichlet([0.5] * len(flat), 27)
    every = list(itertools.product(range(4), repeat=3))
    for policy, asks in [
        ("random", lambda _: dict.fromkeys(every, 1 / 64)),
        (
            CityPolicy.from_site_chances(city, by_site),
            lambda state: {asked: by_site[state, range(3), asked].prod() for asked in every},
        ),
        (
            CityPolicy.from_flat_chances(city, joint),
            lambda state: dict(zip(map(tuple, flat), joint[state], strict=True)),
        ),
    ]:
        score = hg.evaluate(city, policy)
        assert score.exact
        assert score.average_cost == pytest.approx(cost_by_squaring(city, asks), rel=1e-8)


def test_a_site_is_given_up_however_rarely_it_gets_that_old():
    city = City(sites=[site(0.5, (1, 0.999, 1))], cap=1, max_age=200)
    score = hg.evaluate(city, CityPolicy.from_indices(city, [[1] * 199 + [0]], [[1] * 200]))
    assert (score.average_cost, score.mean_age, score.mean_payment) == (0.5 * 200**2, 200, 0)
    assert "site 0" in score.explanation


def test_a_chain_that_nearly_falls_apart_is_right_or_not_called_exact(method):
    # Either site reaches max_age once in some 1e18 slots, and is then served only if both have.
    city = City(sites=[site(0.5, (1, 0.995, 1)), site(0.2, (1, 0.99, 2))], cap=2, max_age=10)
    oldest = joint_ages(city) == 10
    table = (~oldest | oldest.all(axis=1, keepdims=True)).astype(int)
    score = hg.evaluate(city, CityPolicy.from_table(city, table), slots=400)
    assert score.exact == (method != "by_iteration")
    if score.exact:
        assert score.average_cost == pytest.approx(table_cost(city, table), rel=1e-8)
        assert score.average_cost > 10
    else:
        assert "mixes too slowly" in score.explanation


def test_several_recurrent_classes_are_weighed_from_the_start():
    # The first slot's luck decides for good which site is kept, by the sure type.
    city = City(sites=[site(b, (1, 1, 1), (0.3, 1, 1)) for b in (0.5, 0.1)], cap=1, max_age=4)
    first, second = joint_ages(city).T
    keep_first = (first == 1) & (second > 1)
    table = np.stack([keep_first, ~keep_first], axis=1).astype(int)
    table[0] = 2, 0
    score = hg.evaluate(city, CityPolicy.from_table(city, table))
    assert score.average_cost == pytest.approx(0.3 * (0.5 + 0.1 * 16) + 0.7 * (0.9 + 0.5 * 16))


@pytest.mark.parametrize("against", ["optimum", "bound"])
@pytest.mark.parametrize("seed", range(6))
def test_the_mean_advantage_is_the_excess_cost(seed, against):
    city, rng = odd_city(seed, sites=3), np.random.default_rng(seed)
    reference = reference_of(city)
    reference = reference if against == "optimum" else CityReference(reference.relaxed, None)
    arrays, flat = joint_arrays(city), flat_actions(city)
    chances = rng.dirichlet([1] * len(flat), city.joint_states)
    costs, moves = (np.array(part) for part in zip(*arrays.values(), strict=True))
    chain = np.einsum("sa,ast->st", chances, moves)
    masses = np.linalg.matrix_power(chain, 4096)[0]
    advantages = reference.advantage(*np.broadcast_arrays(joint_ages(city)[:, None], flat))
    assert advantages.min() >= -1e-12
    excess = masses @ (chances * costs.T).sum(axis=1) - reference.cost
    assert masses @ (chances * advantages).sum(axis=1) == pytest.approx(excess, rel=1e-7)


def test_the_estimate_s_interval_covers_the_exact_gap():
    city = load("pair").problem
    policy = hg.baseline("myopic", city)
    exact = hg.evaluate(city, policy)
    scores = [estimated_score(city, policy, 4_000, seed) for seed in range(60)]
    misses = np.array([(score.gap - exact.gap) / score.std_error for score in scores])
    assert (abs(misses) < 1.96).mean() >= 0.88
    assert 0.75 < misses.std() < 1.3
    for name in ("mean_age", "mean_payment", "gap_by_site"):
        mean = np.mean([getattr(score, name) for score in scores], axis=0)
        assert mean == pytest.approx(getattr(exact, name), abs=0.01)


def test_a_large_city_is_estimated_against_the_bound():
    town = load("town").problem
    scores = {name: hg.evaluate(town, name, slots=8_000) for name in CITY_BASELINES}
    score = scores["gain-index"]
    assert score.gap == pytest.approx(0.0535, abs=4 * score.std_error)
    assert (score.exact, score.against) == (False, "bound")
    assert (score.optimal_cost, score.agreement, score.thresholds_found) == (None, None, None)
    assert score.average_cost == pytest.approx(score.lower_bound * (1 + score.gap))
    assert scores["whittle"].gap < scores["myopic"].gap < scores["oldest-first"].gap
    assert score == hg.evaluate(town, "gain-index", slots=8_000)


def test_the_warm_up_waits_for_a_neglected_site():
    town = load("town").problem
    idle = CityPolicy.from_function(town, lambda ages, _: 0 * ages)
    score = hg.evaluate(town, idle, slots=40)
    assert score.average_cost == pytest.approx(town.arrays.betas.sum() * 1000**2)
    assert rough_score(town, idle, 0).average_cost == pytest.approx(score.average_cost)


def test_the_warm_up_waits_however_old_a_site_can_get():
    city = City(sites=["default"] * 2, cap=1, max_age=22_000)
    idle = CityPolicy.from_indices(city, [[0], [0]], [[0], [0]])
    assert hg.evaluate(city, idle, slots=40).average_cost == pytest.approx(0.2 * 22_000**2)


def test_policies_that_do_not_fit_are_refused():
    for policy, message in [
        (Policy.from_table([0, 3]), "not for a city"),
        (hg.baseline("myopic", load("pair").problem), "2 sites"),
        ("optimal", "not known"),
        ("gain", "gain-index"),
    ]:
        with pytest.raises(InputError, match=message):
            hg.evaluate(load("town").problem, policy)
