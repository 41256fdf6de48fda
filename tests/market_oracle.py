"""Markets by brute force: every way in which a slot can go, a dense chain, and linear programs."""

import math
from fractions import Fraction
from itertools import product

import numpy as np
from scipy.optimize import linprog

import hdmap_gym as hg

LOSSES = {"square": lambda age: age**2, "linear": float, "deadline:3": lambda age: float(age >= 3)}


def random_market(rng):
    types = int(rng.integers(1, 3))
    vehicles = [
        {"name": name, "arrival": rng.uniform(0.1, 1), "quality": rng.uniform(0.2, 0.9)}
        | {"cost": rng.choice([0, 1, 2.5])}
        for name in "ab"[:types]
    ]
    return hg.Market(
        betas=rng.uniform(0.05, 0.9, 2).tolist(),
        vehicles=vehicles,
        bids=(1 + rng.random(rng.integers(1, 5 - types)).cumsum()).tolist(),
        max_age=int(rng.integers(2, 6)),
        loss=rng.choice(list(LOSSES)),
    )


def slots(market, actions):
    """Each way in which a slot can go: its chance, each company's payment and who is updated."""
    base, by_type = len(market.bids) + 1, []
    for index, vehicle in enumerate(market.vehicles):
        digits = [action // base**index % base for action in actions]
        offers = {
            one: market.bids[digit - 1] * vehicle.cost for one, digit in enumerate(digits) if digit
        }
        highest = [one for one in offers if offers[one] == max(offers.values())]
        ways = [(1 - vehicle.arrival * bool(highest), None, 0, False)]
        for one, good in product(highest, (True, False)):
            chance = vehicle.quality if good else 1 - vehicle.quality
            ways.append((vehicle.arrival * chance / len(highest), one, offers[one], good))
        by_type.append(ways)
    for ways in product(*by_type):
        paid = [sum(way[2] for way in ways if way[1] == one) for one in (0, 1)]
        updated = [any(way[3] for way in ways if way[1] == one) for one in (0, 1)]
        yield math.prod(way[0] for way in ways), paid, updated


def arrays(market):
    """Moves by (state, both actions, next state), and costs by (company, state, both actions)."""
    ages, count = market.max_age, market.action_count
    moves = np.zeros((ages, ages, count, count, ages, ages))
    costs = np.zeros((2, ages, ages, count, count))
    for actions in product(range(count), repeat=2):
        ways = list(slots(market, actions))
        for state, (chance, paid, updated) in product(product(range(ages), repeat=2), ways):
            after = [0 if updated[one] else min(state[one] + 1, ages - 1) for one in (0, 1)]
            moves[*state, *actions, *after] += chance
            for one, beta in enumerate(market.betas):
                stale = LOSSES[market.loss](state[one] + 1) * (not updated[one])
                costs[one, *state, *actions] += chance * ((1 - beta) * paid[one] + beta * stale)
    return moves.reshape(ages**2, count, count, ages**2), costs.reshape(2, ages**2, count, count)


def least_cost(moves, costs):
    """Over the shares of time in each state and action."""
    states, count = costs.shape
    balance = np.repeat(np.eye(states), count, axis=1) - moves.reshape(-1, states).T
    rows, totals = np.vstack([balance, np.ones(costs.size)]), np.append(np.zeros(states), 1)
    return linprog(costs.ravel(), A_eq=rows, b_eq=totals).fun


def score(market, first, second):
    """Each company's cost and best response, and the joint optimum, from two tables of chances."""
    moves, costs = arrays(market)
    states = len(moves)
    first, second = first.reshape(states, -1), second.swapaxes(0, 1).reshape(states, -1)
    chain = np.einsum("sa,sb,sabt->st", first, second, moves)
    rows, totals = np.vstack([chain.T - np.eye(states), np.ones(states)]), np.eye(states + 1)[-1]
    shares = np.linalg.lstsq(rows, totals)[0]
    responses = [
        least_cost(
            np.einsum("sb,sabt->sat", second, moves), np.einsum("sb,sab->sa", second, costs[0])
        ),
        least_cost(
            np.einsum("sa,sabt->sbt", first, moves), np.einsum("sa,sab->sb", first, costs[1])
        ),
    ]
    joint = least_cost(moves.reshape(states, -1, states), costs.sum(axis=0).reshape(states, -1))
    return np.einsum("s,sa,sb,csab->c", shares, first, second, costs), responses, joint


def least_cost_in_fractions(moves, costs):
    """The same by policy iteration with no rounding, for chances that a linear program loses."""
    exact = np.frompyfunc(Fraction, 1, 1)
    moves, costs, states = exact(moves), exact(costs), np.arange(len(costs))
    moves, actions = moves / moves.sum(axis=-1, keepdims=True), 0 * states
    while True:
        rows = np.eye(len(states), dtype=int) - moves[states, actions]
        rows[:, 0] = Fraction(1)  # the first value is 0, so its place holds the average cost
        rows = np.column_stack([rows, costs[states, actions]])
        for at in states:
            pivot = at + np.flatnonzero(rows[at:, at])[0]
            rows[[at, pivot]] = rows[[pivot, at]]
            rows[at] /= rows[at, at]
            rows -= np.outer(rows[:, at] * (states != at), rows[at])
        values = costs + moves[..., 1:] @ rows[1:, -1]
        better = values.min(axis=1) < values[states, actions]
        if not better.any():
            return float(rows[0, -1])
        actions = np.where(better, values.argmin(axis=1), actions)
