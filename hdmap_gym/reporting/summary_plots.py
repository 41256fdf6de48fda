"""Final gaps side by side: on each problem, and against each setting that was varied."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hdmap_gym.benchmark.arms import settings_key, settings_text
from hdmap_gym.benchmark.leagues import League
from hdmap_gym.reporting.curve_plots import arm_label
from hdmap_gym.reporting.figures import MARKERS, legend_below, series_style, short
from hdmap_gym.reporting.gap_axes import GapAxis
from hdmap_gym.reporting.scale import best_comparison

_COLUMNS = 3


def draw_overview(figure: Figure, league: League) -> None:
    axes, names = figure.subplots(), list(league.runs)
    best = [best_comparison(league.kinds[name], league.envs[name]) for name in names]
    axis = _axis(axes, league, names, [one.gap.value for one in best if one])
    lines: dict[Any, str] = {}
    for index, algo in enumerate(league.algos):
        offset = 0.7 * ((index + 0.5) / len(league.algos) - 0.5)
        colour, marker = series_style(index)["color"], MARKERS[index % len(MARKERS)]
        for place, name in enumerate(names):
            if (row := league.standing(name, algo)) and row.runs:
                axis.standing(place + offset, row, league.runs[name][algo], colour, marker)
        if runs := [run for name in names for run in league.runs[name].get(algo, ())]:
            lines[axes.plot([], [], marker, color=colour, markersize=4)[0]] = arm_label(algo, runs)
    bars = [
        axes.hlines(axis.heights(one.gap.value), place - 0.42, place + 0.42, "#999999", lw=0.9)
        for place, one in enumerate(best)
        if one
    ]
    lines |= dict.fromkeys(bars[:1], "best comparison policy")
    slant: Any = {"rotation": 40, "ha": "right"} if len(names) > 8 else {}
    labels = [short(name, 14) + _remarks(league, name) for name in names]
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
        axes.set_xticks(range(len(places)), [short(tick, 14) for tick in ticks], **slant)
        axes.set(title=short(name), xlabel=short(setting), xlim=(-0.5, len(places) - 0.5))
    legend_below(figure, list(lines.values()), list(lines))


def _numbers_first(value: Any) -> tuple[bool, float, str]:
    is_number = isinstance(value, int | float)
    return not is_number, value if is_number else 0, settings_key(value)


def _remarks(league: League, problem: str) -> str:
    """How a problem is scored, to go under its name: the y axis's label is for all problems."""
    bound = league.kinds[problem].best().against == "bound"
    estimated = not all(row.exact for row in league.by_problem[problem])
    return "\n(to a bound)" * bound + "\n(estimated)" * estimated


def _axis(
    axes: Axes, league: League, problems: Sequence[str], more: Sequence[float] = ()
) -> GapAxis:
    groups = [group for name in problems for group in league.runs[name].values()]
    results = [run.result for group in groups for run in group]
    against = {league.kinds[name].best().against for name in problems}
    return GapAxis(
        axes,
        [*more, *(result.final_gap for result in results)],
        against.pop() if len(against) == 1 else "mixed",
        exact=len(problems) > 1 or all(result.exact for result in results),
    )
