"""The sets that are worth recruiting at each site, and what the best of them saves.

A site's stake is what a failure to update would cost. Against idling, a set saves

    saving(a) = success(a) * stake - pay(a).

A menu holds the sets that no cheaper one outdoes. Unlike the hull it leaves out "nobody", since a
negative charge can make it best to recruit a set that saves less than nothing.
"""

from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.core.city import City

PAY, SUCCESS, FAIL = range(3)


class Menus(NamedTuple):
    """Sets by rising pay and success. A site with few repeats its last.

    Attributes:
        actions: Shape (sites, sets).
        figures: Shape (sites, sets, 3), with the columns above.
    """

    actions: Ints
    figures: Floats

    def best(self, stakes: Floats) -> tuple[Floats, Ints]:
        """The greatest saving and its cheapest set, for stakes of shape (sites, ages)."""
        most, chosen = np.full(stakes.shape, -np.inf), np.zeros(stakes.shape, np.uint16)
        for actions, figures in zip(self.actions.T, self.figures.swapaxes(0, 1), strict=True):
            saving = figures[:, SUCCESS, None] * stakes - figures[:, PAY, None]
            np.copyto(chosen, actions[:, None], "unsafe", saving > most)
            np.maximum(most, saving, out=most)
        return most, np.asarray(chosen)


def menus_of(city: City) -> Menus:
    arrays = city.arrays
    figures = np.stack([arrays.pay, arrays.effects.success, arrays.effects.fail], axis=-1)
    sites = np.arange(len(figures))[:, None]
    order = np.lexsort((-figures[:, 1:, SUCCESS], figures[:, 1:, PAY])) + 1
    record = np.maximum.accumulate(figures[sites, order, SUCCESS], axis=1)
    kept = np.diff(record, prepend=-1.0) > 0
    counts = kept.sum(axis=1, keepdims=True)
    places = np.minimum(np.arange(counts.max()), counts - 1)
    actions = order[sites, np.argsort(~kept, kind="stable")[sites, places]]
    return Menus(actions, figures[sites, actions])


def weighted_losses(city: City) -> Floats:
    """beta * loss, shape (sites, max_age)."""
    arrays = city.arrays
    return arrays.betas[:, None] * arrays.losses[arrays.loss_rows]
