import itertools
import math
import pickle

import numpy as np
import pytest
from networks import linear_program, long_run, table
from oracle import loss_value
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.base.errors import InputError
from hdmap_gym.kinds.site.steady_sites import SteadySites
from hdmap_gym.planner.network.network_file import load_network
from hdmap_gym.planner.network.outlook import outlook
from hdmap_gym.planner.network.terms import Extra

BUSY = [(0.5, 0.3), (0.5, 0.3), (0.5, 0.3), (0.3, 0.2), (0.9, 0.1)]
ROADS = [(0.2, 0.1), (0.02, 0.01), (0.01, 0.002), (0.001, 0.0002)]


@pytest.mark.parametrize("promise", [None, (14, 0.05)])
@pytest.mark.parametrize(
    "loss", ["square", "linear", "deadline:6", "change:0.1", "exponential:0.1", (0, 1, 1, 5)]
)
def test_the_bound_is_the_linear_programs_optimum(loss, promise):
    network = load_network(table(BUSY, weight=[1, 1, 1, 4, 0.3]))
    plan = hg.plan(network, 1.2, promise, loss)
    losses = np.array([loss_value(plan.terms.loss, age) for age in range(1, 81)])
    best = linear_program(network, losses, 1.2, promise)
    assert plan.lower_bound <= best * (1 + 1e-4) and best * (1 - 1e-4) <= plan.loss
    assert plan.lower_bound == approx(best, 2e-2 if promise else 1e-4)
    assert plan.loss < best * (1.08 if promise else 1.02)
    assert sum(plan.spending_by_type.values()) == approx(plan.spending) and plan.spending <= 1.2
    for site, row in plan.sites.iterrows():
        if row.mean_payment == 0:
            continue
        payment, mass = long_run(network, site, plan.policy(site), 400)
        assert row.mean_payment == approx(payment, abs=1e-9)
        if promise:
            assert row.overdue == approx(mass[14:].sum()) and row.overdue <= 0.05


@pytest.mark.parametrize("budget", np.linspace(0.3, 0.9, 5))
def test_against_every_combination_of_thresholds(budget):
    network, ages = load_network(table([(0.6,), (0.6,), (0.4,)])), np.arange(1, 301)
    options = []
    for arrival in (0.6, 0.6, 0.4):
        mass = (1 - arrival / 2) ** np.maximum(ages - ages[:25, None], 0)
        mass /= mass.sum(axis=1, keepdims=True)
        options.append(list(zip(2 * mass[:, 0], mass @ (ages - 1) ** 2, strict=True)))
    totals = np.array(list(itertools.product(*options))).sum(axis=1)
    best, plan = totals[totals[:, 0] <= budget, 1].min(), hg.plan(network, budget)
    assert plan.lower_bound <= best <= plan.loss * (1 + 1e-9) <= best * 1.03


def test_identical_sites_that_tie_are_stepped_one_by_one():
    plan = hg.plan(table([(1,)] * 10, (1,), (1,)), 3 / 4 + 7 / 5 + 1e-12)
    assert sorted(plan.sites.mean_age) == approx([2.5] * 3 + [3] * 7)
    assert plan.loss == approx(plan.lower_bound)


def test_under_a_bounded_loss_some_sites_get_nothing():
    plan = hg.plan(table([(0.3,)] * 10), 0.007, loss="deadline:1000")
    assert (plan.sites.mean_payment == 0).sum() == 6 and plan.mean_age == math.inf
    assert plan.policy(9).switches == [(1, 0)]
    assert plan.loss == approx(plan.lower_bound, 1e-4)


def test_a_promise_alone():
    plan = hg.plan(
        table([(0.2,), (0.0198013267,), (0.0099501663,), (0.0009995002,)]), None, (1440, 0.02)
    )
    assert [plan.policy(site).switches[-1][0] for site in range(4)] == [1460, 1312, 1017, 1]
    assert list(plan.sites.mean_payment[:3] * 43_200) == approx([58.82, 61.19, 70.99], abs=0.005)
    assert (plan.impossible, plan.impossible_spending) == (["road 3"], approx(0.0009995002))
    assert plan.price is None and 0.999 * plan.spending < plan.lower_bound <= plan.spending
    quiet = plan.sites.iloc[3]
    assert quiet.overdue == approx(quiet.best_overdue) == approx(0.48684, abs=1e-5)
    arrival = 1 - (1 - 0.0009995002) ** quiet.participation_factor
    assert (1 - arrival / 2) ** 1440 == approx(0.02)


def test_poor_data_cannot_be_made_up_for_by_numbers():
    plan = hg.plan(table([(0.1,)], (0.01,)), promise=(10, 0.02))
    assert plan.sites.participation_factor[0] == math.inf


@pytest.mark.parametrize("promise", [None, "1d:2%"])
def test_a_budget_that_is_too_small_is_told_what_it_would_take(promise):
    with pytest.raises(InputError, match=r"0/month is too little; it takes") as refusal:
        hg.plan(table(ROADS), "0/month", promise, slot="60s")
    needed = float(str(refusal.value).split("takes ")[1].split("/")[0])
    plan = hg.plan(table(ROADS), f"{needed:.7f}/month", promise, slot=60)
    assert plan.spending * 43_200 == approx(needed, 1e-4) and plan.lower_bound <= plan.loss
    with pytest.raises(InputError, match="too little"):
        hg.plan(table(ROADS), needed / 43_200 * 0.999, promise, slot=60)


def test_budgets_at_the_edges():
    rich = hg.plan(table(ROADS, weight=[1, 1, 1, 0]), 100)
    assert [rich.policy(site).switches for site in (0, 3)] == [[(1, 3)], [(1, 0)]]
    assert (rich.price, rich.lower_bound) == (0, approx(rich.loss))
    nothing = hg.plan(table(ROADS), 0, loss="change:0.01")
    assert (nothing.spending, nothing.loss, nothing.lower_bound) == (0, 4, approx(4))
    free = hg.plan(table(ROADS, costs=(0, 3)), 0)
    assert free.spending == 0 and free.policy(0).switches == [(1, 1)]


def test_a_wait_is_held_at_the_limit_on_ages():
    plan = hg.plan(table(ROADS[:2], weight=[1, 1e-15]), 0.01)
    assert plan.policy(1).switches[1] == (approx(1_000_000, abs=50), 1)
    assert plan.lower_bound <= plan.loss < plan.lower_bound * 1.01


def test_a_sample_leads_to_the_same_plan(monkeypatch):
    rng = np.random.default_rng(0)
    sites = table(rng.uniform(0.001, 0.2, (1500, 2)), weight=rng.lognormal(0, 1, 1500))
    whole = hg.plan(sites, 5)
    exact = outlook(whole, in_full=False)
    monkeypatch.setattr(SteadySites, "sample_size", 300)
    plan = hg.plan(sites, 5)
    assert plan.spending <= 5 and whole.lower_bound <= plan.loss <= plan.lower_bound * (1 + 1e-6)
    estimate = outlook(plan, in_full=False)
    assert (exact.sample_size, estimate.sample_size) == (None, 300)
    assert estimate.more.loss == approx(exact.more.loss, 0.1)


def test_the_other_plans_are_what_planning_for_them_gives():
    sites, promise = table(ROADS), (1440, 0.02)
    plan = hg.plan(sites, 0.01, promise)
    seen = outlook(plan, Extra(0, 0.003))
    assert seen.more.loss == approx(hg.plan(sites, 0.013, promise).loss, 1e-4)
    assert seen.cheapest.spending == approx(hg.plan(sites, promise=promise).spending)
    alone = sum(hg.plan(sites[row : row + 1], 0.0025).loss for row in range(4))
    assert seen.equal_shares.loss == approx(alone, 1e-4)
    losses = [one.loss for one in seen.curve]
    assert len(losses) > 4 and losses == sorted(losses, reverse=True)


def test_weights_by_class_are_weights_by_number():
    sites = table(ROADS, kind=["Major", "minor ", "A, B", "x"], size=[10, 1, 3, 0.5])
    by_class = hg.plan(sites, 0.01, weight="kind:Major=10,Minor=1,A, B=3,*=0.5")
    assert by_class.loss == hg.plan(sites, 0.01, weight="size").loss
    assert list(by_class.sites.weight) == [10, 1, 3, 0.5]
    assert pickle.loads(pickle.dumps(by_class)).loss == by_class.loss
