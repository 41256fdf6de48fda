"""Notes on numbers that are taken as counts of vehicles, but look like something else."""

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.durations import DAY, HOUR, duration_text
from hdmap_gym.base.errors import brief
from hdmap_gym.traffic.rate_units import sounds_like_a_rate

_SAMPLE = 10_000  # counts that are enough to tell what is usual


def like_rates(titles: list[str], values: Floats, interval: int) -> list[str]:
    """A note if the counts look like vehicles per hour, by their values or their headers."""
    many, length = HOUR / interval, duration_text(interval)
    if many < 2:
        return []
    distinct = np.unique(values[values > 0])
    if len(distinct) >= 20 and not (distinct % many).any():
        return [
            f"Every count is a multiple of {many:g}, as rates per hour would be in rows of "
            f"{length}. They are taken as counts; --per hour changes that."
        ]
    return [
        f"A column such as {brief(title)} often holds vehicles per hour. Its numbers are taken as "
        f"counts of {length}; --per hour changes that."
        for title in filter(sounds_like_a_rate, titles)
    ][:1]


def outlier(name: str, counts: Floats) -> list[str]:
    """A note on a count far above the rest: counters write 9999 or 65535 where they have none."""
    if (largest := counts.max(initial=0)) < 999:
        return []
    busy = counts[counts > 0]
    usual = np.quantile(busy[:: len(busy) // _SAMPLE + 1], 0.9, method="lower")
    if largest <= 20 * usual:
        return []
    return [
        f"{name} has a count of {largest:.12g}, though nine in ten are {usual:,.0f} or less. If "
        "such a number marks a count that is missing, name it with --missing."
    ]


def like_running_total(name: str, starts: Ints, totals: Floats) -> list[str]:
    """A note if the intervals' `totals`, which are in order of time, never fall."""
    known = ~np.isnan(totals)
    steps = np.diff(totals[known])
    if len(steps) < 24 or np.ptp(starts[known]) < 2 * DAY - HOUR:
        return []
    if (steps < 0).any() or (steps > 0).mean() < 0.5:
        return []
    return [
        f"{name} never falls from one interval to the next. If it is a running total, the result "
        "is far too high; give the file a column of its differences."
    ]
