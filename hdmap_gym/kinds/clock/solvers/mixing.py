"""Anderson mixing: the fixed point of a map, from the few calls that have been made of it.

Of all averages of the calls so far, take the one whose residual, image less argument, is least,
and call the map at that average's image. For a linear map this is GMRES, a Krylov method. Merely
repeating the map would not do: a busy road keeps its rhythm for hundreds of days.

It is written out here since SciPy's would spend far longer in Python than in the map.
"""

import numpy as np

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.jit import compiled

_MOST_CALLS, _MOST_CELLS = 400, 20_000_000  # that are remembered


@compiled
def room_to_mix(size: int, calls: int) -> tuple[Floats, Floats]:
    """`residuals` and `images`, for so many calls on vectors of that size."""
    rows = min(calls + 1, _MOST_CALLS, max(_MOST_CELLS // size, 8))
    both = np.empty((2, rows, size))  # in one piece, which the allocator keeps for the next call
    return both[0], both[1]


@compiled
def mix(residuals: Floats, images: Floats, count: int, point: Floats, image: Floats) -> int:
    """Take in one more call, and move `point` to where the next should be made.

    The first `count` rows hold what is known: the best average's residual and image, and then
    orthonormal differences of residuals, beside the same differences of images. Returns the new
    count, which is 0 where the rows are full or the call adds nothing, so that mixing starts anew.
    """
    residual, mapped = residuals[count], images[count]
    for index in range(len(point)):
        residual[index], mapped[index] = image[index] - point[index], image[index]
    size = 1.0
    if count:
        _add(residual, -1.0, residuals[0])
        _add(mapped, -1.0, images[0])
        before = np.dot(residual, residual)
        for row in range(1, count):
            along = np.dot(residuals[row], residual)
            _add(residual, -along, residuals[row])
            _add(mapped, -along, images[row])
        size = np.dot(residual, residual)
        size = np.sqrt(size) if size > 1e-16 * before else 0.0
        if size:
            for index in range(len(point)):
                residual[index] /= size
                mapped[index] /= size
            along = np.dot(residual, residuals[0])
            _add(residuals[0], -along, residual)
            _add(images[0], -along, mapped)
    for index in range(len(point)):
        point[index] = images[0, index]
    return count + 1 if size and count + 1 < len(residuals) else 0


@compiled
def _add(total: Floats, factor: float, other: Floats) -> None:
    for index in range(len(total)):
        total[index] += factor * other[index]
