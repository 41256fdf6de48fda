"""Checks on the settings and actions that every env takes."""

from typing import Any

import numpy as np

from hdmap_gym.base.arrays import Ints
from hdmap_gym.base.checks import one_of
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.envs.slots import largest

REWARDS = ("expected", "sampled")
METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}


def is_sampled(reward: str) -> bool:
    return one_of("reward", reward, REWARDS) == "sampled"


def checked_render_mode(mode: str | None) -> str | None:
    return mode and one_of("render_mode", mode, METADATA["render_modes"])


def bad_action(action: Any, count: int) -> InputError:
    return InputError(f"action: must be an integer from 0 to {count - 1}, not {brief(action)}")


def checked_actions(actions: Any, shape: tuple[int, ...], count: int) -> Ints:
    """An array of that shape, of integers from 0 to below `count`."""
    try:
        given = np.asarray(actions)
    except ValueError:
        given = np.array(None)
    if given.shape != shape or given.dtype.kind not in "iu":
        size = " by ".join(map(str, shape))
        raise InputError(f"actions: must be {size} integers, not {brief(actions)}")
    checked: Ints = given.astype(np.int64, copy=False)
    unsigned = checked.view(np.uint64)  # in which a negative action is a huge one
    if largest(unsigned) >= count:
        raise bad_action(given.flat[unsigned.argmax()], count)
    return checked
