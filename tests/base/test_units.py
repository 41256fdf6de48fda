import numpy as np
import pytest
from pytest import approx

from hdmap_gym import InputError
from hdmap_gym.base import units
from hdmap_gym.base.units import DAY, HOUR


@pytest.mark.parametrize(
    ("text", "seconds"),
    {
        **{"60s": 60, "90": 90, "15 Min": 900, "1,5 h": 5400, "1 day": DAY, "1 week": 7 * DAY},
        **{"1d12h": 36 * HOUR, "2 hours, 30 minutes": 9000, "1,200 s": 1200, "500ms": 0.5},
    }.items(),
)
def test_lengths_of_time(text, seconds):
    assert units.parse_duration("slot", text) == seconds


@pytest.mark.parametrize("text", ["", "0s", "-1h", "1d-2h", "soon", "1 parsec", "nan", "1e999s"])
def test_no_length_of_time(text):
    with pytest.raises(InputError, match="slot: must be a length of time"):
        units.parse_duration("slot", text)


def test_shares():
    assert {units.parse_share("share", text) for text in ("7%", "0.07", "0,07", "7 %")} == {0.07}
    with pytest.raises(InputError, match="such as 2%"):
        units.parse_share("share", "2")


@pytest.mark.parametrize(
    ("text", "a_day", "currency"),
    [
        ("73000/yr", 200, None),
        ("18250/quarter", 200, None),
        ("6000 GBP/month", 200, "GBP"),
        ("£6k a month", 200, "£"),
        ("6.000,00 € monthly", 200, "€"),
        ("6,000 per month", 200, None),
        ("2800/2 weeks", 200, None),
        ("689.561/month", 689.561 / 30, None),
        ("1.125/slot", 1620, None),
    ],
)
def test_spending(text, a_day, currency):
    assert units.parse_spending("budget", text, 60) == (approx(a_day / 1440), currency)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("1,125/slot", "write 1125, .* or 1.125"),
        ("50.000/month", "write 50000, .* or 50$"),
        ("5000/m", "a minute or a month"),
        ("5000", "needs a period"),
        ("-5/day", "0 or more"),
    ],
)
def test_spending_that_gets_a_question(text, said):
    with pytest.raises(InputError, match=said):
        units.parse_spending("budget", text, 60)


def test_what_we_print_can_be_typed_back():
    for value in [*10 ** np.random.default_rng(0).uniform(-6, 8, 200), 1.125, 1125, 50, 12.5]:
        for text in units.money_text(value, 60).removesuffix(")").split(" ("):
            assert units.parse_spending("budget", text, 60).amount == approx(value, rel=1e-3)
        for text in units.age_text(value, 60).removesuffix(")").split(" ("):
            assert units.slots_in("age", text, 60) == approx(value, rel=1e-2)
        assert units.parse_duration("slot", units.duration_text(value)) == approx(value)
