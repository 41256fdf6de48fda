"""The page's three pictures.

One is the curve of freshness against budget, with this plan and its rivals marked. One shows what
half and twice each guess would do. The last has the sites as dots on a plain map; where they are
too many, each dot stands for a small area.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.figures import log_axis, new_figure, png_and_pdf
from hdmap_gym.planner.network.outlook import Outlook
from hdmap_gym.planner.network.plan import Plan
from hdmap_gym.planner.network.rules import Outcome
from hdmap_gym.planner.page.tables import doubt_name
from hdmap_gym.planner.page.words import Units, mean_age_name, number, site_names, sites

_MARKS: dict[str, Any] = {
    "this plan": {"marker": "o", "color": "#BB5566", "markersize": 8},
    "with more money": {"marker": ">", "color": "#117733", "markersize": 6},
    "cheapest that keeps the promise": {"marker": "s", "color": "#997700", "markersize": 6},
    "equal shares": {"marker": "x", "color": "#000000", "markersize": 6},
    "rule of thumb": {"marker": "+", "color": "#AA4499", "markersize": 8},
}

WIDTH, _MARGIN, _MOST_HEIGHT = 640, 14, 520
_MOST_DOTS, _CELL = 2_000, 12
_COLOURS = ("#FDE725", "#5EC962", "#21918C", "#3B528B", "#440154")  # viridis, fresh to stale
_NEVER_COLOUR = "#BBBBBB"
_KM_A_DEGREE = 111.2


def curve_png(plan: Plan, seen: Outlook) -> bytes:
    """The mean age against spending; or the loss, if a map that is never updated has no mean."""
    units = Units.of(plan)
    by_age = all(one.mean_age < math.inf for one in (seen.this, *seen.curve))

    def point(one: Outcome) -> tuple[float, float]:
        return one.spending * units.slots, one.mean_age * units.per_slot if by_age else one.loss

    with new_figure(4.4, 3.3) as figure:
        axes = figure.subplots()
        line = [point(one) for one in seen.curve]
        axes.plot(*zip(*line, strict=True), ".-", color="#004488", label="best plan for the money")
        marked = (seen.this, seen.more if seen.extra else None, seen.cheapest, seen.equal_shares)
        thumb = seen.thumb.rule if seen.thumb else None
        for (label, style), one in zip(_MARKS.items(), (*marked, thumb), strict=True):
            if one and point(one)[1] < math.inf:
                axes.plot(*point(one), linestyle="", label=label, clip_on=False, **style)
        axes.set_xlabel(_spending(units))
        axes.set_ylabel(f"{mean_age_name(plan)} ({units.age_unit})" if by_age else "loss")
        _scale(axes)
        figure.legend(loc="outside upper center", ncols=2)
        return png_and_pdf(figure)[0]


def doubts_png(plan: Plan, seen: Outlook) -> bytes:
    """For each guess, bars from the plan's bill and freshness to those at half and at twice it."""
    units, rows = Units.of(plan), np.arange(len(seen.doubts))
    panels = {_spending(units): ("spending", units.slots)}
    if plan.terms.has_promise:
        panels["sites over the promise in the long run"] = ("breaking", 1)
    elif seen.this.mean_age < math.inf:
        panels[f"{mean_age_name(plan)} ({units.age_unit})"] = ("mean_age", units.per_slot)
    else:
        panels["loss"] = ("loss", 1)
    with new_figure(6.4, 1.0 + 0.3 * len(rows)) as figure:
        pair = figure.subplots(1, 2, sharey=True)
        for axes, (title, (field, unit)) in zip(pair, panels.items(), strict=True):
            planned = getattr(seen.this, field) * unit
            line = axes.axvline(planned, color="#000000", linewidth=0.8)
            bars = []
            for side, shift, colour in (("halved", -0.19, "#BB5566"), ("doubled", 0.19, "#004488")):
                ends = np.array([getattr(getattr(one, side), field) for one in seen.doubts]) * unit
                lengths = np.where(ends < np.inf, ends - planned, np.nan)
                bars.append(axes.barh(rows + shift, lengths, 0.36, planned, color=colour))
            axes.use_sticky_edges = False
            axes.set_xlabel(title)
            axes.set_xlim(left=0)
            locator = MaxNLocator(4, integer=field == "breaking")
            axes.xaxis.set(major_formatter=_plain, major_locator=locator)
        pair[0].set_yticks(rows, map(doubt_name, seen.doubts))
        pair[0].invert_yaxis()
        labels = ["if it is half the guess", "if it is twice the guess", "as planned"]
        figure.legend([*bars, line], labels, loc="outside upper center", ncols=3)
        return png_and_pdf(figure)[0]


def _plain(value: float, _: float) -> str:
    return number(value)


def _spending(units: Units) -> str:
    return f"spending a {units.period}" + f" ({units.currency})" * bool(units.currency)


def _scale(axes: Axes) -> None:
    axes.set_xlim(left=0)
    axes.xaxis.set(major_formatter=_plain, major_locator=MaxNLocator(5))
    if 0 < 30 * axes.dataLim.y0 < axes.dataLim.y1:
        log_axis(axes, "y")
    else:
        axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(_plain)
    axes.grid(color="#EEEEEE")


class Dot(NamedTuple):
    x: float
    y: float
    colour: str
    ringed: bool
    title: str


class SiteMap(NamedTuple):
    """`legend` has colours and their meanings, and `scale` a bar's length and its label."""

    height: int
    radius: float
    dots: list[Dot]
    legend: list[tuple[str, str]]
    scale: tuple[float, str]
    merged: bool
    unplaced: int


def site_map(plan: Plan) -> SiteMap | None:
    """The dots and their key; None if no site has coordinates."""
    if not (coordinates := plan.network.coordinates()):
        return None
    units, placed = Units.of(plan), np.flatnonzero(~np.isnan(coordinates[0]))
    x, y, height, pixels_a_km = _project(*(axis[placed] for axis in coordinates))
    merged, dot = len(placed) > _MOST_DOTS, np.arange(len(placed))
    if merged:
        x, y = ((axis // _CELL + 0.5) * _CELL for axis in (x, y))
        _, first, dot = np.unique(x * 1e4 + y, return_index=True, return_inverse=True)
        x, y = x[first], y[first]
    counts, updated = np.bincount(dot), ~plan.never_updated[placed]
    spending, impossible = (
        np.bincount(dot, plan.figures[name][placed]) for name in ("mean_payment", "impossible")
    )
    with np.errstate(invalid="ignore"):
        total = np.bincount(dot, np.where(updated, plan.figures["mean_age"][placed], 0))
        ages = np.nan_to_num(total / np.bincount(dot, updated), nan=np.inf)
    shades, legend = _shades(ages, units)
    dots, names = [], list(map(sites, counts.tolist())) if merged else site_names(plan, placed)
    for one in np.lexsort((ages, impossible > 0)):
        title = f"{names[one]}: {units.age(ages[one])}, {units.money(spending[one])}"
        if impossible[one]:
            title += f"; {f'{impossible[one]:,.0f} ' * merged}cannot keep the promise"
        ringed = bool(2 * impossible[one] >= counts[one])
        dots.append(Dot(round(x[one], 1), round(y[one], 1), legend[shades[one]][0], ringed, title))
    kilometres = float(f"{WIDTH / 6 / pixels_a_km:.1g}")
    scale = (round(kilometres * pixels_a_km, 1), f"{number(kilometres)} km")
    radius = _CELL / 2 if merged else 5 if len(dots) > 150 else 7
    return SiteMap(height, radius, dots, legend, scale, merged, len(plan) - len(placed))


def _project(longitudes: Floats, latitudes: Floats) -> tuple[Floats, Floats, int, float]:
    """Each site's x and y in pixels, the map's height, and the pixels in a kilometre."""
    if np.ptp(longitudes % 360) < np.ptp(longitudes) - 1:  # astride the 180th meridian
        longitudes = longitudes % 360
    east = (longitudes - longitudes.min()) * np.cos(np.radians(np.median(latitudes)))
    south = latitudes.max() - latitudes
    zoom = min((WIDTH - 2 * _MARGIN) / max(east.max(), 1e-3), _MOST_HEIGHT / max(south.max(), 1e-3))
    x, y = (east - east.max() / 2) * zoom + WIDTH / 2, south * zoom + _MARGIN
    return x, y, int(y.max()) + 3 * _MARGIN, float(zoom / _KM_A_DEGREE)


def _shades(ages: Floats, units: Units) -> tuple[Ints, list[tuple[str, str]]]:
    """Colours at even ratios of age, over the range that nearly all the dots lie in."""
    finite, legend, edges = ages[ages < np.inf], [], np.empty(0)
    if finite.size:
        low, high = np.quantile(finite, [0.01, 0.99])
        cuts = np.geomspace(low, high, len(_COLOURS) + 1)[1:-1]
        edges = np.unique([float(f"{cut * units.per_slot:.2g}") for cut in cuts]) / units.per_slot
        labels = [f"under {units.age(edge)}" for edge in edges] + ["older"]
        picks = np.linspace(0, len(_COLOURS) - 1, len(labels)).round().astype(int)
        legend = [(_COLOURS[pick], label) for pick, label in zip(picks, labels, strict=True)]
    shades = np.where(ages < np.inf, np.searchsorted(edges, ages, side="right"), len(legend))
    return shades, legend + [(_NEVER_COLOUR, "never updated")] * (finite.size < ages.size)
