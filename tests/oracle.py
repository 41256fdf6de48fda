"""The model once more, slowly and plainly, sharing no formula with the package."""

from decimal import Decimal, localcontext
from itertools import combinations_with_replacement, pairwise

import numpy as np
from scipy.optimize import linprog

import hdmap_gym as hg

LOSSES = [
    *("square", "linear", "power:3", "power:4", "deadline:6", "change:0.3", "exponential:0.08"),
    (0, 0, 1, 1, 5, 20),
]


def loss_value(loss, age, number=float):
    if not isinstance(loss, str):
        return number(loss[min(age, len(loss)) - 1])
    name, _, value = {"square": "power:2", "linear": "power:1"}.get(loss, loss).partition(":")
    if name == "power":
        return number(age ** int(value))
    if name == "deadline":
        return number(age >= int(value))
    exponent = Decimal(float(value)) * age
    return number(exponent.exp() - 1 if name == "exponential" else 1 - (-exponent).exp())


def fleet(beta, *types, traffic=None, loss="square"):
    """A problem from (arrival, quality, cost) triples."""
    names = "LH" if len(types) == 2 else [f"V{index}" for index in range(len(types))]
    vehicles = [
        hg.VehicleType(name=name, arrival=p, quality=r, cost=c)
        for name, (p, r, c) in zip(names, types, strict=True)
    ]
    return hg.Problem(beta=beta, vehicles=vehicles, traffic=traffic, loss=loss)


def edgy_problem(seed, wild=False):
    """A random steady problem that often sits on an edge. A wild one spans all the limits."""
    rng = np.random.default_rng(seed)

    def chance():
        return float(rng.choice([0, 1, rng.uniform(0.05, 1)], p=[0.1, 0.15, 0.75]))

    def cost():
        return float((rng.random() > 0.1) * 10 ** rng.uniform(*((-6, 9) if wild else (-1, 1.3))))

    while True:
        types = [(chance(), chance(), cost()) for _ in range(rng.choice([1, 2, 2, 2, 3, 4]))]
        p, r, c = types[0]
        if len(types) > 1 and rng.random() < 0.25:
            types[1] = (p, r, c) if rng.random() < 0.5 else (r, p, cost())  # identical, or equal Q
        low = 1e-12 if wild else 1e-3
        beta = float(rng.choice([low, 1, low ** rng.random()], p=[0.08, 0.08, 0.84]))
        if any(p * r for p, r, _ in types):
            return fleet(beta, *types)


def random_road(seed, states=3):
    rng = np.random.default_rng(seed)
    moves = rng.random((states, states)) * (rng.random((states, states)) < 0.5)
    moves += np.roll(np.eye(states), 1, axis=1) * 0.2
    traffic = hg.Traffic(
        states=[f"s{index}" for index in range(states)],
        transition=(moves / moves.sum(axis=1, keepdims=True)).tolist(),
    )
    types = [(rng.uniform(0.1, 1, states), rng.uniform(0.4, 1), rng.uniform(1, 5)) for _ in "LH"]
    return fleet(10 ** rng.uniform(-2, -0.5), *types, traffic=traffic)


def money_and_fail(problem, action, state=0, number=float):
    money, fail = number(0), number(1)
    for index, vehicle in enumerate(problem.vehicles):
        if action >> index & 1:
            arrival = vehicle.arrival[state] if problem.traffic else vehicle.arrival
            money += number(arrival) * number(vehicle.cost)
            fail *= 1 - number(arrival) * number(vehicle.quality)
    return money, fail


def exact_cost(problem, switches):
    """A steady policy's cost to 60 digits. Each stretch is one endless tail less another."""
    with localcontext(prec=250):
        beta, alive = Decimal(problem.beta), Decimal(1)
        cost = length = Decimal(0)
        ends = [age for age, _ in switches[1:]] + [None]
        for (first, action), end in zip(switches, ends, strict=True):
            money, f = money_and_fail(problem, action, number=Decimal)
            if f == 1 and end is None and alive:
                bounded = not isinstance(problem.loss, str) or problem.loss[0] in "cd"
                limit = loss_value(problem.loss, 10**30, Decimal) if bounded else Decimal("inf")
                return (1 - beta) * money + beta * limit
            f = min(f, 1 - Decimal("1e-40"))  # which gives idling the same closed form
            left = 0 if end is None else f ** (end - first)
            for weight, n in ((alive, first), (-alive * left, end)):
                if weight:
                    losses = _endless_loss(problem.loss, f, n) if f else 0
                    cost += weight * ((1 - beta) * money / (1 - f) + beta * f * losses)
                    length += weight / (1 - f)
            alive *= left
        return cost / length


def _endless_loss(loss, f, first):
    """The sum of f^j loss(first + j) over all j, continued analytically where it diverges."""
    if not isinstance(loss, str):
        rises = zip(loss, (0, *loss), strict=False)
        return sum(
            (Decimal(high) - Decimal(low)) * f ** max(age - first, 0) / (1 - f)
            for age, (high, low) in enumerate(rises, start=1)
        )
    name, _, value = loss.partition(":")
    if name == "deadline":
        return f ** max(int(value) - first, 0) / (1 - f)
    if name in ("change", "exponential"):
        sign = 1 if name == "exponential" else -1
        factor = (sign * Decimal(float(value))).exp()
        return sign * (factor**first / (1 - f * factor) - 1 / (1 - f))
    total, row = 0, [loss_value(loss, first + j, Decimal) for j in range(5)]
    for order in range(5):  # Newton's forward differences
        total += row[0] * f**order / (1 - f) ** (order + 1)
        row = [high - low for low, high in pairwise(row)]
    return total


def threshold_rules(order, oldest):
    """Every rule that takes the actions in that order and ends on the last by age `oldest`."""
    for ages in combinations_with_replacement(range(1, oldest + 1), len(order) - 1):
        yield sorted(dict(zip((1, *ages), order, strict=True)).items())


def arrays(problem, ages):
    """Dense transitions[action, i, j] and costs[i, action], with the age cut off."""
    road = np.array(problem.traffic.transition if problem.traffic else [[1.0]])
    states, actions = len(road), 2 ** len(problem.vehicles)
    moves = np.zeros((actions, ages, states, ages, states))
    costs = np.zeros((ages, states, actions))
    for action, index, state in np.ndindex(actions, ages, states):
        money, fail = money_and_fail(problem, action, state)
        moves[action, index, state, 0] += (1 - fail) * road[state]
        moves[action, index, state, min(index + 1, ages - 1)] += fail * road[state]
        staleness = problem.beta * fail * loss_value(problem.loss, index + 1)
        costs[index, state, action] = (1 - problem.beta) * money + staleness
    return moves.reshape(actions, ages * states, -1), costs.reshape(-1, actions)


def stationary_cost(problem, chances, ages=200):
    """The cost and distribution of a policy given as chances[age - 1, state, action]."""
    moves, costs = arrays(problem, ages)
    chances = chances[np.minimum(np.arange(ages), len(chances) - 1)].reshape(costs.shape)
    system = np.einsum("ia,aij->ji", chances, moves) - np.eye(len(costs))
    system[0] = 1
    mass = np.linalg.solve(system, np.eye(len(costs))[0])
    return mass @ (chances * costs).sum(axis=1), mass.reshape(ages, -1)


def linear_program(problem, ages=60):
    """The least cost over shares of time by age, state and action. Good to 1e-5 or better."""
    moves, costs = arrays(problem, ages)
    leaving = np.repeat(np.eye(len(costs)), costs.shape[1], axis=1)
    arriving = moves.transpose(2, 1, 0).reshape(len(costs), -1)
    found = linprog(
        costs.ravel(),
        A_eq=np.vstack([(leaving - arriving)[1:], np.ones(costs.size)]),
        b_eq=np.eye(len(costs))[-1],
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    assert found.success, found.message
    return found.fun


def value_iteration(problem, ages=120):
    """The optimum and its Q-values[age - 1, state, action], by damped sweeps."""
    moves, costs = arrays(problem, ages)
    values = np.zeros(len(costs))
    for _ in range(100_000):
        choices = costs + (moves @ values).T
        change = choices.min(axis=1) - values
        if np.ptp(change) < 1e-11:
            return change[0], choices.reshape(ages, -1, costs.shape[1])
        values += 0.7 * (change - change[0])
    raise AssertionError("the oracle did not converge")
