"""The daily profile of a traffic file."""

import numpy as np

from hdmap_gym.base.durations import HOUR
from hdmap_gym.base.files import PathLike
from hdmap_gym.core.labels import action_colour
from hdmap_gym.reporting.figures import PAGE_WIDTH, new_figure, save_figure, series_style, short
from hdmap_gym.traffic.observed_traffic import WEEKDAYS, ObservedTraffic

_MOST_TYPES = 12


def save_profile_plot(
    flows: ObservedTraffic, names: tuple[str, ...], weekly: bool, path: PathLike
) -> None:
    """Each type's vehicles per hour. An hour that was never observed is left blank."""
    groupings = ["hour", "weekhour"] if weekly else ["hour"]
    with new_figure(PAGE_WIDTH, 0.4 + 2.4 * len(groupings)) as figure:
        panels = figure.subplots(len(groupings), squeeze=False)[:, 0]
        for axes, by in zip(panels, groupings, strict=True):
            rates = flows.rates(by)[0][:, :_MOST_TYPES] * HOUR
            lines = []
            for index, column in enumerate(rates.T):
                style = series_style(index) | {"color": action_colour(1 << index)}
                edges = np.arange(len(rates) + 1)
                lines.append(axes.stairs(column, edges, baseline=None, linewidth=1.4, **style))
            axes.set(ylabel="vehicles per hour", xlim=(0, len(rates)), ylim=(0, None))
            if by == "hour":
                axes.set(xlabel="hour of the day", xticks=range(0, 25, 3))
            else:
                axes.set_xticks(range(0, len(rates), 24), WEEKDAYS, ha="left")
                axes.set_xlabel("day of the week")
        labels = [short(name) for name in names[:_MOST_TYPES]]
        figure.legend(lines, labels, loc="outside upper center", ncols=min(4, len(labels)))
        save_figure(figure, path, overwrite=True)
