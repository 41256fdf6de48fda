"""The exact score of any policy on one site."""

import math

import numpy as np

from hdmap_gym.base.arrays import Floats, rows_in_force
from hdmap_gym.kinds.site.model import Effects
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.problem import Problem
from hdmap_gym.kinds.site.solvers.chain import Chain
from hdmap_gym.kinds.site.solvers.optimum import Optimum, optimum_of
from hdmap_gym.kinds.site.solvers.road import options_of, product, schedule_of
from hdmap_gym.scoring.score import MASS_THAT_MATTERS, Score, relative_gap


def evaluate(problem: Problem, policy: Policy) -> Score:
    """The policy's figures, beside the optimum's."""
    policy = policy.named_for(problem)
    best = optimum_of(problem)
    chain = Chain(best.road, schedule_of(problem, policy))
    cost, mean_age, mean_payment = chain.long_run()
    agreement, thresholds_found = _agreement(best, policy)
    episode_cost = chain.episode_cost()
    stall = chain.stall_probability()
    return Score(
        average_cost=cost,
        optimal_cost=best.solution.average_cost,
        gap=relative_gap(cost, best.cost),
        agreement=agreement,
        thresholds_found=thresholds_found,
        stall_probability=stall,
        mean_age=mean_age,
        mean_payment=mean_payment,
        episode_cost=episode_cost,
        episode_gap=relative_gap(episode_cost, best.episode_cost),
        explanation=_explanation(chain, cost, stall, best.chain.stalls),
    )


def exact_gap(problem: Problem, policy: Policy) -> float:
    """`evaluate(...).gap` without the rest, for learning curves."""
    best = optimum_of(problem)
    chain = Chain(best.road, schedule_of(problem, policy.named_for(problem)))
    return relative_gap(chain.long_run().average_cost, best.cost)


def overdue_share(problem: Problem, policy: Policy, age: int) -> float:
    """The long-run share of time at ages over that one."""
    return _chain(problem, policy).overdue(age)


def time_by_age(problem: Problem, policy: Policy, ages: int) -> Floats:
    """Shape (ages, states): the share of time at each. The last row holds all older ages."""
    mass, older = _chain(problem, policy).occupancy(ages)
    return _lumped(mass, older[0], ages)


def gap_by_age(problem: Problem, policy: Policy, ages: int) -> Floats:
    """The same for the policy's gap."""
    best, chain = optimum_of(problem), _chain(problem, policy)
    listed = max(ages, best.chain.tail_start)
    (mass, older), inflated = chain.occupancy(listed), chain.inflated_mass(listed)
    # The mass may underflow at ages that still cost something, so the two can differ in length.
    count = max(len(mass), len(inflated))
    rows, best_rows = (np.append(one.schedule.rows_at(count), -1) for one in (chain, best.chain))
    extra_pay, extra_fail = best.extra(best_rows, chain.schedule.effects(rows))
    parts = np.zeros((count, problem.state_count))
    parts[: len(mass)] = mass * extra_pay[: len(mass)]
    at_stake = product(inflated, best.deflated_stakes(len(inflated)))
    parts[: len(inflated)] += product(at_stake, extra_fail[: len(inflated)])
    at_stake = product(older, best.tail_stakes).sum(axis=0)
    beyond = older[0] * extra_pay[-1] + product(at_stake, extra_fail[-1])
    excess = np.maximum(_lumped(parts, beyond, ages), 0.0)
    if best.solution.average_cost == 0:
        return np.where(excess > 0, np.inf, 0.0)
    return excess / best.solution.average_cost


def _chain(problem: Problem, policy: Policy) -> Chain:
    return Chain(optimum_of(problem).road, schedule_of(problem, policy))


def _lumped(listed: Floats, beyond: Floats, ages: int) -> Floats:
    table = np.zeros((ages, listed.shape[1]))
    table[: len(listed)] = listed[:ages]
    table[-1] += listed[ages:].sum(axis=0) + beyond
    return table


def _agreement(best: Optimum, policy: Policy) -> tuple[float, bool]:
    """The score's `agreement` and `thresholds_found`."""
    if best.chain.stalls:  # the optimum spends all its time infinitely old
        ages, mass = np.array([np.inf]), best.road.stationary[None]
        stakes, older = best.road.loss.basis(ages) @ best.tail_stakes, np.zeros(best.road.states)
    else:
        # One age past both last rows, so that the last listed age speaks for all older ones.
        mass, (older, *_) = best.chain.occupancy(max(policy.starts[-1], best.chain.tail_start) + 1)
        mass = mass[: np.flatnonzero(mass.sum(axis=1) > 1e-25 * mass[0].sum())[-1] + 1]
        ages, stakes = np.arange(1.0, len(mass) + 1), best.stakes(len(mass))
    missed = _chance_of_missing(best, policy, ages, stakes[..., None])
    agreement = 1 - np.vdot(mass, missed) - older @ missed[-1]
    return float(np.clip(agreement, 0, 1)), not missed[mass > MASS_THAT_MATTERS].any()


def _chance_of_missing(best: Optimum, policy: Policy, ages: Floats, stakes: Floats) -> Floats:
    """By age and state, the chance that the policy takes an action that is not optimal."""
    chances, options = options_of(best.problem, policy)
    rows = rows_in_force(policy.starts, ages)
    taken = Effects(*(part[rows] for part in options))
    extra_pay, extra_fail = best.extra(rows_in_force(best.chain.schedule.starts, ages), taken)
    stakes = np.minimum(stakes, np.finfo(float).max)
    rounding = 1e-10 * abs(extra_pay) + 1e-14 * np.minimum(taken.success, taken.fail) * abs(stakes)
    optimal = extra_pay + extra_fail * stakes <= rounding
    return np.asarray((chances[rows] * ~optimal).sum(axis=2))


def _explanation(chain: Chain, cost: float, stall: float, never_pays: bool) -> str | None:
    since = f"From age {chain.last_start} on, the policy"
    if chain.diverges:
        return (
            f"{since} updates the map too seldom for this loss. The loss grows faster with the age "
            "than the chance of getting there falls, so the average cost is infinite."
        )
    if not chain.stalls:
        return None if cost < math.inf else "The cost is finite, but too large for a float."
    how_often = f"{stall:.3g}" if stall else "below 1e-300, but not 0"
    stalls = (
        f"{since} recruits nobody who can update the map. A cycle gets there with probability "
        f"{how_often}; once one does, the age grows for ever."
    )
    if math.isinf(cost):
        return stalls
    return (
        f"{stalls} The cost is still finite, because the loss is bounded: a map that is never "
        f"updated costs {chain.road.idle_cost:.6g} a slot."
    ) + (" No update is worth its price here, so never recruiting is optimal." * never_pays)
