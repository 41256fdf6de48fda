"""Checks on what a policy is built from: actions, switches and rows of chances."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import MAX_AGE, MAX_LISTED_TYPES, MAX_TYPES

SwitchesLike = Iterable[Sequence[int]]  # pairs of (first age, action)


def check_actions_fit(rows: NDArray[Any], types: int) -> None:
    if rows.ndim == 3 and rows.shape[2] != 1 << types:
        raise InputError(f"policy: has chances for {rows.shape[2]} actions, not for 2**{types}")
    if rows.ndim == 2 and int(rows.max()) >> types:
        raise InputError(
            f"policy: action {brief(rows.max())} recruits a type beyond the {types} there are"
        )


def checked_masks(field: str, values: Any) -> NDArray[Any]:
    """Masks as int64, or as Python's own integers where they need more bits."""
    if isinstance(values, np.ndarray) and values.dtype.kind == "i" and (values >= 0).all():
        return values.astype(np.int64)
    given = np.array(values, dtype=object)
    masks = [whole_number(f"{field}: an action", value) for value in given.flat]
    bits = max(masks, default=0).bit_length()
    if bits > MAX_TYPES:
        raise InputError(f"{field}: an action recruits more than {MAX_TYPES:,} types")
    return np.array(masks, dtype=np.int64 if bits < 63 else object).reshape(given.shape)


def checked_switches(switches: SwitchesLike) -> tuple[list[int], list[int]]:
    try:
        pairs = [(age, action) for age, action in switches]
    except (TypeError, ValueError):
        raise InputError("switches: must be pairs of (first age, action)") from None
    ages = [whole_number("switches: an age", age, 1, MAX_AGE + 1) for age, _ in pairs]
    if ages[:1] != [1] or ages != sorted(set(ages)):
        raise InputError(f"switches: the ages must start at 1 and rise, not {brief(ages)}")
    return ages, [action for _, action in pairs]


def checked_chances(rows: ArrayLike) -> NDArray[np.float64]:
    try:
        chances = np.array(rows, dtype=float)
    except (TypeError, ValueError):
        raise InputError("probabilities: must be rows of numbers, all of one length") from None
    if chances.ndim not in (2, 3) or chances.size == 0:
        raise InputError(
            "probabilities: must have shape (ages, actions) or (ages, states, actions)"
        )
    actions = chances.shape[-1]
    if actions.bit_count() != 1 or not 2 <= actions <= 1 << MAX_LISTED_TYPES:
        raise InputError(
            f"probabilities: a row needs 2**K entries for K from 1 to {MAX_LISTED_TYPES} vehicle "
            f"types, not {actions}"
        )
    chances = chances.reshape(len(chances), -1, actions)
    totals = chances.sum(axis=2, keepdims=True)
    valid = (chances >= 0) & (abs(totals - 1) <= 1e-5)  # float32's rounding passes
    if not valid.all():
        row = np.argwhere(~valid)[0, 0] + 1
        raise InputError(f"probabilities: row {row} must be at least 0 and sum to 1")
    # Rows that are already scaled stay as they are, so that saving and loading changes no bit.
    return np.where(abs(totals - 1) < 1e-12, chances, chances / totals)
