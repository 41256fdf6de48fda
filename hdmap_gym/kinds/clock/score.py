"""The exact figures of any policy on a timetable, and where on the clock it spends its time."""

import math
from collections.abc import Iterator

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, rows_in_force
from hdmap_gym.base.limits import check_table_size
from hdmap_gym.kinds.clock.hours import hours_of_slots
from hdmap_gym.kinds.clock.problem import ClockProblem
from hdmap_gym.kinds.clock.solution import Bound
from hdmap_gym.kinds.clock.solvers.long_run import LongRun, long_run
from hdmap_gym.kinds.clock.solvers.timetable import Timetable
from hdmap_gym.kinds.site.loss import loss_of
from hdmap_gym.kinds.site.model import effects_at, slot_cost, weigh_money
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.problem import Problem
from hdmap_gym.kinds.site.solvers.hull import FAIL
from hdmap_gym.kinds.site.solvers.moments import NEVER
from hdmap_gym.scoring.score import Score, relative_gap

_UNFELT = 1e-40  # a share of time


def follow(
    problem: Problem, policy: Policy, timetable: Timetable, arrivals: Floats, overdue_after: int = 1
) -> LongRun:
    """The policy's long run, where `arrivals` has the timetable's rows of traffic.

    Each row must go with one state.
    """
    timetable = timetable._replace(states=timetable.states % policy.rows.shape[1])
    firsts, effects = _bands(problem, policy, timetable, arrivals)
    return long_run(timetable, firsts, effects, loss_of(problem.loss), overdue_after)


def on_its_clock(problem: ClockProblem, policy: Policy, overdue_after: int = 1) -> LongRun:
    arrivals = problem.hourly_arrivals
    hours = hours_of_slots(problem.slot_seconds, len(arrivals))
    timetable = Timetable.of_slots(hours, problem.state_of_hour)
    return follow(problem, policy, timetable, arrivals, overdue_after)


def cost_of(problem: Problem, run: LongRun) -> float:
    return float(slot_cost(problem.beta, weigh_money(problem.beta, run.payment), 1.0, run.loss))


def _bands(
    problem: Problem, policy: Policy, timetable: Timetable, arrivals: Floats
) -> tuple[Ints, Floats]:
    """The policy as `long_run` takes it. In each state, a band starts where the action changes."""
    rows, states = policy.rows, policy.rows.shape[1]
    changes = np.ones(rows.shape[:2], bool)
    changes[1:] = (
        (rows[1:] != rows[:-1]).reshape(len(rows) - 1, states, rows[0, 0].size).any(axis=2)
    )
    width = int(changes.sum(axis=0).max())
    check_table_size("policy", len(arrivals) * width)
    firsts, effects = np.full((states, width), NEVER), np.zeros((len(arrivals), width, 3))
    for state in range(states):
        taken, traffic = (
            rows[changes[:, state], state],
            timetable.traffic[timetable.states == state],
        )
        firsts[state, : len(taken)] = np.array(policy.starts)[changes[:, state]]
        actions = taken.tolist() if policy.is_deterministic else range(problem.action_count)
        found = np.stack(
            effects_at(arrivals[traffic], problem.qualities, problem.costs, actions), 2
        )
        effects[traffic, : len(taken)] = found if policy.is_deterministic else taken @ found
    return firsts, effects


def evaluate(problem: ClockProblem, policy: Policy, bound: float) -> Score:
    run = on_its_clock(problem, policy)
    cost = cost_of(problem, run)
    return Score(
        average_cost=cost,
        optimal_cost=None,
        gap=max(relative_gap(cost, bound), 0.0),
        agreement=None,
        thresholds_found=None,
        stall_probability=0.0 if math.isnan(run.stall) else run.stall,
        mean_age=run.age,
        mean_payment=run.payment,
        explanation=_explanation(policy, run, cost),
        against="bound",
        lower_bound=bound,
    )


def _explanation(policy: Policy, run: LongRun, cost: float) -> str | None:
    since = f"From age {policy.starts[-1]} on, the policy"
    if math.isnan(run.stall):
        return None if cost < math.inf else f"{since} updates the map too seldom for this loss."
    stalls = (
        f"{since} recruits nobody who can update the map. A cycle gets there with probability "
        f"{f'{run.stall:.3g}' if run.stall else 'below 1e-280, but not 0'}; once one does, the age "
        "grows for ever."
    )
    return stalls + " The cost is still finite, because the loss is bounded." * (cost < math.inf)


def time_by_age(problem: ClockProblem, policy: Policy, ages: int) -> Floats:
    """Shape (ages, states): the share of time at each. The last row holds all older ages."""
    states = problem.course().shown
    table = np.zeros((ages, problem.state_count))
    for age, mass in enumerate(_masses(problem, policy, ages - 1)):
        table[age] = np.bincount(states, mass, problem.state_count)
    table[-1] = (np.bincount(states) / len(states) - table.sum(axis=0)).clip(min=0)
    return table


def gap_by_age(problem: ClockProblem, policy: Policy, bound: Bound, ages: int) -> Floats:
    """The same for the policy's gap. The older ages' part is spread over states like their time."""
    states = problem.course().shown
    slots, table = np.arange(len(states)), np.zeros((ages, problem.state_count))
    for age, mass in enumerate(_masses(problem, policy, ages - 1), start=1):
        taken = policy.rows[rows_in_force(policy.starts, age), states % policy.rows.shape[1]]
        if policy.is_deterministic:
            lost = bound.advantage(age, slots, taken)
        else:
            lost = sum(
                one * bound.advantage(age, slots, action) for action, one in enumerate(taken.T)
            )
        table[age - 1] = np.bincount(states, mass * lost, problem.state_count) / bound.cost
    older = time_by_age(problem, policy, ages)[-1]
    rest = max(evaluate(problem, policy, bound.cost).gap - table.sum(), 0.0)
    table[-1, older > 0] = rest * older[older > 0] / older.sum()
    return table


def _masses(problem: ClockProblem, policy: Policy, ages: int) -> Iterator[Floats]:
    """For each of so many ages, the share of time at which the map has it in each slot."""
    course, columns = problem.course(), policy.rows.shape[1]
    timetable = Timetable.of_slots(course.rows.astype(np.int64), problem.state_of_hour % columns)
    firsts, effects = _bands(problem, policy, timetable, course.arrivals)
    mass, hours = on_its_clock(problem, policy).updates / len(course.rows), np.arange(len(effects))
    for age in range(1, ages + 1):
        if mass.sum() < _UNFELT:
            return
        yield (mass := np.roll(mass, 1))
        bands = (firsts <= age).sum(axis=1)[problem.state_of_hour % columns] - 1
        mass = mass * effects[hours, bands, FAIL][course.rows]
