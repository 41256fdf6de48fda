import pickle

import pytest

import hdmap_gym as hg

CAR = {"name": "car", "arrival": 0.5, "quality": 0.5, "cost": 1}
BAD_FIELDS = {"beta": 0.1, "vehicles": [CAR, CAR | {"name": "van", "cost": -1}]}


@pytest.mark.parametrize(
    "build",
    [
        lambda: hg.Problem(**BAD_FIELDS),
        lambda: hg.Problem.model_validate(BAD_FIELDS),
        lambda: hg.scenario("default").model_copy(update=BAD_FIELDS),
    ],
)
def test_a_bad_field_is_named_in_one_line(build):
    with pytest.raises(hg.InputError) as caught:
        build()
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
        assert str(error) == "vehicles[1].cost: must be greater than or equal to 0, not -1"


def test_a_copy_is_checked():
    problem = hg.scenario("default")
    assert problem.model_copy(update={"beta": 0.01}) == hg.scenario("table1-1e-2")
    with pytest.raises(hg.InputError, match="beta"):
        problem.model_copy(update={"beta": 2.0})


def test_a_bug_of_ours_keeps_its_traceback(cli, monkeypatch):
    monkeypatch.setattr("hdmap_gym.cli.scenarios.print_table", lambda *_: int("a bug"))
    with pytest.raises(ValueError, match="a bug"):
        cli("scenarios")


def test_ctrl_c_is_seen_through_numbas_wrapping_of_it(cli, monkeypatch):
    def interrupted(*_):
        raise SystemError from KeyboardInterrupt()

    monkeypatch.setattr("hdmap_gym.cli.scenarios.print_table", interrupted)
    cli("scenarios", code=130)
