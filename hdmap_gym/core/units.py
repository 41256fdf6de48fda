"""Figures per slot, with minutes, hours and months beside them where a slot's length is known."""

import math

from hdmap_gym.base.durations import DAY, HOUR

MONTH = 30 * DAY  # seconds


def time_text(seconds: float) -> str:
    """For example "45 s", "12.5 min" or "5.7 h"."""
    length, unit = (
        (HOUR, "h") if seconds >= 2 * HOUR else (60, "min") if seconds >= 60 else (1, "s")
    )
    return f"{_rounded(seconds / length)} {unit}"


def age_text(slots: float, slot_seconds: float | None = None) -> str:
    """For example "343.6 slots (5.73 h)"."""
    if math.isinf(slots):
        return "infinite"
    return f"{slots:.6g} slots" + (f" ({time_text(slots * slot_seconds)})" if slot_seconds else "")


def per_month(per_slot: float, slot_seconds: float) -> float:
    return per_slot * MONTH / slot_seconds


def money_text(per_slot: float, slot_seconds: float | None = None) -> str:
    """For example "1.15 a slot (49,680 a month)"."""
    monthly = f" ({_rounded(per_month(per_slot, slot_seconds), 4)} a month)" if slot_seconds else ""
    return f"{per_slot:.6g} a slot{monthly}"


def _rounded(value: float, digits: int = 3) -> str:
    """To that many digits, but never coarser than whole numbers."""
    return f"{value:,.0f}" if value >= 10 ** (digits - 1) else f"{value:.{digits}g}"
