"""Statistics for a few seeds, after Agarwal et al. (2021). Lower is better, and inf is a value."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from hdmap_gym.base.arrays import Floats

MIN_SEEDS = 5  # with fewer, a bootstrap interval is far too narrow
RESAMPLES = 2_000


class Estimate(NamedTuple):
    """A value with its 95% interval, which is None where there are too few seeds."""

    value: float
    low: float | None
    high: float | None


def iqm(values: Any, axis: int = -1) -> Any:
    """The interquartile mean: that of what is left without the best and the worst quarter."""
    return stats.trim_mean(values, 0.25, axis=axis)


def iqm_estimate(by_problem: Sequence[Floats], interval: bool = True) -> Estimate:
    """The IQM over the runs of all problems. The bootstrap resamples within each problem."""
    seeds = min(len(runs) for runs in by_problem) if interval else 0

    def pooled(*samples: Floats, axis: int = -1) -> Any:
        if len({sample.shape[axis] for sample in samples}) > 1:
            return _weighted_iqm(samples)
        return iqm(np.concatenate(samples, axis=axis), axis)

    return _estimate(pooled, by_problem, seeds)


def chance_to_beat(ours: Sequence[Floats], theirs: Sequence[Floats]) -> Estimate:
    """The chance that our run ends below theirs, on a random problem. Ties count half."""

    def mean_chance(*samples: Floats, axis: int = -1) -> Any:
        chances = []
        for our, their in zip(samples[: len(ours)], samples[len(ours) :], strict=True):
            test = stats.mannwhitneyu(their, our, axis=axis, method="asymptotic")
            chances.append(test.statistic / (our.shape[axis] * their.shape[axis]))
        return np.mean(chances, axis=0)

    samples = [*ours, *theirs]
    return _estimate(mean_chance, samples, min(len(runs) for runs in samples))


def curve_band(gaps: Floats) -> tuple[Floats, Floats | None, Floats | None]:
    """From gaps of shape (points, seeds): each point's IQM, and its interval if seeds suffice."""
    if gaps.shape[1] < MIN_SEEDS:
        return iqm(gaps), None, None
    low, high = _interval(iqm, [gaps])
    return iqm(gaps), low, high


def _weighted_iqm(samples: Sequence[Floats]) -> Any:
    """The IQM in which each problem weighs the same, however many seeds it has."""
    values = np.concatenate(samples, axis=-1)
    weights = np.concatenate([np.full(part.shape[-1], 1 / part.shape[-1]) for part in samples])
    order = np.argsort(values, axis=-1)
    edges = np.cumsum(weights[order], axis=-1) / len(samples)
    inside = np.diff(edges.clip(0.25, 0.75), axis=-1, prepend=0.25)
    return (np.where(inside > 1e-12, np.take_along_axis(values, order, -1), 0) * inside).sum(-1) * 2


def _estimate(statistic: Callable[..., Any], samples: Sequence[Floats], seeds: int) -> Estimate:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about a p-value, which is not used
        value = float(statistic(*samples))
    if seeds < MIN_SEEDS or math.isnan(value):
        return Estimate(value, None, None)
    low, high = _interval(statistic, samples)
    return Estimate(value, float(low), float(high))


def _interval(statistic: Callable[..., Any], samples: Sequence[Floats]) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy's own interval interpolates, which inf spoils
        found = stats.bootstrap(
            samples,
            statistic,
            n_resamples=RESAMPLES,
            batch=250,
            axis=-1,
            method="percentile",
            rng=np.random.default_rng(0),
        )
    return np.quantile(found.bootstrap_distribution, [0.025, 0.975], axis=-1, method="inverted_cdf")
