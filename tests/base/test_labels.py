import pytest

import hdmap_gym as hg
from hdmap_gym.base.labels import action_label, policy_lines
from hdmap_gym.base.units import age_text, money_text


@pytest.mark.parametrize(
    "names",
    [
        ("nobody", "both"),
        ("everybody", "a", "b"),
        ("a", "b", "a + b"),
        ("a +", "b", "a", "+ b"),
        ('"nobody"', "nobody", "x"),
    ],
)
def test_no_two_actions_have_one_label(names):
    labels = {action_label(action, names) for action in range(2 ** len(names))}
    assert len(labels) == 2 ** len(names)


def test_a_name_cannot_pass_for_a_step():
    lines = policy_lines({"08:00": [(1, 0), (3, 1)], "a: b": [(1, 2)]}, ["van; 9: bus", "4+4"])
    assert lines == ['08:00: age 1-2: nobody; 3 and up: "van; 9: bus"', '"a: b": age 1 and up: 4+4']


def test_times_and_months_stand_beside_slots():
    (line,) = policy_lines([(1, 0), (45, 1), (600, 3)], "LH", slot_seconds=60)
    assert line == "age 1-44: nobody; 45-599 (from 45 min): L; 600 and up (from 10 h): both"
    assert (age_text(343.6, 60), age_text(2.5)) == ("343.6 slots (5.73 h)", "2.5 slots")
    assert money_text(1.15, 60) == "1.15 a slot (49,680 a month)"


def test_names_count_in_equality_where_both_policies_have_them():
    def policy(**names):
        return hg.Policy.from_table([[0, 1], [1, 2]], **names)

    assert policy(states=["night", "day"]) != policy(states=["day", "night"])
    assert policy(types=["L", "H"]) != policy(types=["H", "L"])
    assert policy(types=["L", "H"], states=["night", "day"]) == policy()
