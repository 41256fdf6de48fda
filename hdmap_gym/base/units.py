"""Lengths of time, as users write and read them."""

import math
import re

from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import MAX_AGE

HOUR, DAY = 3600, 86_400  # seconds

_UNITS = {"ms": 0.001, "s": 1, "sec": 1, "m": 60, "min": 60, "h": HOUR, "d": DAY}


def parse_duration(flag: str, text: str) -> float:
    """Seconds, from "60s", "15min", "1.5h" or a bare number of seconds."""
    found = re.fullmatch(r"(\d*\.?\d+)\s*([a-z]*)", text.strip().lower())
    if not found or (found[2] or "s") not in _UNITS or float(found[1]) == 0:
        raise InputError(
            f"{flag}: must be a length of time such as 60s, 15min or 1h, not {brief(text)}"
        )
    return float(found[1]) * _UNITS[found[2] or "s"]


def duration_text(seconds: float) -> str:
    for unit in ("h", "min"):
        if seconds >= _UNITS[unit] and (seconds % _UNITS[unit] == 0 or seconds > 10 * _UNITS[unit]):
            return f"{round(seconds / _UNITS[unit], 1):,g} {unit}"
    return f"{seconds:g} s"


def slots_in(field: str, text: str, slot_seconds: float | None) -> float:
    """Slots, from a bare number of them or, where a slot's length is known, from a duration."""
    try:
        return float(text)
    except ValueError:
        if not re.fullmatch(r"[\d.]+\s*[A-Za-z]+", text.strip()):
            raise InputError(
                f"{field}: must be a number of slots or a length of time such as 12h, not "
                f"{brief(text)}"
            ) from None
    seconds = parse_duration(field, text)
    if slot_seconds is None:
        raise InputError(
            f"{field}: {brief(text)} is a length of time, but a slot's length is not known here; "
            "give a number of slots"
        )
    return round(seconds / slot_seconds, 9)


def age_in_slots(field: str, text: str, slot_seconds: float | None) -> int:
    """A whole age. A duration is rounded down: being older than 2.5 slots is being older than 2."""
    slots = slots_in(field, text, slot_seconds)
    return whole_number(
        field, int(slots) if text.strip()[-1].isalpha() and 0 < slots < 1e18 else slots, 1, MAX_AGE
    )


# Figures per slot, with minutes, hours and months beside them where a slot's length is known.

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
