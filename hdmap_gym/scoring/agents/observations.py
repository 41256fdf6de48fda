"""Observations of any structure: into a batch, out of one, and compared."""

import copy
from typing import Any

import numpy as np


def batched(items: Any) -> Any:
    """A list of observations as a vector env has them. A batch stays as it is."""
    if not isinstance(items, list):
        return items
    if isinstance(items[0], dict):
        return {key: batched([item[key] for item in items]) for key in items[0]}
    if isinstance(items[0], tuple):
        return tuple(batched(list(part)) for part in zip(*items, strict=True))
    return np.array([np.asarray(item) for item in items])


def unbatch(batch: Any) -> list[Any]:
    if isinstance(batch, dict):
        return [dict(zip(batch, item, strict=True)) for item in unbatch(tuple(batch.values()))]
    if isinstance(batch, tuple):
        return list(zip(*map(unbatch, batch), strict=True))
    return list(batch)


def own_copy(observation: Any) -> Any:
    """`deepcopy`, at a fraction of its cost for the usual kinds."""
    usual = type(observation) is np.ndarray or isinstance(observation, np.generic)
    return observation.copy() if usual else copy.deepcopy(observation)


def alike(first: Any, second: Any, tolerance: float = 0.0) -> bool:
    """Whether two lists or batches hold the same observations."""
    try:
        first, second = batched(first), batched(second)
    except ValueError:  # of many shapes, as a growing history is
        return False
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(
            alike(first[key], second[key], tolerance) for key in first
        )
    if isinstance(first, tuple) and isinstance(second, tuple):
        pairs = zip(first, second, strict=False)
        return len(first) == len(second) and all(alike(*pair, tolerance) for pair in pairs)
    first, second = np.asarray(first), np.asarray(second)
    if first.shape != second.shape or "f" not in (first.dtype.kind, second.dtype.kind):
        return bool(np.array_equal(first, second))
    return bool(np.allclose(first, second, tolerance, tolerance / 10, equal_nan=True))
