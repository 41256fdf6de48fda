"""What happens at a site in one slot, for many sites at once. Every env is built on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints


class Played(NamedTuple):
    """A slot that was played, as an env tells its `watchers`.

    A city's fields have an axis for the sites, and a vector env's a first axis for the copies
    that played. The arrays are the env's own: do not change them.

    Attributes:
        ages, states: The true age and the traffic state before the slot.
        actions: The mask of the types recruited; 0 for a site that the cap turned away.
        next_ages: The age after the slot.
        asked: The action as `step` was given it.
    """

    ages: Any
    states: Any
    actions: Any
    next_ages: Any
    asked: Any = None


Watcher = Callable[[Played], object]


def largest(numbers: NDArray[Any]) -> int:
    """`numbers.max()`, in half the time."""
    return int(numbers.item(numbers.argmax()))


def draw_limits(arrivals: Floats, qualities: Floats) -> Floats:
    """Shape (types, 2, rows), from rows of each type's chances.

    One draw decides both: below arrival it passes, and below arrival * quality it qualifies.
    """
    return np.stack([arrivals.T, (arrivals * qualities).T], axis=1).copy()


def passing(limits: Floats, draws: Floats) -> NDArray[Any]:
    """Masks of who passes and of whose data would qualify, from draws of shape (types, slots)."""
    hits = (draws[:, None] < limits).view(np.uint8)
    masks: NDArray[Any] = hits[-1] if len(draws) <= 8 else hits[-1].astype(np.uint16)
    for index in reversed(range(len(draws) - 1)):
        masks += masks
        masks += hits[index]
    return masks


def recruit(masks: NDArray[Any], actions: Ints, ages: Ints) -> tuple[Ints, dict[str, Any]]:
    """The next ages, and the entries of `info` on who came."""
    # Each array is converted once: NumPy is several times slower on mixed types.
    recruited = masks & actions.astype(masks.dtype)
    wide = recruited.astype(np.int64)
    updated = recruited[1].astype(bool)
    next_ages = ages * ~updated
    next_ages += 1
    return next_ages, {"updated": updated, "arrived": wide[0], "qualified": wide[1]}
