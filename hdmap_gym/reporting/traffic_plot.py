"""The daily profile of a traffic file."""

from collections.abc import Sequence

import numpy as np

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.durations import HOUR
from hdmap_gym.base.files import PathLike
from hdmap_gym.core.labels import action_colour
from hdmap_gym.reporting.figures import PAGE_WIDTH, new_figure, save_figure, series_style, short
from hdmap_gym.traffic.observed_traffic import WEEKDAYS

_MOST_TYPES = 12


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
