"""Small networks, and ways to check a plan that share no code with it."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog

from hdmap_gym.planner.network.network import Network

HOURS = tuple(f"{hour:02}:00" for hour in range(24))
DAY_SHAPE = 1 - 0.9 * np.cos((np.arange(24) - 3) * np.pi / 12)


def table(arrivals, qualities=(0.5, 0.9), costs=(1, 3), **columns):
    fields = {"site": [f"road {row}" for row in range(len(arrivals))]}
    for name, *parts in zip(("car", "van"), np.transpose(arrivals), qualities, costs, strict=False):
        keys = (f"{name}_{part}" for part in ("arrival", "quality", "cost"))
        fields |= dict(zip(keys, parts, strict=True))
    return pd.DataFrame(fields | columns)


def hourly(arrivals, slot, shape=DAY_SHAPE, qualities=(0.5, 0.9), costs=(1.0, 3.0)):
    count, types = np.shape(arrivals)
    return Network(
        names=pd.Index([f"road {row}" for row in range(count)]),
        columns=pd.DataFrame(index=range(count)),
        types=("car", "van")[:types],
        arrivals=np.minimum(np.array(arrivals)[:, None, :] * np.array(shape)[:, None], 1.0),
        qualities=np.tile(np.array(qualities[:types], float), (count, 1)),
        costs=np.tile(np.array(costs[:types], float), (count, 1)),
        weights=np.ones(count),
        slot_seconds=slot,
        states=HOURS,
    )


def clock(network):
    """The traffic state of each slot, until a slot starts at midnight again."""
    if not network.states:
        return np.zeros(1, int)
    slot = int(network.slot_seconds)
    return np.arange(0, np.lcm(slot, 86_400), slot) % 86_400 // 3600


def money_and_fail(network, site):
    """By action and slot."""
    arrivals = network.arrivals[site, clock(network)]
    bits = np.arange(2 ** len(network.types))[:, None] >> np.arange(len(network.types)) & 1
    paid = bits[:, None, :] * arrivals
    return paid @ network.costs[site], (1 - paid * network.qualities[site]).prod(axis=2)


def moves(fail):
    """From (age, slot) to (age, slot), where ages stop at the last. `fail` is by age and slot."""
    age, slot = np.indices(fail.shape).reshape(2, -1)
    ages, slots = fail.shape
    fresh, cells = (slot + 1) % slots, np.arange(fail.size)
    older = np.minimum(age + 1, ages - 1) * slots + fresh
    entries = np.r_[fail.ravel(), 1 - fail.ravel()], (np.r_[cells, cells], np.r_[older, fresh])
    return sparse.csr_array(entries, (fail.size, fail.size))


def long_run(network, site, policy, ages):
    """The mean payment, and the share of time at each age, from the chain over age and slot."""
    hours = clock(network)
    actions = policy.table(ages).reshape(ages, -1)[:, hours]
    money, fail = (part[actions, np.arange(len(hours))] for part in money_and_fail(network, site))
    system = (moves(fail).T - sparse.eye_array(fail.size)).tolil()
    system[0] = np.arange(fail.size) < len(hours)
    mass = sparse.linalg.spsolve(system.tocsc(), np.eye(1, fail.size)[0]).reshape(fail.shape)
    mass /= mass.sum()
    return (mass * money).sum(), mass.sum(axis=1)


def linear_program(network, losses, budget=None, promise=None):
    """The least loss, or without a budget the least spending, of any policies, even random ones."""
    balances, spending, lost, late = [], [], [], []
    for site, weight in enumerate(network.weights):
        money, fail = (
            np.repeat(part[:, None], len(losses), 1) for part in money_and_fail(network, site)
        )
        flows = sparse.hstack([moves(one).T - sparse.eye_array(one.size) for one in fail])
        balances.append(sparse.vstack([np.ones((1, fail.size)), flows]))
        spending.append(money.ravel())
        lost.append(weight * (fail * losses[:, None]).ravel())
        if promise:
            late.append(
                (fail * (np.arange(1, len(losses) + 1) >= promise[0])[:, None]).reshape(1, -1)
            )
    limits, most = [], []
    if promise:
        limits, most = [sparse.block_diag(late)], [promise[1]] * len(late)
    if budget is not None:
        limits, most = [*limits, sparse.csr_array(np.hstack(spending)[None])], [*most, budget]
    totals = np.hstack([np.eye(1, one.shape[0])[0] for one in balances])
    goal = np.hstack(spending if budget is None else lost)
    return linprog(goal, sparse.vstack(limits), most, sparse.block_diag(balances), totals).fun


def simulate(dispatch, network, overdue_after, slots, copies, seed=0):
    """Each copy of each site's mean payment and overdue share, from dispatch.csv's rows alone."""
    rng, hours, minutes = np.random.default_rng(seed), clock(network), network.slot_seconds / 60
    site = network.names.get_indexer(dispatch["site"])
    vehicle = pd.Index(network.types).get_indexer(dispatch["vehicle"])
    oldest = int(dispatch[["from_age_minutes", "until_age_minutes"]].max().max() / minutes) + 2
    prices = np.full((len(network), hours.max() + 1, oldest + 1, len(network.types)), np.nan)
    for at, kind, row in zip(site, vehicle, dispatch.itertuples(), strict=True):
        ages = np.arange(oldest + 1) * network.slot_seconds / 60
        paid = (ages >= row.from_age_minutes) & ~(ages >= row.until_age_minutes)
        prices[at, slice(None) if np.isnan(row.hour) else int(row.hour), paid, kind] = row.price
    sites = np.arange(len(network))
    age, totals = np.ones((copies, len(network)), int), np.zeros((2, copies, len(network)))
    for slot in range(-slots // 2, slots):
        hour = hours[slot % len(hours)]
        offered, draws = (
            prices[sites, hour, np.minimum(age, oldest)],
            rng.random((*age.shape, len(network.types))),
        )
        paid = ~np.isnan(offered) & (draws < network.arrivals[:, hour])
        if slot >= 0:
            totals += np.where(paid, offered, 0).sum(axis=2), age > overdue_after
        updated = paid & (draws < network.arrivals[:, hour] * network.qualities)
        age = np.where(updated.any(axis=2), 1, age + 1)
    return totals / slots
