"""Whether a column holds each row's own count, or a rate such as vehicles per hour."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from hdmap_gym.base.durations import DAY, HOUR, duration_text
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.tables.cell_text import header_words
from hdmap_gym.traffic.user_options import ReadingOptions

_SPEED = re.compile(r"(km|kilomet\w+|miles?|mi|\bm) ?(/|per|pro|par) ?\w+")
_PERIODS = {
    60: "mins?|minut[eo]n?s?",
    HOUR: "h|hrs?|hours?|std|stunden?|heures?|h?or[ae]s?|u|uur|tim(me)?|godz(in[aeę])?|hod",
    DAY: "d|days?|tag|j|jours?|d[ií]a|giorno|dag|etm(aal)?|d[øy]gn",
}
_VEHICLES = r"(veh|véh|vehicles?|kfz|fz|fzg|mvt|vtg|pcu|pce|uvp|veic|veicoli)"
_PER = r"\b(?:per|pro|par|por|je|an)\b|per(?=hour|hr|day)"
_BEFORE = rf"(?:(?<!\b[a-z])/|\bv/|{_PER}|(?P<bare>\b{_VEHICLES}\.?(?= )))"
_RATE = {
    seconds: re.compile(rf"{_BEFORE} ?(?P<many>\d{{1,4}})? ?({names})\b(?! ?\d)")
    for seconds, names in _PERIODS.items()
}
_WORDS = (  # the period, whether the word settles it, and the word
    (
        HOUR,
        True,
        r"(v|p|pc|veh|flow )ph(pl)?|hourly (flow )?rate|d[ée]bit horaire|kfzh",
    ),
    (DAY, True, r"vpd|daily (flow )?rate"),
    (
        DAY,
        False,
        r"aa?[dw]{1,2}[tf]t? ?\d*|dtv\w{0,3}|dwv|tmja?|mja|imd|tgm|ådt|daily|24 ?h(ou)?r?s?",
    ),
    (HOUR, False, r"hourly|stündlich|horaire"),
)


class Unit(NamedTuple):
    """Vehicles per `seconds`, as the text `said`.

    A unit that is not `firm`, such as "hourly", may only describe the rows' spacing.
    """

    seconds: float
    firm: bool
    said: str


def unit_in(text: str) -> Unit | None:
    """The unit that a header names: "flow (veh/h)", "Kfz pro Tag", "vph" or "AADT"."""
    words = re.sub(r"[ ·.*]\b([hd])\^?[-\N{MINUS SIGN}]1\b", r"/\1", header_words(text))
    words = _SPEED.sub("", words)
    for seconds, pattern in _RATE.items():
        if (found := pattern.search(words)) and int(found["many"] or 1):
            firm = seconds == HOUR or not found["bare"]  # "vehicles_day" may be those by daylight
            return Unit(seconds * int(found["many"] or 1), firm, text)
    for seconds, firm, names in _WORDS:
        if re.search(rf"\b({names})\b", words):
            return Unit(seconds, firm, text)
    return None


def sounds_like_a_rate(title: str) -> bool:
    """Whether a header has a word for a rate, which is often per hour, though it names no unit."""
    return bool(re.search(r"\b(rate|intensi\w+|d[ée]bit|\w*stärke|imh|q)\b", header_words(title)))


def stated_period(units: Sequence[Unit | None], options: ReadingOptions) -> float | None:
    """The period that a type's numbers are for, if the flags or all its headers say."""
    if options.per == "row":
        return options.interval
    periods = {unit and unit.seconds for unit in units}
    return options.per or (periods.pop() if len(periods) == 1 else None) or options.interval


def period_of(
    units: Sequence[Unit | None], interval: float, options: ReadingOptions, notes: list[str]
) -> float:
    """The period that a type's numbers are for, in rows that are `interval` long."""
    if options.per is not None:
        period = interval if options.per == "row" else options.per
        for unit in filter(None, units):
            if unit.firm and unit.seconds != period:
                notes.append(f"{brief(unit.said)} names another unit than --per, which holds.")
    else:
        periods = {unit.seconds if unit else interval for unit in units}
        for unit in filter(None, units):
            if unit.seconds != interval and (not unit.firm or len(periods) > 1):
                raise InputError(
                    f"{brief(unit.said)} may be vehicles {per_text(unit.seconds)}, but the rows "
                    f"are {duration_text(interval)} long; say --per {_flag_value(unit.seconds)} "
                    "if all the numbers are such rates, or --per row if they are the rows' counts"
                )
        period = periods.pop()
    if period != interval:
        why = "" if options.per else ", as the header says; --per changes that"
        notes.append(f"The numbers are taken as vehicles {per_text(period)}{why}.")
    return period


def per_text(seconds: float) -> str:
    return "per " + {HOUR: "hour", DAY: "day"}.get(int(seconds), duration_text(seconds))


def _flag_value(seconds: float) -> str:
    return per_text(seconds).removeprefix("per ").replace(" ", "")
