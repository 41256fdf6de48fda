import itertools
import json
import pickle

import numpy as np
import pytest
from city_oracle import site

import hdmap_gym as hg
from hdmap_gym.base.errors import InputError, explain
from hdmap_gym.kinds import load
from hdmap_gym.kinds.api import load_city
from hdmap_gym.kinds.city.policy import CityPolicy
from hdmap_gym.kinds.city.problem import City, flat_actions, highest, joint_ages, serve, state_of
from hdmap_gym.kinds.city.scenarios import cities, random_city
from hdmap_gym.kinds.site.model import effects
from hdmap_gym.kinds.site.scenarios import scenario, scenarios

MIXED = City(
    sites=[site(0.5, (1, 1, 2), (0.3, 0.5, 1), loss=(0, 1, 4)), scenario("lh"), "default"],
    cap=2,
    max_age=4,
)


@pytest.mark.parametrize("ending", ["toml", "yaml", "json"])
def test_a_city_comes_back_from_its_file(tmp_path, ending):
    path = tmp_path / f"city.{ending}"
    MIXED.save(path)
    assert load_city(path) == load(path, hg.City).problem == load(str(path)).problem == MIXED


def test_arrays_are_no_part_of_a_city_s_value():
    assert MIXED.arrays.losses[MIXED.arrays.loss_rows, [3, 2, 1]].tolist() == [4, 9, 4]
    for index, one in enumerate(MIXED.sites):
        assert np.allclose(np.array(MIXED.arrays.effects)[:, index], np.array(effects(one))[:, 0])
    copy = pickle.loads(pickle.dumps(MIXED))
    assert copy == MIXED == City(**MIXED.to_dict())
    assert hash(copy) == hash(MIXED)
    assert MIXED.model_copy(update={"max_age": 7}).arrays.losses.shape == (2, 7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sites": []}, "sites"),
        ({"sites": ["default"] * 10_001}, "at most 10,000 sites"),
        ({"sites": ["default", "rush-hour"]}, r"sites\[1\].traffic"),
        ({"sites": ["default", "four-types"]}, r"sites\[1\].vehicles: has 4 types"),
        ({"sites": [site(1, (1, 1, 1), loss="exponential:100")]}, "lower max_age"),
        ({"cap": 0}, "cap"),
        ({"cap": 1.5}, "cap"),
        ({"max_age": 1}, "max_age"),
    ],
)
def test_a_bad_city_is_refused(change, message):
    with pytest.raises(InputError) as caught:
        MIXED.model_copy(update=change)
    assert caught.match(message)
    assert "\n" not in explain(caught.value)


def test_one_kind_of_problem_is_not_taken_for_the_other(tmp_path):
    MIXED.save(tmp_path / "city.toml")
    scenario("lh").save(tmp_path / "site.toml")
    for single in ("lh", scenario("lh"), tmp_path / "site.toml"):
        assert load(single).problem == scenario("lh")
        with pytest.raises(InputError, match="single site"):
            load(single, hg.City)
    for city in ("trio", MIXED, tmp_path / "city.toml"):
        with pytest.raises(InputError, match="city"):
            load(city, hg.Problem)
    with pytest.raises(InputError, match="did you mean 'quartet'"):
        load("quartett")
    assert not set(cities()) & set(scenarios())


def test_random_cities_repeat_and_small_ones_can_be_solved():
    assert random_city(3, 4, 2) == random_city(3, 4, 2) != random_city(4, 4, 2)
    assert [random_city(0, sites, 1).is_small for sites in range(1, 6)] == [True] * 4 + [False]


def test_flat_actions_and_states_are_in_lexicographic_order():
    every = itertools.product(range(4), repeat=3)
    assert flat_actions(MIXED).tolist() == [list(row) for row in every if 0 in row]
    ages = joint_ages(MIXED)
    assert ages.tolist() == [list(row) for row in itertools.product(range(1, 5), repeat=3)]
    assert state_of(ages, 4).tolist() == list(range(64))
    with pytest.raises(InputError, match="4,096"):
        flat_actions(load("town").problem)


def test_who_is_served():
    priorities = np.array([[2, 5, 2, 2], [0, -1, 3, 0], [1, 1, 1, 1]])
    assert highest(priorities, 2).tolist() == [[1, 1, 0, 0], [0, 0, 1, 0], [1, 1, 0, 0]]
    draws = np.random.default_rng(0).random((6000, 4))
    served = serve(np.tile([3, 0, 1, 2], (6000, 1)), 2, draws)
    assert (np.count_nonzero(served, axis=1) == 2).all()
    assert served.mean(axis=0) == pytest.approx(np.array([3, 0, 1, 2]) * 2 / 3, rel=0.03)


def policies():
    rng = np.random.default_rng(0)
    return [
        CityPolicy.from_table(MIXED, rng.integers(4, size=(4, 4, 4, 3))),
        CityPolicy.from_site_chances(MIXED, rng.dirichlet([1] * 4, (64, 3)).astype("f4")),
        CityPolicy.from_flat_chances(MIXED, rng.dirichlet([1] * 37, 64)),
        CityPolicy.from_indices(MIXED, rng.normal(size=(3, 2)), [[1, 3]] * 3),
        CityPolicy.uniform(MIXED),
    ]


@pytest.mark.parametrize("policy", policies(), ids=lambda policy: policy.form)
def test_a_policy_comes_back_from_its_file(tmp_path, policy):
    policy.save(tmp_path / "policy.json")
    loaded = CityPolicy.load(tmp_path / "policy.json")
    assert loaded == policy == pickle.loads(pickle.dumps(policy))
    assert sum(loaded == other for other in policies()) == 1
    ages = np.array([[[3, 1, 12], [1, 2, 2]]], np.float32)
    actions = loaded(ages, rng=np.random.default_rng(1))
    assert actions.shape == ages.shape
    assert (actions == policy(np.minimum(ages, 4), rng=np.random.default_rng(1))).all()


def test_random_policies_draw_by_their_chances():
    _, by_site, flat, *_ = policies()
    ages, rng = np.full((20_000, 3), 4), np.random.default_rng(0)
    expected = by_site.tables["chances"][-1] @ np.arange(4)
    assert by_site(ages, rng=rng).mean(axis=0) == pytest.approx(expected, abs=0.03)
    expected = flat.tables["chances"][-1] @ flat_actions(MIXED)
    assert flat(ages, rng=rng).mean(axis=0) == pytest.approx(expected, abs=0.03)
    likeliest = flat_actions(MIXED)[flat.tables["chances"][-1].argmax()]
    assert (flat.most_likely()([4, 4, 4]) == likeliest).all()


def test_bad_ages_tables_and_files_are_refused(tmp_path):
    table = policies()[0]
    for ages in ([1, 2], [0, 1, 1], [1.5, 1, 1], [np.nan, 1, 1], "old", 3):
        with pytest.raises(InputError, match="ages"):
            table(ages)
    for actions in (np.full((64, 3), 4), np.zeros((63, 3)), np.full((64, 3), 0.5)):
        with pytest.raises(InputError, match="actions"):
            CityPolicy.from_table(MIXED, actions)
    with pytest.raises(InputError, match="sum to 1"):
        CityPolicy.from_flat_chances(MIXED, np.ones((64, 37)))
    with pytest.raises(InputError, match="max_age 4, but the city has 3 sites"):
        table.checked_for(load("trio").problem)
    fields = table.to_dict()
    fields["tables"]["actions"]["data"] = fields["tables"]["actions"]["data"][:-8]
    (tmp_path / "cut.json").write_text(json.dumps(fields))
    with pytest.raises(InputError, match="damaged"):
        CityPolicy.load(tmp_path / "cut.json")
