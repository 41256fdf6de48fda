"""The report's pictures of a family: the gaps in and out of training, and regret slot by slot."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.limits import EPISODE_STEPS
from hdmap_gym.kinds.family.problem import Family
from hdmap_gym.kinds.family.score import FamilyScore, interquartile_mean
from hdmap_gym.scoring.panels import Curves, Learned, LearnedByAlgo, Panel

_STRIDE = 10  # slots between the points of a curve that a run's result keeps
_SHARES = np.linspace(0, 1, 101)
_IN_TRAINING = "on training members"


def details_of(score: FamilyScore) -> dict[str, Any]:
    if score.training_gaps:
        return {"gaps": score.gaps, "training_gaps": score.training_gaps}
    return {
        "gaps": score.gaps,
        "regret": np.cumsum(score.gap_by_slot)[_STRIDE - 1 :: _STRIDE].tolist(),
    }


def gap_by_member(runs: LearnedByAlgo) -> list[Panel]:
    def sorted_gaps(key: str) -> dict[str, Floats]:
        return _over_seeds(
            runs, key, lambda gaps: np.quantile(gaps, _SHARES, method="inverted_cdf")
        )

    if not (held_out := sorted_gaps("gaps")):
        return []
    return [
        Curves(
            name="members",
            caption="The gap on each test member, from the best to the worst, beside those on the "
            "training members: the interquartile mean over seeds.",
            x_label="members, from the best to the worst (%)",
            y_label="gap (%)",
            x=100 * _SHARES,
            series=held_out,
            beside=sorted_gaps("training_gaps"),
            beside_label=_IN_TRAINING,
            are_gaps=True,
        )
    ]


def gap_by_training_members(runs: Mapping[Family, LearnedByAlgo]) -> list[Panel]:
    """A picture for each set of families that share their test members."""
    alike: dict[Any, list[Family]] = {}
    for family in sorted(runs, key=lambda family: family.members or math.inf):
        alike.setdefault(family.test, []).append(family)

    def by_family(families: Sequence[Family], key: str) -> dict[str, Floats]:
        found = [_over_seeds(runs[one], key, interquartile_mean) for one in families]
        algos = dict.fromkeys(algo for one in found for algo in one)
        return {algo: np.array([one.get(algo, np.nan) for one in found]) for algo in algos}

    return [
        Curves(
            name="training-members" + f"-{number}" * (number > 1),
            caption="The gap on the held-out members against the number of members in training, "
            "beside the gap on those: the interquartile mean over seeds. With no limit, a learner "
            "meets no member twice.",
            x_label="training members",
            y_label="gap (%)",
            x=[f"{one.members:,}" if one.members else "no limit" for one in families],
            series=by_family(families, "gaps"),
            beside=by_family(families, "training_gaps"),
            beside_label=_IN_TRAINING,
            are_gaps=True,
        )
        for number, families in enumerate((one for one in alike.values() if one[1:]), start=1)
    ]


def regret_by_slot(runs: LearnedByAlgo) -> Panel:
    return Curves(
        name="regret-by-slot",
        caption="What an agent has lost so far on a test member, in slots of that member's optimal "
        "cost: the mean over the members, and the interquartile mean over seeds. It bends as the "
        "agent learns.",
        x_label="slot of the episode",
        y_label="regret (slots of the optimal cost)",
        x=np.arange(_STRIDE, EPISODE_STEPS + 1, _STRIDE, dtype=float),
        series=_over_seeds(runs, "regret", np.asarray),
    )


def _over_seeds(runs: LearnedByAlgo, key: str, summary: Any) -> dict[str, Floats]:
    def found(group: Sequence[Learned]) -> list[Any]:
        return [summary(np.array(run.details[key], float)) for run in group if key in run.details]

    return {algo: interquartile_mean(kept) for algo in runs if (kept := found(runs[algo]))}
