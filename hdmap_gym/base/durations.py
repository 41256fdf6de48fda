"""Lengths of time, as users write and read them."""

import re

from hdmap_gym.base.errors import InputError, brief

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
