"""A policy's score, on any kind of problem."""

import math
from dataclasses import dataclass
from typing import Literal

MASS_THAT_MATTERS = 1e-4  # of the optimal policy's time, at an age where thresholds are compared


@dataclass(frozen=True)
class Score:
    """How a policy compares with the optimum, or with a bound on it.

    A figure that an estimate or a bound cannot give is None.

    Attributes:
        average_cost: Long-run cost per slot, which may be inf.
        optimal_cost: The optimum's.
        gap: average_cost / optimal_cost - 1; against a bound, average_cost / lower_bound - 1.
        agreement: The share of the optimal policy's time in which this one acts optimally too.
        thresholds_found: Whether it does so at every age whose optimal mass is over 1e-4.
        stall_probability: The chance that a cycle reaches a last row that can never update.
        mean_age: Long-run mean age, in slots.
        mean_payment: Long-run money per slot, before weighting by 1 - beta.
        episode_cost: Mean cost per slot over 1,000 slots from age 1.
        episode_gap: That against the optimal policy's. It can be negative.
        explanation: Why the cost is infinite, or that the policy stalls though it is finite.
        exact: False if the figures come from a simulation.
        std_error: The standard error of an estimated gap.
        against: Whether the gap is to the "optimum" or to a "bound" that may lie below it.
        lower_bound: That bound.
        overdue: The share of time for which the map is older than the age that was asked about.
    """

    average_cost: float
    optimal_cost: float | None
    gap: float
    agreement: float | None
    thresholds_found: bool | None
    stall_probability: float | None
    mean_age: float
    mean_payment: float
    episode_cost: float | None = None
    episode_gap: float | None = None
    explanation: str | None = None
    exact: bool = True
    std_error: float | None = None
    against: Literal["optimum", "bound"] = "optimum"
    lower_bound: float | None = None
    overdue: float | None = None


def relative_gap(cost: float, best: float) -> float:
    """cost / best - 1, with a difference that is only rounding taken as none."""
    if best == 0:
        return 0.0 if cost == 0 else math.inf
    gap = cost / best - 1
    return 0.0 if -1e-11 < gap < 1e-14 else gap


def relative_error(error: float, best: float) -> float:
    """The standard error of a gap, from that of the cost."""
    if best and error < math.inf:
        return error / best
    return math.inf if error else 0.0
