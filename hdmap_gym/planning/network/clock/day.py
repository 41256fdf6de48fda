"""The hour in which each slot starts."""

from fractions import Fraction

import numpy as np

from hdmap_gym.base.arrays import Ints
from hdmap_gym.base.durations import DAY, HOUR
from hdmap_gym.base.errors import InputError

HOURS = DAY // HOUR
_LONGEST_PERIOD = DAY  # slots; any whole number of seconds is within it


def hours_of_slots(slot_seconds: float) -> Ints:
    """From a slot that starts at midnight up to the next that does, which may be days later."""
    slot = Fraction(str(float(f"{slot_seconds:.12g}")))
    period = (DAY / slot).numerator
    if period > _LONGEST_PERIOD:
        raise InputError(
            f"slots of {slot_seconds:g} s meet midnight only every {period:,} slots; to plan by "
            "the hour, fit again with a whole number of seconds"
        )
    return np.arange(period) * slot.numerator // (slot.denominator * HOUR) % HOURS
