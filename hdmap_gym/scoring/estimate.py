"""`estimate`: the score of an agent that has no table, from a simulation.

For any agent, with memory or without, its average cost less the optimum is its long-run mean
advantage. So the agent is run, and the exact advantages of its actions are averaged in place of the
costs, whose noise is far larger. Against a bound, the same mean is the cost less that bound.
"""

import math
from typing import Any

import numpy as np

from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.random_states import random_states_kept
from hdmap_gym.core.city import City
from hdmap_gym.core.loss import loss_of
from hdmap_gym.core.model import slot_cost, weigh_money
from hdmap_gym.envs.watching import unwatched
from hdmap_gym.scoring.agents.simulation import Simulation, Slots
from hdmap_gym.scoring.batch_means import BATCHES, mean_and_error
from hdmap_gym.scoring.score import Score, relative_error, relative_gap
from hdmap_gym.solvers.city.reference import reference_of
from hdmap_gym.solvers.optimum import optimum_of

_LEAST_WARM_UP = 200
_WAITS_IN_WARM_UP = 4
_LEAST_PATIENCE = 2_000


def estimate(agent: Any, env: Any, slots: int = 200_000, seed: int = 0) -> Score:
    """Estimate an agent's gap, with its standard error, in any of our envs under any wrappers.

    The agent runs in copies of the env, without resets. A simulation cannot see a trap that it
    never falls into, so prefer `evaluate` for an agent that `Policy.from_agent` takes.

    Args:
        agent: An SB3-style model, recurrent or not, whose greedy actions are taken; a function from
            an observation to an action, with a `reset()` if it has state; or one of our policies.
        env: The env that it acts in: a single one, a Gymnasium vector env or an SB3 `VecEnv`.
        slots: How many slots are averaged, after a warm-up. Four times as many halve the error.
        seed: For the traffic, and for whatever else is random.
    """
    return simulate(agent, env, slots, seed)[0]


def simulate(agent: Any, env: Any, slots: int, seed: int) -> tuple[Score, Slots | None]:
    """`estimate`, and the slots that it averaged; None if the age ran away."""
    slots, seed = whole_number("slots", slots, BATCHES), whole_number("seed", seed)
    rng = np.random.default_rng(seed)
    with unwatched(), random_states_kept(seed=int(rng.integers(2**32))):
        run = Simulation(agent, env, rng)
        patience = _patience(run.problem, slots)
        parts = math.ceil(BATCHES / run.lanes)
        length = parts * math.ceil(slots / (run.lanes * parts))

        least = max(_LEAST_WARM_UP, length // 10)
        while run.slots < max(least, _WAITS_IN_WARM_UP * run.oldest) and run.oldest < patience:
            run.advance()
        warm_up, usual_age = run.slots, run.oldest
        # Each lane is counted from another slot. They all start at age 1 and may stay in step for
        # long, so with one window they would share an error that their spread does not show.
        starts = warm_up + np.arange(run.lanes) * warm_up // run.lanes
        end = int(starts[-1]) + length
        # Run on while some lane is in an oddly long wait, to find out whether it ever ends.
        while (run.slots < end or run.waiting > 2 * usual_age + 50) and run.oldest < patience:
            run.advance()

    if run.oldest >= patience:
        return _ran_away(run), None
    windows = np.array(
        [
            trace[:, first : first + length]
            for trace, first in zip(run.traces(), starts, strict=True)
        ]
    )
    kept = Slots(*windows.swapaxes(0, 1).reshape(len(Slots._fields), -1))
    excess, error = mean_and_error(kept.advantages.reshape(run.lanes * parts, -1).mean(axis=1))
    cost = _reference(run)[0] + excess
    return _score(run, cost, error, float(kept.ages.mean()), float(kept.payments.mean())), kept


def _patience(problem: Any, slots: int) -> float:
    """The age from which a wait is taken never to end. A city's ages stop by themselves."""
    if isinstance(problem, City):
        return math.inf
    mean_age = optimum_of(problem).chain.long_run().mean_age
    return max(_LEAST_PATIENCE, slots // 20, 100 * mean_age if mean_age < math.inf else 0)


def _ran_away(run: Simulation) -> Score:
    stalled = max((Slots(*trace) for trace in run.traces()), key=lambda lane: lane.ages.max())
    last = int(stalled.ages.argmax())
    payment = float(stalled.payments[max(0, last - run.oldest // 2) : last + 1].mean())
    beta, limit = run.problem.beta, loss_of(run.problem.loss).limit
    cost = slot_cost(beta, weigh_money(beta, payment), 1.0, limit)
    explanation = (
        f"The age reached {run.oldest:,} with no update, and the estimate takes it to grow for "
        "ever. With more slots, it waits longer before it does."
    )
    return _score(run, cost, 0.0 if cost < math.inf else math.inf, math.inf, payment, explanation)


def _reference(run: Simulation) -> tuple[float, bool]:
    """The cost that advantages are measured from, and whether it is only a bound."""
    if isinstance(run.problem, City):
        reference = reference_of(run.problem)
        return reference.cost, reference.against == "bound"
    return optimum_of(run.problem).solution.average_cost, run.hidden


def _score(
    run: Simulation,
    cost: float,
    error: float,
    mean_age: float,
    mean_payment: float,
    explanation: str | None = None,
) -> Score:
    best, bound = _reference(run)
    return Score(
        average_cost=cost,
        optimal_cost=None if bound else best,
        gap=relative_gap(cost, best),
        agreement=None,
        thresholds_found=None,
        stall_probability=None,
        mean_age=mean_age,
        mean_payment=mean_payment,
        explanation=explanation,
        exact=False,
        std_error=relative_error(error, best),
        against="bound" if bound else "optimum",
        lower_bound=best if bound else None,
    )
