"""Lengths of time, shares and money, as people type them and as we print them.

Each kind of value has one parser, which every command uses, and which reads what we print.
"""

import math
import re
from typing import NamedTuple

from hdmap_gym.base.checks import suggest, whole_number
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import MAX_AGE

HOUR, DAY = 3600, 86_400  # seconds
MONTH, YEAR = 30 * DAY, 365 * DAY

_UNITS = {  # each one's seconds and short names; any name may take an s
    "millisecond": (0.001, "ms"),
    "second": (1, "s|sec"),
    "minute": (60, "m|min"),
    "hour": (HOUR, "h|hr|hourly"),
    "day": (DAY, "d|daily"),
    "week": (7 * DAY, "w|wk|weekly"),
    "month": (MONTH, "mo|mth|monthly"),
    "quarter": (YEAR / 4, "q|qtr|quarterly"),
    "year": (YEAR, "y|yr|annum|yearly|annually"),
}
_NUMBER = r"[-+]?[.,]?\d(?:[\d.,]|[ '\xa0\u202f](?=\d{3}(?!\d)))*(?:[eE][-+]?\d+)?"
_CURRENCY = r"[A-Z]{0,3}[$£€¥₹₩₪₺]|[A-Z]{3}|(?i:gbp|eur|usd|chf|kr|zł|(?:euro|pound|dollar)s?)"
_PER = re.compile(r"\s*/\s*|\s+(?:a|an|per)\s+|\s+(?=\w+ly$)", re.I)
_MULTIPLES = {"": 1, "k": 1e3, "m": 1e6, "million": 1e6}
_AMOUNT = re.compile(rf"({_CURRENCY})?\s*({_NUMBER})\s*((?i:k|m|million)\b)?\s*({_CURRENCY})?")


def typed_number(text: str) -> float:
    """From "1,234.5", "1.234,5", "50 000" or "2,5". "1,125" is over a thousand. NaN for none."""
    if not re.fullmatch(_NUMBER, text := text.strip()):
        return math.nan
    text = re.sub(r"[\s']", "", text)
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}((,\d\d)*(,\d{3})+)(\.\d*)?", text):
        text = text.replace(",", "")
    elif re.fullmatch(r"[-+]?[1-9]\d{0,2}((\.\d{3})+,\d*|(\.\d{3}){2,})", text):
        text = text.replace(".", "")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan


def number_or_percent(text: str) -> float:
    """0.02 for "2%" as for "0.02". NaN if it is neither."""
    bare, signs = re.subn(r"\s*(%|per ?cent)\s*$", "", text, flags=re.I)
    return float(f"{typed_number(bare) / 100:.15g}") if signs else typed_number(bare)


def parse_share(field: str, text: str) -> float:
    """A share from 0 to 1."""
    if not 0 <= (share := number_or_percent(text)) <= 1:
        raise InputError(
            f"{field}: must be a share from 0 to 100%, such as 2% or 0.02, not {brief(text)}"
        )
    return share


def _seconds(text: str) -> float:
    """NaN if the text is no length of time."""
    part, text = rf"({_NUMBER})\s*([a-z]+)[\s,]*", text.strip().lower()
    if len(text) > 100 or "-" in text.replace("e-", "") or not re.fullmatch(f"({part})+", text):
        return math.nan
    return sum(typed_number(number) * _unit(word) for number, word in re.findall(part, text))


def _unit(word: str) -> float:
    for name, (seconds, short) in _UNITS.items():
        if re.fullmatch(f"({name}|{short})s?", word):
            return seconds
    return math.nan


def parse_duration(field: str, text: str) -> float:
    """Seconds, from "60s", "1 week", "1d12h" or a bare number of seconds."""
    seconds = _seconds(text if math.isnan(typed_number(text)) else f"{text}s")
    if not 0 < seconds < math.inf:
        raise InputError(
            f"{field}: must be a length of time such as 60s, 15min or 1d12h, not {brief(text)}"
        )
    return seconds


def parse_period(field: str, text: str, other: str) -> float | None:
    """Seconds, from what follows "per": "hour", "yr" or "15min". None for the word `other`."""
    word = text.strip().lower()
    if word == other:
        return None
    if word == "m":
        raise InputError(f"{field}: 'm' could be a minute or a month; write min or month")
    if not 0 < (seconds := _seconds("1" * word.isalpha() + word)) < math.inf:
        raise InputError(
            f"{field}: unknown period {brief(text)}; {suggest(word, [other, *list(_UNITS)[2:]])}"
        )
    return seconds


def slots_in(field: str, text: str, slot_seconds: float | None) -> float:
    """Slots, from a number of them or, where a slot's length is known, from a length of time."""
    slots = typed_number(re.sub(r"slots?\s*$", "", text, flags=re.I))
    if not math.isnan(slots):
        return slots
    if not 0 < (seconds := _seconds(text)) < math.inf:
        raise InputError(
            f"{field}: must be a number of slots or a length of time such as 12h, not {brief(text)}"
        )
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


class Money(NamedTuple):
    """An amount, and its currency as it was typed."""

    amount: float
    currency: str | None


def parse_money(field: str, text: str, large: bool = False) -> Money:
    """From "1.5", "£5,000" or "5k GBP". `large` says that amounts in thousands are usual."""
    found = _AMOUNT.fullmatch(text.strip())
    if not found or not 0 <= (amount := typed_number(found[2])) < math.inf:
        raise InputError(
            f"{field}: must be an amount, 0 or more, such as 1.15 or 5000 GBP, not {brief(text)}"
        )
    # We print 1,125 for a month and 1.125 for a slot, but never a last 0 after the point.
    unsure = r"([1-9]\d{0,2})\.(\d\d0)" if large and not found[3] else r"([1-9]\d{0,2}),(\d{3})"
    if parts := re.fullmatch(unsure, found[2]):
        raise InputError(
            f"{field}: {brief(found[2])} could be read in two ways; write {parts[1]}{parts[2]}, "
            f"without a {'point' if '.' in found[2] else 'comma'} between thousands, or "
            f"{float(f'{parts[1]}.{parts[2]}'):g}"
        )
    return Money(amount * _MULTIPLES[(found[3] or "").lower()], found[1] or found[4])


def parse_spending(field: str, text: str, slot_seconds: float | None) -> Money:
    """Money a slot, from "1.15/slot", "60000/yr" or "5,000 GBP a month".

    An amount with no period is for a slot, unless a slot's length is known.
    """
    amount, *period = _PER.split(text.strip(), maxsplit=1)
    seconds = parse_period(field, period[0], "slot") if period else None
    money = parse_money(field, amount, large=bool(seconds or (slot_seconds and not period)))
    if not period and slot_seconds:
        raise InputError(f"{field}: needs a period, as in {amount}/month or {amount}/slot")
    if seconds is None:
        return money
    if slot_seconds is None:
        raise InputError(
            f"{field}: money a {period[0]} needs a slot's length, which these sites do not state; "
            "add --slot (slot= in Python), or give money a slot"
        )
    return money._replace(amount=money.amount / (seconds / slot_seconds))


def duration_text(seconds: float) -> str:
    """Exactly, as "15 min" or "90 s"."""
    length, unit = (HOUR, "h") if not seconds % HOUR else (1, "s") if seconds % 60 else (60, "min")
    return f"{seconds / length:,.12g} {unit}"


def time_text(seconds: float) -> str:
    """Rounded, as "45 s", "12.5 min" or "5.7 h"."""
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
