"""When a network is scored during its training."""

import pytest

import hdmap_gym as hg


@pytest.mark.train
def test_in_a_city_a_network_is_scored_once_for_each_update(cli):
    hg.City(sites=[hg.scenario("lh")] * 2, cap=1, max_age=3).save("city.json")
    flags = "--preset=stock", "--set=n_steps=16", "--set=batch_size=16", "--set=n_epochs=1"
    result = cli.json("train", "--algo=ppo", "--problem=city.json", "--steps=40", *flags)
    assert [point["steps"] for point in result["curve"]] == [2, 18, 34, 40]
