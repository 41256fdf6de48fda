"""Curves over the env steps of training: the gap, the regret, and whatever an agent logs."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from hdmap_gym.base.arrays import Floats, rows_in_force
from hdmap_gym.benchmark.results import Run, RunResult
from hdmap_gym.benchmark.statistics import curve_band
from hdmap_gym.reporting.figures import legend_below, series_style, short
from hdmap_gym.reporting.gap_axes import GapAxis
from hdmap_gym.reporting.scale import Yardstick

RunsByAlgo = Mapping[str, Sequence[Run]]
Points = Sequence[tuple[int, float]]

_MOST_POINTS = 100


class Curve(NamedTuple):
    """The interquartile mean over seeds, and its 95% band if there are seeds enough."""

    steps: Floats
    middle: Floats
    low: Floats | None
    high: Floats | None


def draw_gaps(
    figure: Any, runs: RunsByAlgo, algos: Sequence[str], yardsticks: Sequence[Yardstick]
) -> None:
    """Each arm's gap as training goes. A run that did not finish counts as the worst throughout.

    An arm's place in `algos` fixes its colour.
    """

    def gaps(result: RunResult) -> Points:
        return [(point.steps, point.gap) for point in result.curve if result.finished]

    axes = figure.subplots()
    curves = {algo: _curve([gaps(run.result) for run in group]) for algo, group in runs.items()}
    results = [run.result for group in runs.values() for run in group]
    shown = [one.gap.value for one in yardsticks] + [result.final_gap for result in results]
    axis = GapAxis(
        axes,
        np.concatenate([shown, *(curve.middle for curve in curves.values())]),
        results[0].kind.best().against,
        all(result.exact for result in results),
    )
    lines = {}
    for algo, curve in curves.items():
        style = series_style(algos.index(algo))
        off_the_top = axis.heights(curve.middle[-1]) >= axis.top
        label = arm_label(algo, runs[algo]) + " (off the top)" * int(off_the_top)
        lines[_draw(axes, curve, style, axis.heights)] = label
        if curve.low is None and curve.steps.max() and len(runs[algo]) > 1:
            axis.seeds(curve.steps[-1], runs[algo], style["color"])
    for index, (name, gap) in enumerate(yardsticks):
        grey: Any = {"color": "#888888", "linewidth": 0.9, "linestyle": (0, (8 / 3**index, 2))}
        estimated = " (estimated)" * (gap.std_error is not None)
        lines[axes.axhline(axis.heights(gap.value), **grey)] = name + estimated
    _finish(figure, axes, lines)


def regrets(result: RunResult) -> Points:
    return [(point.steps, point.regret) for point in result.curve if point.regret is not None]


def logged(name: str) -> Callable[[RunResult], Points]:
    return lambda result: [
        (steps, value)
        for steps, value in result.logs.get(name, ())
        if value is not None and math.isfinite(value)
    ]


def draw_series(
    figure: Any,
    runs: RunsByAlgo,
    algos: Sequence[str],
    points_of: Callable[[RunResult], Points],
    y_label: str,
    logarithmic: bool = False,
) -> None:
    """Each arm's curve of whatever `points_of` takes from a finished run."""
    axes, lines = figure.subplots(), {}
    for algo, group in runs.items():
        series = [points_of(run.result) for run in group if run.result.finished]
        if series := [points for points in series if points]:
            first = max(points[0][0] for points in series)
            curve = _curve(series, first)
            lines[_draw(axes, curve, series_style(algos.index(algo)))] = arm_label(algo, group)
    if logarithmic:
        axes.set_yscale("symlog", linthresh=1, linscale=0.4)
        axes.set_ylim(0, 2 * max(axes.dataLim.ymax, 1))
        axes.yaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set_ylabel(short(y_label, 40))
    _finish(figure, axes, lines)


def arm_label(algo: str, runs: Sequence[Run]) -> str:
    unranked = any(run.result.unranked for run in runs) and "unranked" not in algo
    return algo + " (unranked)" * unranked


def _curve(series: Sequence[Points], first: int = 0) -> Curve:
    """The seeds' series as one curve, at the steps of the series with the most points.

    Each series keeps its value until its next point, and is inf before its first.
    """
    steps = np.array([at for at, _ in max(series, key=len) if at >= first] or [first])
    steps = steps[np.unique(np.linspace(0, len(steps) - 1, _MOST_POINTS).round().astype(int))]
    table = np.empty((len(steps), len(series)))
    for column, points in zip(table.T, series, strict=True):
        latest = rows_in_force([at for at, _ in points], steps)
        latest[-1] = len(points) - 1
        column[:] = np.array([*(value for _, value in points), math.inf])[latest]
    return Curve(steps, *curve_band(table))


def _draw(
    axes: Axes, curve: Curve, style: dict[str, Any], heights: Callable[[Any], Any] = np.asarray
) -> Any:
    if curve.steps.max() == 0:  # a policy that does not learn
        return axes.axhline(heights(curve.middle[0]), **style)
    if curve.low is not None:
        band = heights([curve.low, curve.high])
        axes.fill_between(curve.steps, *band, color=style["color"], alpha=0.15, linewidth=0)
    marker = "o" if len(curve.steps) == 1 else None
    return axes.plot(curve.steps, heights(curve.middle), marker=marker, **style)[0]


def _finish(figure: Any, axes: Axes, lines: dict[Any, str]) -> None:
    axes.set_xlim(left=0)
    axes.set_xlabel("env steps")
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    legend_below(figure, list(lines), list(lines.values()))
