import gymnasium as gym
import pytest
from gymnasium.envs.registration import EnvSpec

import hdmap_gym as hg
from hdmap_gym.kinds.city.scenarios import random_city

PROBLEM = hg.scenario("rush-hour").model_copy(update={"loss": (0, 1, 5)})


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize(
    ("env_id", "name", "given"),
    [
        ("HDMapRecruitTraffic-v0", "problem", PROBLEM),
        ("HDMapRecruitCity-v0", "city", random_city(0)),
    ],
)
def test_a_spec_goes_through_json(tmp_path, make, as_file, env_id, name, given):
    given.save(tmp_path / "saved.toml")
    argument = tmp_path / "saved.toml" if as_file else given
    spec = make(env_id, **{name: argument}).spec
    again = EnvSpec.from_json(spec.to_json())
    assert spec.kwargs[name] == argument and again == spec
    assert getattr(make(again).unwrapped, name) == given


def picture_with(name):
    vehicle = hg.VehicleType(name=name, arrival=0.5, quality=0.5, cost=1)
    problem = hg.Problem(beta=0.1, vehicles=[vehicle])
    return gym.make("HDMapRecruit-v0", problem=problem, render_mode="rgb_array").unwrapped.render()


@pytest.mark.filterwarnings("error")
def test_cyrillic_names_are_written():
    assert (picture_with("такси") != picture_with("фуры")).any()
    assert (picture_with("ж") != picture_with("ш")).any()


def test_a_name_that_no_font_has_is_replaced_with_a_warning():
    with pytest.warns(UserWarning, match="'出租车'.*'type 1'"):
        picture_with("出租车")
