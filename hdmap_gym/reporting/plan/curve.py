"""The curve of freshness against budget, with this plan and its rivals marked."""

import math
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from hdmap_gym.planning.network.outlook import Outcome, Outlook
from hdmap_gym.planning.network.plan import Plan
from hdmap_gym.reporting.figures import log_axis, new_figure, png_and_pdf
from hdmap_gym.reporting.plan.amounts import Units, mean_age_name, number

_MARKS: dict[str, Any] = {
    "this plan": {"marker": "o", "color": "#BB5566", "markersize": 8},
    "with more money": {"marker": ">", "color": "#117733", "markersize": 6},
    "cheapest that keeps the promise": {"marker": "s", "color": "#997700", "markersize": 6},
    "equal shares": {"marker": "x", "color": "#000000", "markersize": 6},
}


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
        for (label, style), one in zip(_MARKS.items(), marked, strict=True):
            if one and point(one)[1] < math.inf:
                axes.plot(*point(one), linestyle="", label=label, clip_on=False, **style)
        axes.set_xlabel(f"spending a {units.period}")
        axes.set_ylabel(f"{mean_age_name(plan)} ({units.age_unit})" if by_age else "loss")
        _scale(axes)
        figure.legend(loc="outside upper center", ncols=2)
        return png_and_pdf(figure)[0]


def _scale(axes: Axes) -> None:
    plain = FuncFormatter(lambda value, _: number(value))
    axes.set_xlim(left=0)
    axes.xaxis.set(major_formatter=plain, major_locator=MaxNLocator(5))
    if 0 < 30 * axes.dataLim.y0 < axes.dataLim.y1:
        log_axis(axes, "y")
    else:
        axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(plain)
    axes.grid(color="#EEEEEE")
