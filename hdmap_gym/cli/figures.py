"""Real time in the commands about one site: a slot's length, and what it adds to the figures."""

from hdmap_gym.base.errors import InputError
from hdmap_gym.base.units import duration_text, parse_duration, per_month
from hdmap_gym.cli.console import note


def slot_length(given: str | None, fitted: float | None) -> float | None:
    """In seconds, from --slot or from the problem. They must not differ."""
    seconds = fitted if given is None else parse_duration("--slot", given)
    if fitted is not None and seconds != fitted:
        length = duration_text(fitted)
        raise InputError(f"--slot: the problem was fitted for slots of {length}; fit it again")
    return seconds


def in_real_time(age: float, payment: float, slot_seconds: float | None) -> dict[str, float]:
    """The keys that JSON gains where a slot's length is known."""
    if slot_seconds is None:
        return {}
    return {
        "slot_seconds": slot_seconds,
        "mean_age_minutes": age * slot_seconds / 60,
        "monthly_payment": per_month(payment, slot_seconds),
    }


def note_remarks(problem: object) -> None:
    """What the problem has to say of itself, such as which hours it leaves out."""
    for remark in getattr(problem, "remarks", list)():
        note(remark)
