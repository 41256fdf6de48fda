"""Draws the panels that a kind of problem describes, whatever they are about.

The first of them is also half of the plot that a training run leaves in its folder.
"""

from collections import Counter
from collections.abc import Sequence
from functools import singledispatch
from typing import Any

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator, PercentFormatter

from hdmap_gym.base.figures import (
    MARKERS,
    PAGE_WIDTH,
    action_legend,
    legend_below,
    new_figure,
    save_figure,
    series_style,
    short,
    wrapped,
)
from hdmap_gym.base.files import PathLike
from hdmap_gym.base.labels import action_colour
from hdmap_gym.scoring.panels import Bars, Curves, Grids, HeatMaps, Lines, Panel, Scatter, Strips
from hdmap_gym.study.report.gap_plots import GapAxis, draw_gaps
from hdmap_gym.study.report.scale import yardsticks_to_draw
from hdmap_gym.study.results import Run

_MOST_ACTIONS = 16
_MOST_TICKS = 12
_ROOM = 1.6  # times the points' own range, that a scatter plot shows
_BESIDE: Any = {"linestyle": ":", "linewidth": 1, "markerfacecolor": "none"}
_GUARDED: Any = {"facecolor": "none", "edgecolor": "#222222", "hatch": "////", "linewidth": 0}


@singledispatch
def draw_panel(panel: Panel, figure: Any, algos: Sequence[str]) -> None:
    """Draw a panel of any kind. An arm's place in `algos` fixes its colour."""
    raise NotImplementedError(type(panel))


@draw_panel.register
def _strips(panel: Strips, figure: Any, algos: Sequence[str]) -> None:
    facets = figure.subplots(1, len(panel.facets), sharey=True, squeeze=False)[0]
    uses: Counter[int] = Counter()
    guarded = False
    for axes, (title, rows) in zip(facets, panel.facets.items(), strict=True):
        last = max(len(strip.actions) for strips in rows.values() for strip in strips if strip)
        for index, strips in enumerate(rows.values()):
            image, height = np.ones((len(strips), last, 3)), 0.86 / len(strips)
            for line, strip in ((line, strip) for line, strip in enumerate(strips) if strip):
                actions, codes = np.unique(strip.actions, return_inverse=True)
                colours = np.array([to_rgb(action_colour(action)) for action in actions.tolist()])
                image[line, : len(codes)] = colours[codes]
                uses.update(actions.tolist())
                if strip.guard_from is not None and strip.guard_from <= last:
                    corner = strip.guard_from - 0.5, index - 0.43 + line * height
                    axes.add_patch(Rectangle(corner, last + 0.5 - corner[0], height, **_GUARDED))
                    guarded = True
            extent = (0.5, last + 0.5, index + 0.43, index - 0.43)
            axes.imshow(image, extent=extent, aspect="auto", interpolation="nearest")
        axes.set(title=short(title, 12), xlim=(0.5, last + 0.5), ylim=(len(rows) - 0.5, -0.5))
        axes.set_yticks(range(len(rows)), [wrapped(label, 22) for label in rows])
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
        axes.xaxis.set_major_locator(MaxNLocator(6 // len(facets) + 1, integer=True))
    facets[len(facets) // 2].set_xlabel(panel.x_label)
    common = sorted(action for action, _ in uses.most_common(_MOST_ACTIONS))
    more = {"the guard's choice": Patch(**_GUARDED)} if guarded else {}
    action_legend(figure, common, panel.types, more)


@draw_panel.register
def _grids(panel: Grids, figure: Any, algos: Sequence[str]) -> None:
    shape, whole = (len(panel.rows), len(panel.columns)), figure.figure
    whole.set_figheight(max(whole.get_figheight(), 1.2 + shape[0]))
    plots = figure.subplots(*shape, sharex=True, sharey=True, squeeze=False)
    colours = np.array([to_rgb(action_colour(action)) for action in range(len(panel.actions))])
    uses: Counter[int] = Counter()
    for row, (label, grids) in zip(plots, panel.rows.items(), strict=True):
        for axes, column, (actions, pale) in zip(row, panel.columns, grids, strict=True):
            image = np.dstack([colours[actions.T], np.where(pale.T, 0.35, 1)])
            edges = (np.arange(ages + 1) + 0.5 for ages in actions.shape)
            axes.pcolormesh(*edges, image, rasterized=True)
            axes.set_title(f"{wrapped(label, 22)}\n{column}", size=6.5, pad=2)
            uses.update(actions.ravel().tolist())
    # Most of a policy's changes are at young ages.
    ticks = [age for age in (1, 3, 10, 30, 100) if age <= len(actions)]
    ends = 0.7, len(actions) + 0.5
    plots[0, 0].set(xscale="log", yscale="log", xlim=ends, ylim=ends)
    plots[0, 0].set_xticks(ticks, map(str, ticks))
    plots[0, 0].set_yticks(ticks, map(str, ticks))
    plots[0, 0].minorticks_off()
    for axes in plots[-1]:
        axes.set_xlabel(panel.x_label)
    figure.supylabel(panel.y_label, size=8)
    common = sorted(action for action, _ in uses.most_common(_MOST_ACTIONS))
    patches = [Patch(color=colours[action]) for action in common]
    labels = [short(panel.actions[action], 30) for action in common]
    legend_below(figure, patches, labels, handlelength=1.2)


@draw_panel.register
def _lines(panel: Lines, figure: Any, algos: Sequence[str]) -> None:
    """One small plot for each series: on a shared scale, the largest would hide the rest."""
    plots = figure.subplots(max(len(panel.series), 1), sharex=True, squeeze=False)[:, 0]
    for axes, (label, values) in zip(plots, panel.series.items(), strict=False):
        edges = np.arange(len(values) + 1) + 0.5
        axes.stairs(values, edges, fill=True, color=_colour(label, algos))
        note = f" ({panel.notes[label]})" if label in panel.notes else ""
        axes.set_title(wrapped(label, 44) + note, loc="left", size=7.5, pad=2)
        axes.set_ylim(bottom=0, top=None if np.any(values) else 1)
        axes.yaxis.set_major_locator(MaxNLocator(2 if len(plots) > 2 else 5))
        axes.yaxis.set_major_formatter("{x:g}")
    plots[-1].xaxis.set_major_locator(MaxNLocator(8, integer=True))
    plots[-1].set_xlabel(panel.x_label)
    figure.supylabel(panel.y_label, size=8)


@draw_panel.register
def _curves(panel: Curves, figure: Any, algos: Sequence[str]) -> None:
    axes, lines = figure.subplots(), {}
    heights: Any = np.asarray
    if panel.are_gaps:
        heights = GapAxis(axes, np.hstack([*panel.series.values(), *panel.beside.values()])).heights
    labelled = isinstance(panel.x[0], str)
    colours = [*algos, *(label for label in panel.series if label not in algos)]
    for label, values in panel.series.items():
        marker = MARKERS[colours.index(label) % len(MARKERS)] if labelled else None
        style = {"color": _colour(label, colours), "marker": marker, "markersize": 4}
        lines[label] = axes.plot(panel.x, heights(values), **style)[0]
        if label in panel.beside:
            axes.plot(panel.x, heights(panel.beside[label]), **style, **_BESIDE)
    if panel.beside:
        lines[panel.beside_label] = axes.plot([], [], color="#555555", **_BESIDE)[0]
    axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
    axes.grid(axis="y", color="#EEEEEE")
    legend_below(figure, list(lines.values()), list(lines))


@draw_panel.register
def _bars(panel: Bars, figure: Any, algos: Sequence[str]) -> None:
    axes, places = figure.subplots(), np.arange(len(panel.categories))
    width = 0.8 / max(len(panel.series), 1)
    bars = [
        axes.bar(places - 0.4 + (index + 0.5) * width, values, width, color=_colour(label, algos))
        for index, (label, values) in enumerate(panel.series.items())
    ]
    axes.axhline(0, color="#222222", linewidth=0.6)
    axes.set_xticks(*_thinned(panel.categories))
    axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
    legend_below(figure, bars, list(panel.series))


@draw_panel.register
def _heat_maps(panel: HeatMaps, figure: Any, algos: Sequence[str]) -> None:
    plots = figure.subplots(len(panel.maps), sharex=True, squeeze=False)[:, 0]
    for axes, (label, shares) in zip(plots, panel.maps.items(), strict=True):
        extent = (0.5, shares.shape[1] + 0.5, len(shares) - 0.5, -0.5)
        style = {"aspect": "auto", "interpolation": "nearest", "vmin": 0, "vmax": 1}
        image = axes.imshow(shares, extent=extent, cmap="cividis", **style)
        axes.set_title(wrapped(label, 44), loc="left", size=7.5, pad=2)
        axes.set_yticks(*_thinned(panel.rows, 4), size=6.5)
    plots[-1].xaxis.set_major_locator(MaxNLocator(8, integer=True))
    plots[-1].set_xlabel(panel.x_label)
    figure.colorbar(
        image, ax=list(plots), label=panel.colour_label, format=PercentFormatter(1), aspect=40
    )


@draw_panel.register
def _scatter(panel: Scatter, figure: Any, algos: Sequence[str]) -> None:
    axes = figure.subplots()
    across = np.concatenate([points[:, 0] for points in panel.series.values()])
    low, high, marks = across.min() / _ROOM, across.max() * _ROOM, []
    for label, points in panel.series.items():
        marker = MARKERS[algos.index(label) % len(MARKERS)]
        style = {"color": _colour(label, algos), "mfc": "none", "ms": 3.5, "mew": 0.6}
        marks += axes.plot(*points.clip(low, high).T, marker, clip_on=False, **style)
    axes.axline((low, low), (high, high), color="#888888", linewidth=0.7)
    axes.set(xlabel=panel.x_label, ylabel=panel.y_label, ylim=(low, high))
    axes.set_xlim(across.min() / 1.05, across.max() * 1.05)
    legend_below(figure, marks, list(panel.series))


def _colour(label: str, algos: Sequence[str]) -> str:
    return str(series_style(algos.index(label))["color"]) if label in algos else "#999999"


def _thinned(labels: Sequence[str], most: int = _MOST_TICKS) -> tuple[range, list[str]]:
    places = range(0, len(labels), -(-len(labels) // most))
    return places, [short(labels[place], 12) for place in places]


def save_run_plot(run: Run, path: PathLike) -> None:
    """The run's learning curve, beside its kind's first picture of what it learned."""
    run = Run(run.result.model_copy(update={"status": "done"}), run.policy)  # also after Ctrl-C
    result = run.result
    name = result.label or result.algo
    panels = result.kind.panels({name: [run.learned]})[:1]
    trained = "training" not in result.kind.listing.measure.left_out or not panels
    with new_figure(PAGE_WIDTH, 3.2) as figure:
        parts = list(figure.subfigures(1, trained + len(panels), squeeze=False)[0])
        if trained:
            yardsticks = yardsticks_to_draw(result.kind, result.env, [run])
            draw_gaps(parts.pop(0), {name: [run]}, [name], yardsticks)
        for panel, part in zip(panels, parts, strict=True):
            draw_panel(panel, part, [name])
        figure.suptitle(f"{short(name)} on {short(result.problem_name)}, seed {result.seed}")
        save_figure(figure, path, overwrite=True)
