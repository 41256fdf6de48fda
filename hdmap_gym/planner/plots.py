"""Pictures of one site: a sweep, as lines over one parameter or maps over two, and its traffic."""

from collections.abc import Sequence
from itertools import groupby
from statistics import median
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.figures import (
    MARKERS,
    PAGE_WIDTH,
    log_axis,
    new_figure,
    save_figure,
    series_style,
    short,
)
from hdmap_gym.base.files import PathLike
from hdmap_gym.base.labels import action_colour, action_label
from hdmap_gym.base.units import HOUR
from hdmap_gym.kinds.clock.hours import WEEKDAYS
from hdmap_gym.planner.sweeps import Sweep

_MOST_LINES = _MOST_TYPES = 12
_FIGURES = {
    "average_cost": "average cost",
    "mean_age": "mean age (slots)",
    "mean_payment": "mean payment per slot",
}
# Paul Tol's pale set, apart from the actions' colours.
_STRUCTURES = {
    "LH": "#222255",
    "HL": "#BB5566",
    "None-L": "#BBCCEE",
    "None-H": "#EEEEBB",
    None: "#FFFFFF",
}


def save_sweep_plot(found: Sweep, path: PathLike) -> None:
    with new_figure(PAGE_WIDTH, 5.2) as figure:
        (_draw_lines if len(found.parameters) == 1 else _draw_maps)(figure, found)
        save_figure(figure, path, overwrite=True)


def draw_thresholds(axes: Axes, found: Sweep) -> None:
    """Each action's first age. A line breaks where its action gets no age."""
    (grid,), names = found.grids, found.points[0].solution.problem.names
    actions = found.actions
    if len(actions) > _MOST_LINES:
        actions = [actions[round(at)] for at in np.linspace(0, len(actions) - 1, _MOST_LINES)]
    lines = []
    for index, action in enumerate(actions):
        ages = [point.thresholds().get(action, np.nan) for point in found.points]
        style: Any = {"color": action_colour(action), "marker": MARKERS[index % len(MARKERS)]}
        lines += axes.plot(grid, ages, markersize=1.8 if len(grid) > 30 else 3, **style)
    labels = [short(action_label(action, names)) for action in actions]
    axes.update_datalim([(min(grid), 1), (max(grid), 1)], updatey=False)  # even with no threshold
    axes.set_ylabel("threshold (age in slots)")
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set_ylim(0, axes.get_ylim()[1] * 1.12)
    _parameter_axis(axes, "x", found.parameters[0], grid)
    _mark_structures(axes, found)
    columns = 3 if max(map(len, labels)) < 12 else 2
    axes.legend(lines, labels, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns)


def draw_costs(axes: Axes, found: Sweep) -> None:
    """The optimum's average cost beside that of each policy that was scored."""
    series = [("optimal", [point.solution.average_cost for point in found.points])]
    for name in found.points[0].scores:
        series.append((name, [point.scores[name].average_cost for point in found.points]))
    lines = [
        axes.plot(found.grids[0], costs, marker=".", markersize=3, **series_style(index))[0]
        for index, (_, costs) in enumerate(series)
    ]
    labels = [short(name) + " (infinite)" * bool(np.isinf(costs).any()) for name, costs in series]
    axes.set_ylabel("average cost")
    axes.set_ylim(bottom=0)
    _parameter_axis(axes, "x", found.parameters[0], found.grids[0])
    axes.legend(lines, labels, loc="lower center", bbox_to_anchor=(0.45, 1), ncols=3)


def draw_structures(axes: Axes, found: Sweep) -> None:
    """Theorem 1's structure over two parameters."""
    kinds, met = list(_STRUCTURES), [point.solution.structure for point in found.points]
    colours = ListedColormap(list(_STRUCTURES.values()))
    codes = [kinds.index(kind) for kind in met]
    _draw_map(axes, found, codes, cmap=colours, vmin=0, vmax=len(kinds) - 1)
    shown = [kind for kind in kinds if kind in met]
    patches = [Patch(facecolor=_STRUCTURES[kind], edgecolor="#555555") for kind in shown]
    place: Any = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
    axes.legend(patches, [kind or "other" for kind in shown], ncols=4, handlelength=1, **place)


def _draw_lines(figure: Figure, found: Sweep) -> None:
    first, costs, ages, frontier = figure.subplots(2, 2).flat
    (name,), (grid,) = found.parameters, found.grids
    age, payment = (_figure(found, key) for key in ("mean_age", "mean_payment"))
    style = {"marker": ".", "markersize": 3, **series_style(0)}
    curves = [(ages, age, "mean_age")]
    if found.actions:
        draw_thresholds(first, found)
    else:  # with changing traffic they are too many for one plot, and never recruiting has none
        curves.append((first, payment, "mean_payment"))
    for axes, values, key in curves:
        axes.plot(grid, values, **style)
        axes.set_ylabel(_FIGURES[key])
        _parameter_axis(axes, "x", name, grid)
    _mark_never(ages, grid, age)
    draw_costs(costs, found)
    frontier.plot(payment, age, **style)
    frontier.set(xlabel=_FIGURES["mean_payment"], ylabel=_FIGURES["mean_age"])
    finite = np.flatnonzero(np.isfinite(age))
    _mark_never(frontier, payment, age)
    for end in {*finite[:1], *finite[-1:]}:
        right = payment[end] > np.mean(frontier.get_xlim())
        frontier.annotate(
            f"{short(name, 16)} = {grid[end]:.3g}",
            (payment[end], age[end]),
            xytext=(-4 if right else 4, 4),
            textcoords="offset points",
            ha="right" if right else "left",
        )


def _mark_never(axes: Axes, places: Sequence[float], ages: Sequence[float]) -> None:
    """Never recruiting has no finite age, so it is marked along the top edge."""
    if never := [place for place, age in zip(places, ages, strict=True) if np.isinf(age)]:
        style: Any = {"color": "#555555", "markersize": 4, "clip_on": False}
        edge = axes.get_xaxis_transform()
        axes.plot(never, [1] * len(never), "^", transform=edge, label="never recruits", **style)
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1))


def _draw_maps(figure: Figure, found: Sweep) -> None:
    maps = [(label, _figure(found, key)) for key, label in _FIGURES.items()]
    for name in found.points[0].scores:
        gaps = [100 * point.scores[name].gap for point in found.points]
        maps.append((f"gap of {short(name)} (%)", gaps))
    names = found.points[0].solution.problem.names
    for action in found.actions if len(found.actions) <= 3 else []:
        ages = [point.thresholds().get(action, np.nan) for point in found.points]
        maps.append((f"threshold of {short(action_label(action, names))}", ages))
    structured = any(point.solution.structure for point in found.points)
    rows = (len(maps) + structured + 1) // 2
    figure.set_figheight(2.5 * rows)
    panels = list(figure.subplots(rows, 2).flat)
    if structured:
        draw_structures(panels.pop(0), found)
    for label, values in maps:
        axes = panels.pop(0)
        if label == _FIGURES["mean_age"] and np.isinf(values).any():
            axes.set_title("blank: never recruits")
        figure.colorbar(_draw_map(axes, found, values, cmap="cividis"), ax=axes, label=label)
    for unused in panels:
        unused.remove()


def _draw_map(axes: Axes, found: Sweep, values: Sequence[float], **style: Any) -> Any:
    across, up = found.grids
    table = np.reshape(values, (len(across), len(up)))[np.ix_(np.argsort(across), np.argsort(up))]
    for axis, name, grid in zip("xy", found.parameters, found.grids, strict=True):
        _parameter_axis(axes, axis, name, grid)
    cells = np.ma.masked_invalid(table.T)
    return axes.pcolormesh(_edges(across), _edges(up), cells, rasterized=True, **style)


def _edges(grid: Sequence[float]) -> Any:
    logarithmic = _is_logarithmic(grid)
    centres = np.log(np.sort(grid)) if logarithmic else np.sort(grid)
    halves = np.diff(centres) / 2 if len(grid) > 1 else np.array([abs(grid[0]) / 10 or 0.1])
    edges = np.r_[centres[0] - halves[0], centres[:-1] + halves, centres[-1] + halves[-1]]
    return np.exp(edges) if logarithmic else edges


def _is_logarithmic(grid: Sequence[float]) -> bool:
    return min(grid) > 0 and max(grid) >= 100 * min(grid) and median(grid) < max(grid) / 4


def _parameter_axis(axes: Axes, axis: str, name: str, grid: Sequence[float]) -> None:
    axes.set(**{f"{axis}label": short(name, 40)})
    if _is_logarithmic(grid):
        log_axis(axes, axis)


def _mark_structures(axes: Axes, found: Sweep) -> None:
    """Name each stretch of one structure, with a line between stretches."""
    points = sorted(found.points, key=lambda point: point.values)
    before = None
    for kind, stretch in groupby(points, lambda point: point.solution.structure):
        values = [point.values[0] for point in stretch]
        if before is not None:
            axes.axvline((before + values[0]) / 2, color="#BBBBBB", linewidth=0.7, zorder=0)
        place: Any = {"transform": axes.get_xaxis_transform(), "ha": "center", "va": "top"}
        axes.text(median(values), 0.99, kind or "", color="#555555", size=7, **place)
        before = values[-1]


def _figure(found: Sweep, key: str) -> list[float]:
    return [getattr(point.solution, key) for point in found.points]


def save_profile_plot(profiles: Sequence[Floats], names: tuple[str, ...], path: PathLike) -> None:
    """A panel for each table of vehicles per second by hour and type, of a day or of a week.

    An hour that was never observed is left blank.
    """
    with new_figure(PAGE_WIDTH, 0.4 + 2.4 * len(profiles)) as figure:
        panels = figure.subplots(len(profiles), squeeze=False)[:, 0]
        for axes, profile in zip(panels, profiles, strict=True):
            rates = profile[:, :_MOST_TYPES] * HOUR
            lines = []
            for index, column in enumerate(rates.T):
                style = series_style(index) | {"color": action_colour(1 << index)}
                edges = np.arange(len(rates) + 1)
                lines.append(axes.stairs(column, edges, baseline=None, linewidth=1.4, **style))
            axes.set(
                ylabel="vehicles per hour",
                xlim=(0, len(rates)),
                ylim=(0, 1.05 * np.nanmax(rates, initial=0) or 1),
            )
            if len(rates) == 24:
                axes.set(xlabel="hour of the day", xticks=range(0, 25, 3))
            else:
                axes.set_xticks(range(0, len(rates), 24), WEEKDAYS, ha="left")
                axes.set_xlabel("day of the week")
        labels = [short(name) for name in names[:_MOST_TYPES]]
        figure.legend(lines, labels, loc="outside upper center", ncols=min(4, len(labels)))
        save_figure(figure, path, overwrite=True)
