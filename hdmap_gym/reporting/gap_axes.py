"""An axis for gaps, which run from exactly 0 to infinity, and the marks that go on it."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullLocator

from hdmap_gym.benchmark.results import Run
from hdmap_gym.benchmark.standing import Standing
from hdmap_gym.core.labels import percent
from hdmap_gym.reporting.scale import MEASURED_FROM

_LINEAR_BELOW = 0.01  # percent; the axis is logarithmic above this, so that 0 has a place


class GapAxis:
    """Makes the y axis one of gaps in percent. Whatever is too large is drawn at its top."""

    def __init__(self, axes: Axes, gaps: Iterable[float], against: str, exact: bool) -> None:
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
        axes.set_ylabel(f"{'' if exact else 'estimated '}gap to {MEASURED_FROM[against]} (%)")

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
