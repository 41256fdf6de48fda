"""The score of an agent that has no table: one episode on each member, from a fresh start.

In each slot the agent is charged its action's exact advantage, as a share of that member's optimal
cost. So a try that teaches it something costs what it costs, and luck with the traffic counts for
little. Each episode has its own copy of the agent, which therefore learns nothing from the others.
"""

import math
from collections.abc import Iterator
from contextlib import redirect_stdout
from typing import Any

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.limits import EPISODE_STEPS
from hdmap_gym.base.random_states import random_states_kept
from hdmap_gym.envs.watching import unwatched
from hdmap_gym.kinds.family.score import FamilyScore, interquartile_mean
from hdmap_gym.kinds.family.truth import optima
from hdmap_gym.scoring.copies import Sink
from hdmap_gym.scoring.estimate import Simulation, Slots
from hdmap_gym.scoring.kind import Kind
from hdmap_gym.scoring.score import mean_and_error
from hdmap_gym.scoring.stacks import bases_of

LANES = 200  # episodes that are played side by side, at most


def simulate_family(
    kind: Kind[Any], agent: Any, env: Any, slots: int, seed: int, hidden: bool
) -> FamilyScore:
    """Each member gets as many whole episodes as it takes for the test members to fill `slots`."""
    family, tested = kind.problem, len(kind.problem.test_numbers)
    numbers = np.append(family.test_numbers, family.training_numbers[: 0 if hidden else None])
    best, gives_up = np.array([(one.cost, one.chain.stalls) for one in optima(family, numbers)]).T
    if not best.all():
        raise InputError("family: a member's optimum costs nothing, so no share of it can be given")
    rounds = math.ceil(whole_number("slots", slots, 1) / (tested * EPISODE_STEPS))
    rng, silence = np.random.default_rng(whole_number("seed", seed)), redirect_stdout(Sink())
    with unwatched(), random_states_kept(seed=int(rng.integers(2**32))), silence:
        traces = sum(np.array([*_episodes(kind, agent, env, numbers, rng)]) for _ in range(rounds))
    played = Slots(*np.swapaxes(traces, 0, 1) / rounds)  # each by member and slot

    with np.errstate(over="ignore"):  # an exponential loss, at an age that runs away
        shares = played.advantages / best[:, None]
        gaps, training_gaps = np.split(shares.mean(axis=1), [tested])
        by_slot = shares[:tested].mean(axis=0)
        average_cost = float((best[:tested] * (1 + gaps)).mean())
    return FamilyScore(
        average_cost=average_cost,
        optimal_cost=float(best[:tested].mean()),
        gap=float(gaps.mean() if hidden else interquartile_mean(gaps)),
        agreement=None,
        thresholds_found=None,
        stall_probability=None,
        mean_age=float(played.ages[:tested].mean()),
        mean_payment=float(played.payments[:tested].mean()),
        exact=False,
        std_error=_error(gaps, 0 if hidden else tested // 4),
        gaps=tuple(gaps.tolist()),
        worst=float(gaps.max()),
        stalls=int(((played.ages[:, -1] > EPISODE_STEPS / 2) & (gives_up == 0))[:tested].sum()),
        training_gap=None if hidden else float(interquartile_mean(training_gaps)),
        training_gaps=tuple(training_gaps.tolist()),
        gap_by_slot=tuple(by_slot.tolist()),
        late_gap=float(by_slot[-EPISODE_STEPS // 10 :].mean()),
    )


def _episodes(
    kind: Kind[Any], agent: Any, env: Any, numbers: Ints, rng: np.random.Generator
) -> Iterator[Floats]:
    """For each member in turn, the fields of `Slots` by slot."""
    while len(numbers):

        def seat(stack: Any, first_lane: int, waiting: Ints = numbers) -> None:
            for lane, base in enumerate(bases_of(stack), start=first_lane):
                base.lineup = np.roll(waiting, -lane)

        run = Simulation(kind, agent, env, rng, min(len(numbers), LANES), seat)
        while run.slots < EPISODE_STEPS:
            run.advance()
        yield from (trace[:, :EPISODE_STEPS] for trace in run.traces()[: len(numbers)])
        numbers = numbers[run.lanes :]


def _error(gaps: Floats, cut: int) -> float | None:
    """The standard error of a mean without `cut` gaps at each end (Tukey and McLaughlin, 1963)."""
    ordered = np.sort(gaps)
    pulled_in = ordered.clip(ordered[cut], ordered[-1 - cut])
    if len(gaps) < 2 or not pulled_in.max() < 1e150:
        return None
    return mean_and_error(pulled_in)[1] * len(gaps) / (len(gaps) - 2 * cut)
