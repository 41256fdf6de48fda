"""Tiny cities by brute force: every state and action spelled out, and no code of the solvers."""

import itertools
import math
from decimal import Decimal, localcontext

import numpy as np
from scipy.optimize import linprog

from hdmap_gym.kinds.city.problem import City
from hdmap_gym.kinds.site.loss import loss_of
from hdmap_gym.kinds.site.problem import Problem

LOSSES = [
    "square",
    "linear",
    "power:3",
    "deadline:3",
    "change:0.4",
    "exponential:0.05",
    (0, 2, 2, 5),
]


def site(beta, *fleet, loss="square"):
    """Each type is (arrival, quality, cost)."""
    vehicles = [
        {"name": f"V{index}", "arrival": arrival, "quality": quality, "cost": cost}
        for index, (arrival, quality, cost) in enumerate(fleet)
    ]
    return Problem(beta=beta, vehicles=vehicles, loss=loss)


def odd_city(seed, sites=None, max_age=None):
    """With sure, free, useless and identical types, identical sites and every kind of loss."""
    rng = np.random.default_rng(seed)
    count, types = sites or int(rng.integers(1, 4)), int(rng.integers(1, 3))

    def one():
        fleet = [
            (
                rng.choice([1.0, rng.uniform(0.3, 1)]),
                rng.choice([1.0, rng.uniform(0.3, 1), rng.uniform(0.3, 1) * (index == 0)]),
                rng.choice([0.0, 1.0, rng.uniform(0, 4), rng.uniform(0, 4)]),
            )
            for index in range(types)
        ]
        fleet[-1] = fleet[0] if rng.random() < 0.15 else fleet[-1]
        return site(0.03 ** rng.random(), *fleet, loss=LOSSES[rng.integers(len(LOSSES))])

    found = [one() for _ in range(count)]
    found[-1] = found[0] if rng.random() < 0.3 else found[-1]
    cap = int(rng.integers(1, max(count, 2)))
    return City(sites=found, cap=cap, max_age=max_age or {1: 12, 2: 6, 3: 4}[count])


def site_slot(problem, age, action):
    """The mean cost, and the chance of no update."""
    chosen = [v for bit, v in enumerate(problem.vehicles) if action >> bit & 1]
    fail = math.prod(1 - v.arrival * v.quality for v in chosen)
    pay = (1 - problem.beta) * sum(v.arrival * v.cost for v in chosen)
    return pay + problem.beta * fail * float(loss_of(problem.loss)(age)), fail


def site_arrays(problem, max_age):
    """Costs (actions, ages) and transitions (actions, ages, ages)."""
    costs = np.zeros((problem.action_count, max_age))
    moves = np.zeros((*costs.shape, max_age))
    for action, age in np.ndindex(costs.shape):
        costs[action, age], fail = site_slot(problem, age + 1, action)
        moves[action, age, 0] += 1 - fail
        moves[action, age, min(age + 1, max_age - 1)] += fail
    return costs, moves


def joint_arrays(city):
    """For each joint action within the cap, the costs by state and the transition matrix."""
    sites, found = [site_arrays(one, city.max_age) for one in city.sites], {}
    for action in itertools.product(range(city.action_count), repeat=len(sites)):
        if np.count_nonzero(action) <= city.cap:
            cost, move = np.zeros(1), np.ones((1, 1))
            for (costs, moves), own in zip(sites, action, strict=True):
                cost, move = np.add.outer(cost, costs[own]).ravel(), np.kron(move, moves[own])
            found[action] = cost, move
    return found


def _balance(moves):
    """The equations that make masses by (action, state) stationary, and sum to 1."""
    flows = np.hstack([move.T - np.eye(len(move)) for move in moves])
    return np.vstack([flows, np.ones(flows.shape[1])]), np.eye(len(flows) + 1)[-1]


def optimum_by_lp(city):
    costs, moves = zip(*joint_arrays(city).values(), strict=True)
    left, right = _balance(moves)
    return linprog(np.concatenate(costs), A_eq=left, b_eq=right).fun


def bound_by_lp(city):
    """Each site is stationary on its own, and the cap holds on average."""
    costs, moves = zip(*(site_arrays(one, city.max_age) for one in city.sites), strict=True)
    lefts, rights = zip(*map(_balance, moves), strict=True)
    left = np.block([[a * (i == j) for j in range(len(lefts))] for i, a in enumerate(lefts)])
    recruits = np.ones_like(costs)
    recruits[:, 0] = 0
    return linprog(np.ravel(costs), [recruits.ravel()], [city.cap], left, np.ravel(rights)).fun


def cost_by_squaring(city, asks):
    """The long-run cost from the start, where `asks(state)` maps joint actions to chances."""
    arrays = joint_arrays(city)
    cost, chain = np.zeros(city.joint_states), np.eye(city.joint_states)  # lazy, so aperiodic
    for state in range(city.joint_states):
        for asked, chance in asks(state).items():
            asking = np.flatnonzero(asked)
            ways = list(itertools.combinations(asking, min(city.cap, len(asking))))
            for way in ways:
                costs, moves = arrays[tuple(a * (n in way) for n, a in enumerate(asked))]
                cost[state] += chance / len(ways) * costs[state]
                chain[state] += chance / len(ways) * moves[state]
    for _ in range(200):
        chain /= chain.sum(axis=1, keepdims=True)
        chain = chain @ chain
    return chain[0] @ cost


def saving_at_charge(problem, max_age, charge):
    """By age, what the best set saves over idling after the charge, by plain value iteration."""
    costs, moves = site_arrays(problem, max_age)
    costs[1:] += charge
    values = np.zeros(max_age)
    for _ in range(100_000):
        options = costs + moves @ values
        change = options.min(axis=0) - values
        if np.ptp(change) < 1e-11:
            break
        values += change / 2 - change[0] / 2
    return options[0] - options[1:].min(axis=0)


def recruits_at_charge(problem, max_age, charge):
    """By age, whether to recruit: policy iteration with 300 digits, hardly discounted."""
    with localcontext(prec=300):
        gamma, beta = 1 - Decimal("1e-100"), Decimal(problem.beta)
        losses = [beta * Decimal(loss) for loss in loss_of(problem.loss)(range(1, max_age + 1))]
        sets = [(Decimal(0), Decimal(1))]
        for one in problem.vehicles:
            arrival, quality, cost = map(Decimal, (one.arrival, one.quality, one.cost))
            more, miss = (1 - beta) * arrival * cost, 1 - arrival * quality
            sets += [(pay + more, fail * miss) for pay, fail in sets]
        sets = [sets[0], *((pay + Decimal(charge), fail) for pay, fail in sets[1:])]
        policy, before = [0] * max_age, None
        while policy != before:
            # The value at each age is own + share * the value at age 1.
            pay, fail = sets[policy[-1]]
            ends = 1 - gamma * fail
            parts = [((pay + fail * losses[-1]) / ends, gamma * (1 - fail) / ends)]
            for action, loss in zip(policy[-2::-1], losses[-2::-1], strict=True):
                (pay, fail), (own, share) = sets[action], parts[0]
                own, share = pay + fail * (loss + gamma * own), gamma * (1 - fail * (1 - share))
                parts.insert(0, (own, share))
            fresh = parts[0][0] / (1 - parts[0][1])
            later = [own + (share - 1) * fresh for own, share in [*parts[1:], parts[-1]]]
            stakes = [loss + gamma * value for loss, value in zip(losses, later, strict=True)]
            costs = [[round(pay + fail * stake, 130) for pay, fail in sets] for stake in stakes]
            policy, before = [row.index(min(row)) for row in costs], policy
        return [action > 0 for action in policy]
