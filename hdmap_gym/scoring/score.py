"""A policy's score, on any kind of problem."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hdmap_gym.base.errors import InputError
from hdmap_gym.base.labels import percent
from hdmap_gym.base.limits import EPISODE_STEPS
from hdmap_gym.base.units import age_text, money_text

MASS_THAT_MATTERS = 1e-4  # of the optimal policy's time, at an age where thresholds are compared

Against = Literal["optimum", "bound", "best responses"]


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
        std_error: The standard error of an estimated gap. If it has none, `explanation` says why.
        against: Whether the gap is to the "optimum" or to a "bound" that may lie below it. In
            a game, it is to the players' "best responses".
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
    against: Against = "optimum"
    lower_bound: float | None = None
    overdue: float | None = None


class Best(NamedTuple):
    """What gaps are measured from: the optimum with its policy, or a lower bound with none."""

    cost: float
    against: Against
    policy: Any = None


def is_policy(given: Any) -> bool:
    """Whether it is a policy of any kind of problem, as opposed to an agent."""
    return hasattr(given, "to_dict") and hasattr(given, "save") and not hasattr(given, "predict")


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


def score_lines(
    score: Score, seconds: float | None = None, overdue_after: int | None = None
) -> list[str]:
    """A score as the command line prints it. `seconds` is a slot's length."""
    bounded = score.against == "bound"
    what, best = ("lower bound", score.lower_bound) if bounded else ("optimum", score.optimal_cost)
    mark, how = "", "exact"
    if not score.exact:
        error = f"a standard error of {percent(score.std_error)}"
        mark = "; estimated"
        how = f"estimated, with {'no standard error' if score.std_error is None else error}"
    cost = f"{score.average_cost:.10g}" if score.exact else f"{score.average_cost:.5g}, estimated"
    lines = [
        f"average cost   {cost}; the {what} is {best:.10g}",
        f"gap            {percent(score.gap)} over the {what}; {how}",
    ]
    if score.agreement is not None:
        share = percent(score.agreement)
        lines.append(f"agreement      it acts optimally for {share} of the optimal policy's time")
    lines.append(f"mean age       {age_text(score.mean_age, seconds)}{mark}")
    if score.overdue is not None and overdue_after is not None:
        limit = age_text(overdue_after, seconds)
        lines.append(f"overdue        {percent(score.overdue)} of the time older than {limit}")
    lines.append(f"mean payment   {money_text(score.mean_payment, seconds)}{mark}")
    if score.episode_cost is not None:
        gap = "" if score.episode_gap is None else f", a gap of {percent(score.episode_gap)}"
        episode = f"{score.episode_cost:.6g} a slot over {EPISODE_STEPS:,} slots"
        lines.append(f"one episode    {episode}{gap}")
    return [*lines, "", score.explanation] if score.explanation else lines


class NotExactError(InputError):
    """The agent has no exact score, as with memory or noise, but `estimate` can take it."""


def not_exact(reason: str) -> NotExactError:
    return NotExactError(f"{reason}, so there is no exact score; use hg.estimate(agent, env)")


SEVERAL_LONG_RUNS = "where it ends up depends on where it starts, as with vehicles that never fail"


def no_values(reason: str) -> InputError:
    return InputError(f"policy: its values cannot be given, since {reason}; try a discount")


# The standard error of a long-run mean, by the method of batch means.
#
# Slots in a row are correlated, so their own spread says little. The means of long stretches are
# nearly independent and nearly normal, and the spread of those is used instead.

BATCHES = 40  # enough for 1.96 standard errors to be close to Student's 95% interval


def mean_and_error(batches: ArrayLike) -> tuple[float, float]:
    """The mean and its standard error, from the means of equally long stretches."""
    means = np.asarray(batches, float).ravel()
    return float(means.mean()), float(means.std(ddof=1) / np.sqrt(len(means)))
