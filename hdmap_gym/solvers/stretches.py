"""Long compiled loops, cut into stretches. Python sees Ctrl-C only between two calls."""

_WORK = 50_000_000  # multiplications in one call: under a tenth of a second or so


def stretches(first: int, end: int, work_each: int) -> list[tuple[int, int]]:
    """`range(first, end)` as pairs of (first, end), given the multiplications in one step."""
    size = max(1, _WORK // (work_each + 20))
    return [(low, min(low + size, end)) for low in range(first, end, size)]
