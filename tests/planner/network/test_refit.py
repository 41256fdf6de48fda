import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from networks import hourly, table
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.planner.network.network_file import load_network

START = pd.Timestamp("2025-03-03")


def ledger_of(*payments):
    """From (site, hour, vehicle, good), at the prices of `table`."""
    rows = [
        (
            f"road {site}",
            START + pd.Timedelta(hours=hour),
            vehicle,
            1 + 2 * (vehicle == "van"),
            good,
        )
        for site, hour, vehicle, good in payments
    ]
    return pd.DataFrame(rows, columns=["site", "time", "vehicle", "price", "good"])


@pytest.fixture(scope="module")
def city():
    arrivals = np.random.default_rng(0).uniform(0.02, 0.3, (40, 2))
    sites = table(arrivals, costs=(1, 1.9))
    return hg.plan(sites, "20000/month", "1d:2%", slot="5min")


@pytest.fixture(scope="module")
def ledger(city):
    return city.check(months=1).ledger()


def test_a_ledger_by_hand():
    plan = hg.plan(table([(0.3, 0.1), (0.3, 0.1)]), 0.3, slot="1h")
    plan = replace(
        plan,
        from_ages=np.tile([1, 4, 10], (2, 1, 1)),
        actions=np.tile(np.int16([0, 1, 3]), (2, 1, 1)),
    )
    found = plan.refit(
        ledger_of(
            (0, 0, "car", 1),  # at an age that is not known
            (0, 5, "car", 0),
            (0, 6, "van", 0),  # too early
            (0, 7, "car", 1),  # after cars were offered from hour 4
            (0, 7.5, "car", 0),
            (1, 20, "van", 1),  # the map was at least 10 old from hour 9
        )
    )
    # At the first road, the unfinished wait offers cars from hour 11 and vans from hour 17.
    assert list(found.types.slots_offered) == [4 + 10 + 12, 4 + 12]
    assert found.off_rule[["row", "why"]].to_numpy().tolist() == [
        [3, "not offered at that age"],
        [5, "a second one in the slot"],
    ]
    assert found.types.quality.tolist() == approx([(2 + 2 * 0.5) / 6, (1 + 2 * 0.9) / 4])
    assert found.happened["spending"] == approx(10 / 21) and found.days == approx(21 / 24)
    assert found.sites.mean_age[0] == approx((sum(range(8)) + sum(range(14))) / 20)


def test_wrong_guesses_are_mended(city):
    wrong = {"quality": 0.5, "car.share": 0.5, "van.share": 2}
    ledger = city.check(wrong, months=2).ledger()
    found = city.refit(pd.concat([ledger[1::2], ledger[::2]]))
    for (_, row), quality, factor in zip(
        found.types.iterrows(), (0.25, 0.45), (0.5, 2), strict=True
    ):
        assert row.quality == approx(quality, abs=row.quality_high - row.quality_low)
        assert row.share_factor == approx(factor, abs=row.share_factor_high - row.share_factor_low)
        assert row.share_factor_high < 1.1 * row.share_factor_low
    assert found.off_rule.empty and not found.notes
    truth = city.network.scaled([0.5, 2], 0.5)
    second, knowing = (hg.plan(sites, city.budget, "1d:2%") for sites in (found, truth))
    true = second.check(sites=truth, months=1)
    assert true.spending == approx(city.budget, 0.02) and true.loss == approx(knowing.loss, 0.03)


def test_each_sites_rate_is_learned_within_its_interval():
    rng = np.random.default_rng(1)
    plan = hg.plan(table(rng.uniform(0.02, 0.2, (300, 1))), 12, slot="1h")
    factors = rng.lognormal(-0.5, 0.4, 300)
    found = plan.refit(plan.check(sites=plan.network.scaled(factors[:, None]), months=1).ledger())
    sites = found.sites
    assert (
        0.91 < ((sites.car_factor_low < factors) & (factors < sites.car_factor_high)).mean() < 0.99
    )
    assert np.log(sites.car_factor / factors).std() < 0.25
    assert found.types.share_factor["car"] == approx(np.exp(-0.5), 0.1)


@pytest.mark.parametrize("zone", [None, "Europe/London"])
def test_on_the_clock_and_over_a_change_of_it(zone):
    plan = hg.plan(replace(hourly([(0.4, 0.1), (0.2, 0.1)], 1800), timezone=zone), 0.25)
    ledger = plan.check({"share": 0.6}, months=8).ledger()
    spellings = [ledger.time]
    if zone:
        spellings += [ledger.time.dt.tz_convert("UTC"), ledger.time.dt.tz_localize(None)]
    for times in spellings:
        found = plan.refit(ledger.assign(time=times))
        assert found.off_rule.empty and found.types.share_factor["car"] == approx(0.6, 0.08)
    rates = [np.log1p(-one.network.hourly_arrivals[0, :, 0]) for one in (found, plan)]
    assert rates[0] / rates[1] == approx(found.sites.car_factor[0])


def test_what_was_never_offered_keeps_its_guess():
    plan = hg.plan(table([(0.9, 0.5)] * 3), 0.1, slot="1h")
    found = plan.refit(plan.check({"van.share": 0.1}, months=1).ledger())
    assert (
        found.network.arrivals[..., 1] == approx(0.5)
        and (found.network.qualities[:, 1] == 0.9).all()
    )
    assert "never offered to pay van" in " ".join(found.notes)


def test_missing_days_and_sites_are_not_taken_for_empty_roads(city, ledger):
    found = city.refit(ledger[~ledger.time.dt.day.between(10, 14) & (ledger.site != "road 3")])
    assert found.days == approx(25, abs=0.1) and found.happened["spending"] == approx(
        city.spending, 0.06
    )
    assert found.sites.car_factor.between(0.85, 1.15).all()
    assert "to 2024-01-15" in found.notes[0] and "road 3" in found.notes[1]


def test_other_prices_are_learned(city, ledger):
    found = city.refit(ledger.assign(price=ledger.price * 1.2))
    assert found.network.costs == approx(1.2 * city.network.costs)


@pytest.mark.parametrize(("part", "message"), [(2, "would not have made"), (0.8, "waited longer")])
def test_a_ledger_of_another_plan(city, part, message):
    ledger = hg.plan(city.network, city.budget * part).check(months=1).ledger()
    with pytest.raises(hg.InputError, match=message):
        city.refit(ledger)


def test_the_command_leads_to_the_next_plan(cli, city, ledger):
    city.save("plan.json")
    spelled = ledger.assign(
        time=ledger.time.dt.strftime("%d/%m/%Y %H:%M"), good=ledger.good.map({1: "Yes", 0: "no"})
    )
    spelled.rename(columns=str.title).to_csv("ledger.csv", sep=";", decimal=",", index=False)
    printed = cli.json("refit", "plan.json", "ledger.csv", "--table=each.csv")
    assert printed["happened"] == city.refit(ledger).happened
    assert len(pd.read_csv("each.csv")) == 40
    said = cli("refit", "plan.json", "ledger.csv", "--out=sites.json").out
    again = cli.json(*shlex.split(said.splitlines()[-1].partition("hdmap-gym")[2]))
    assert again["terms"] == city.summary()["terms"]
    assert load_network("sites.json").sources == ("ledger.csv", "sites.json")
    assert "--overwrite" in cli.refusal("refit", "plan.json", "ledger.csv", "--out=sites.json")
    assert "needs" in cli.refusal(
        "refit", "plan.json", "ledger.csv", "--out=plan.json", "--overwrite"
    )
    assert "a file of sites, not a plan" in cli.refusal("refit", "sites.json", "ledger.csv")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("lane,2025-03-14 09:00,car,1,1", "row 4: site: 'lane' is not in the plan"),
        ("road 1,2025-03-14 09:00,bus,1,1", "row 4: vehicle: 'bus' is none of the plan's types"),
        ("road 0,2025-03-13 08:00,car,1,1", "row 4: repeats row 2"),
        ("road 1,2025-03-14 09:00,car,1,maybe", "row 4: good: 'maybe' is neither"),
        ("road 1,2025-03-14 09:00,car,-1,1", "row 4: price: '-1' must be"),
        ("road 1,2025-03-14 09:00,car,,1", "row 4: price: is missing"),
        ("road 1,2025-03-14 29:00,car,1,1", "row 4: time: '2025-03-14 29:00' is not a date"),
        ("road 1,2025-03-14 09:00Z,car,1,1", "row 2: time: has no offset"),
    ],
)
def test_a_bad_row_is_named_and_nothing_is_written(cli, city, row, message):
    city.save("plan.json")
    rows = ["site,time,vehicle,price,good", "road 0,2025-03-13 08:00,car,1,1"]
    Path("ledger.csv").write_text("\n".join([*rows, "road 0,2025-03-13 15:00,car,1,1", row]))
    assert message in cli.refusal("refit", "plan.json", "ledger.csv", "--out=sites.json")
    assert not Path("sites.json").exists()
