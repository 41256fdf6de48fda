"""The exact score of a policy on a family: its gap on each member, and a few figures of those."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.labels import percent
from hdmap_gym.kinds.family.policy import FamilyPolicy
from hdmap_gym.kinds.family.problem import Family
from hdmap_gym.kinds.family.truth import optima
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.solvers.chain import Chain
from hdmap_gym.kinds.site.solvers.road import schedule_of
from hdmap_gym.scoring.score import Score, relative_gap


@dataclass(frozen=True)
class FamilyScore(Score):
    """A score on a family's test members. Its costs, age and payment are the means over them.

    Attributes:
        gap: With the context shown, the interquartile mean of `gaps`. With it hidden, their mean.
        gaps: The gap on each test member, and `worst` the largest.
        stalls: On how many of them it stops updating for ever, where the optimum does not. In a
            simulation, on how many it made no update in the episode's second half.
        training_gap, training_gaps: With the context shown, the same on the first training members.
        gap_by_slot: From a simulation, the mean over the members in each slot of the episode.
        late_gap: The mean of its last tenth.
    """

    gaps: tuple[float, ...] = ()
    worst: float = math.nan
    stalls: int = 0
    training_gap: float | None = None
    training_gaps: tuple[float, ...] = ()
    gap_by_slot: tuple[float, ...] = ()
    late_gap: float | None = None


def interquartile_mean(gaps: Any) -> Any:
    """The mean along the first axis, without the best and the worst quarter."""
    cut = len(gaps) // 4
    return np.sort(gaps, axis=0)[cut : len(gaps) - cut].mean(axis=0)


def evaluate_family(family: Family, policy: FamilyPolicy) -> FamilyScore:
    gaps, stalls, costs, best, ages, payments = _by_member(family, family.test_numbers, policy.test)
    training_gaps = _by_member(family, np.arange(len(policy.training)), policy.training)[0]
    stalled = (
        f"On {stalls.sum():.0f} of the {len(gaps)} test members, the policy recruits nobody who "
        "can update the map from some age on."
    )
    return FamilyScore(
        average_cost=float(costs.mean()),
        optimal_cost=float(best.mean()),
        gap=float(interquartile_mean(gaps)),
        agreement=None,
        thresholds_found=None,
        stall_probability=None,
        mean_age=float(ages.mean()),
        mean_payment=float(payments.mean()),
        explanation=stalled if stalls.any() else None,
        gaps=tuple(gaps.tolist()),
        worst=float(gaps.max()),
        stalls=int(stalls.sum()),
        training_gap=float(interquartile_mean(training_gaps)),
        training_gaps=tuple(training_gaps.tolist()),
    )


def exact_gap(family: Family, policy: FamilyPolicy) -> float:
    """`evaluate_family(...).gap` without the rest, for learning curves."""
    return float(interquartile_mean(_by_member(family, family.test_numbers, policy.test)[0]))


def _by_member(family: Family, numbers: Ints, policies: tuple[Policy, ...]) -> Floats:
    """Rows of gaps, stalls, costs, optimal costs, mean ages and mean payments."""
    rows = []
    for best, policy in zip(optima(family, numbers), policies, strict=True):
        chain = Chain(best.road, schedule_of(best.problem, policy.named_for(best.problem)))
        cost, age, payment = chain.long_run()
        stalls = chain.stalls and not best.chain.stalls
        rows.append((relative_gap(cost, best.cost), stalls, cost, best.cost, age, payment))
    return np.array(rows).T


def family_lines(score: Score, statistic: str) -> list[str]:
    """A score as the command line prints it. A run's result gives only a plain `Score`."""
    error = f"estimated, with a standard error of {percent(score.std_error)}"
    how = "exact" if score.exact else "estimated" if score.std_error is None else error
    lines = [f"gap            {percent(score.gap)}, {statistic} over the test members; {how}"]
    if isinstance(score, FamilyScore):
        lines.append(f"worst member   {percent(score.worst)}")
        lines.append(f"stalls         on {score.stalls} of {len(score.gaps)}")
        if score.training_gaps:
            count = len(score.training_gaps)
            lines.append(
                f"in training    {percent(score.training_gap)} on {count} training members"
            )
        else:
            lines.append(f"last 100 slots {percent(score.late_gap)}")
    return [*lines, "", score.explanation] if score.explanation else lines
