"""Plots of gaps, on an axis that runs from exactly 0 to infinity.

First come the curves over the env steps of training: the gap, the regret, a critic's error, and
whatever an agent logs. Then come the final gaps side by side: on each problem, and against each
varied setting.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, NullLocator

from hdmap_gym.base.arrays import Floats, rows_in_force
from hdmap_gym.base.figures import (
    MARKERS,
    legend_below,
    numbered_if_long,
    series_style,
    short,
    wrapped,
)
from hdmap_gym.base.labels import percent
from hdmap_gym.scoring.kind import Kind
from hdmap_gym.study.ranking import League, Standing, curve_band
from hdmap_gym.study.report.scale import MEASURED_FROM, Yardstick, against, best_comparison
from hdmap_gym.study.results import Run, RunResult
from hdmap_gym.study.settings import settings_key, settings_text

RunsByAlgo = Mapping[str, Sequence[Run]]
Points = Sequence[tuple[int, float]]

_LINEAR_BELOW = 0.01  # percent; the axis is logarithmic above this, so that 0 has a place
_MOST_POINTS = 100  # of a curve
_COLUMNS = 3  # of panels


class GapAxis:
    """Makes the y axis one of gaps in percent. Whatever is too large is drawn at its top."""

    def __init__(self, axes: Axes, gaps: Iterable[float]) -> None:
        self.axes = axes
        shown = 100 * np.array([0.0, *filter(math.isfinite, gaps)])
        self.top = 2.5 * float(np.clip(shown.max(), 1, 1e4))
        least = shown.min()  # an estimate may be below 0
        axes.set_yscale("symlog", linthresh=_LINEAR_BELOW, linscale=0.6)
        axes.set_ylim(min(-0.15 * _LINEAR_BELOW, 1.5 * least), self.top)
        powers = [10.0**power for power in range(-2, math.floor(math.log10(self.top)) + 1)]
        axes.set_yticks([*(-power for power in powers if -power >= least), 0, *powers])
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_locator(NullLocator())

    def label(self, kinds: Sequence[Kind[Any]], exact: bool) -> Self:
        bases = {against(kind) for kind in kinds}
        base = bases.pop() if len(bases) == 1 else "mixed"
        name = kinds[0].listing.measure.name + (f" to {MEASURED_FROM[base]}" if base else "")
        self.axes.set_ylabel(f"{'' if exact else 'estimated '}{name} (%)")
        return self

    def heights(self, gaps: Any) -> Any:
        return np.minimum(100 * np.asarray(gaps, float), self.top)

    def seeds(self, x: float, runs: Sequence[Run], colour: str) -> None:
        """Each run's final gap, as a small ring."""
        gaps = self.heights([run.result.final_gap for run in runs])
        style: Any = {"markersize": 2.5, "markerfacecolor": "none", "markeredgewidth": 0.6}
        self.axes.plot([x] * len(gaps), gaps, "o", color=colour, clip_on=False, **style)

    def standing(
        self, x: float, row: Standing, runs: Sequence[Run], colour: str, marker: str
    ) -> None:
        """An arm's gap with its interval, or with each seed where they are too few for one."""
        value, low, high = self.heights(row.gap)
        if row.gap.low is not None:
            self.axes.plot([x, x], [low, high], color=colour, linewidth=1)
        elif len(runs) > 1:
            self.seeds(x, runs, colour)
        self.axes.plot(x, value, marker, color=colour, markersize=4, clip_on=False)
        if value == self.top:
            self.axes.text(x, 1.3 * self.top, percent(row.gap.value), ha="center", size=6)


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
    axis = GapAxis(axes, np.concatenate([shown, *(curve.middle for curve in curves.values())]))
    axis.label([results[0].kind], all(result.exact for result in results))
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
        estimated = " (estimated)" * (not gap.exact)
        lines[axes.axhline(axis.heights(gap.value), **grey)] = name + estimated
    _finish(figure, axes, lines)


def on_curve(field: str) -> Callable[[RunResult], Points]:
    """One field of the learning curve's points, where they have it."""
    return lambda result: [
        (point.steps, value)
        for point in result.curve
        if (value := getattr(point, field)) is not None
    ]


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


def draw_critics(figure: Any, runs: RunsByAlgo, algos: Sequence[str], field: str) -> None:
    """An error or a bias falls by orders of magnitude, and a bias may have either sign."""
    label = field.replace("critic_", "the critic's ") + ", in units of reward"
    draw_series(figure, runs, algos, on_curve(field), label)
    axes = figure.axes[0]
    heights = np.concatenate([line.get_ydata() for line in axes.lines] or [[]])
    sizes = abs(heights[np.isfinite(heights) & (heights != 0)])
    least = max(sizes.min(), 1e-3 * sizes.max()) if sizes.size else 1.0
    axes.set_yscale("symlog", linthresh=10 ** math.floor(math.log10(least)), linscale=0.5)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.axhline(0, color="#222222", linewidth=0.6)
    axes.autoscale(axis="y")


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


def draw_overview(figure: Figure, league: League) -> None:
    axes, names = figure.subplots(), list(league.runs)
    best = [best_comparison(league.kinds[name], league.envs[name]) for name in names]
    axis = _axis(axes, league, names, [one.gap.value for one in best if one])
    lines: dict[Any, str] = {}
    shown = numbered_if_long(league.algos)
    for index, algo in enumerate(league.algos):
        offset = 0.7 * ((index + 0.5) / len(league.algos) - 0.5)
        colour, marker = series_style(index)["color"], MARKERS[index % len(MARKERS)]
        for place, name in enumerate(names):
            if (row := league.standing(name, algo)) and row.runs:
                axis.standing(place + offset, row, league.runs[name][algo], colour, marker)
        if runs := [run for name in names for run in league.runs[name].get(algo, ())]:
            lines[axes.plot([], [], marker, color=colour, markersize=4)[0]] = arm_label(
                shown[algo], runs
            )
    bars = [
        axes.hlines(axis.heights(one.gap.value), place - 0.42, place + 0.42, "#999999", lw=0.9)
        for place, one in enumerate(best)
        if one
    ]
    lines |= dict.fromkeys(bars[:1], "best comparison policy")
    slant: Any = {"rotation": 40, "ha": "right"} if len(names) > 8 else {}
    labels = [wrapped(name, 14) + _remarks(league, name) for name in names]
    axes.set_xticks(range(len(names)), labels, **slant)
    axes.set_xlim(-0.5, len(names) - 0.5)
    axes.grid(axis="y", color="#EEEEEE")
    legend_below(figure, list(lines), list(lines.values()))


def varied_settings(league: League) -> list[str]:
    """The settings in which the league's arms differ."""
    values = defaultdict(set)
    for arm in league.arms.values():
        for name, value in arm.varied.items():
            values[name].add(settings_key(value))
    return sorted(name for name in values if len(values[name]) > 1)


def varied_height(league: League) -> float:
    return 0.7 + 2.2 * math.ceil(len(league.runs) / _COLUMNS)


def draw_varied(figure: Figure, league: League, setting: str) -> None:
    """A panel for each problem, with a line through the arms that differ in this setting alone."""
    arms = [league.arms[algo] for algo in league.algos if setting in league.arms[algo].varied]
    values = {settings_key(arm.varied[setting]): arm.varied[setting] for arm in arms}
    places = sorted(values, key=lambda key: _numbers_first(values[key]))
    families = defaultdict(list)
    for arm in sorted(arms, key=lambda arm: places.index(settings_key(arm.varied[setting]))):
        others = settings_text({name: arm.varied[name] for name in arm.varied if name != setting})
        families[f"{arm.family} ({others})" if others else arm.family].append(arm)

    columns, lines = min(_COLUMNS, len(league.runs)), {}
    for number, name in enumerate(league.runs, start=1):
        axes = figure.add_subplot(math.ceil(len(league.runs) / columns), columns, number)
        axis = _axis(axes, league, [name])
        for index, (family, members) in enumerate(families.items()):
            style, marker = series_style(index), MARKERS[index % len(MARKERS)]
            offset, path = 0.3 * ((index + 0.5) / len(families) - 0.5), []
            for arm in members:
                if (row := league.standing(name, arm.name)) and row.rank:
                    x = places.index(settings_key(arm.varied[setting])) + offset
                    axis.standing(x, row, league.runs[name][arm.name], style["color"], marker)
                    path.append((x, axis.heights(row.gap.value)))
            across, up = zip(*path, strict=True) if path else ((), ())
            lines[family] = axes.plot(across, up, marker=marker, markersize=4, lw=0.8, **style)[0]
        ticks = [settings_text({"": values[key]}).removeprefix("=") for key in places]
        slant: Any = {"rotation": 40, "ha": "right"} if len("".join(ticks)) > 24 else {}
        axes.set_xticks(range(len(places)), [wrapped(tick, 14) for tick in ticks], **slant)
        axes.set(title=wrapped(name, 26), xlabel=short(setting), xlim=(-0.5, len(places) - 0.5))
    legend_below(figure, list(lines.values()), list(lines))


def _numbers_first(value: Any) -> tuple[bool, float, str]:
    is_number = isinstance(value, int | float)
    return not is_number, value if is_number else 0, settings_key(value)


def _remarks(league: League, problem: str) -> str:
    """How a problem is scored, to go under its name: the y axis's label is for all problems."""
    bound = against(league.kinds[problem]) == "bound"
    estimated = not all(row.exact for row in league.by_problem[problem])
    return "\n(to a bound)" * bound + "\n(estimated)" * estimated


def _axis(
    axes: Axes, league: League, problems: Sequence[str], more: Sequence[float] = ()
) -> GapAxis:
    groups = [group for name in problems for group in league.runs[name].values()]
    results = [run.result for group in groups for run in group]
    return GapAxis(axes, [*more, *(result.final_gap for result in results)]).label(
        [league.kinds[name] for name in problems],
        exact=len(problems) > 1 or all(result.exact for result in results),
    )
