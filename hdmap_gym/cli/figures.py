"""What `solve`, `evaluate`, `sweep` and `replay` all say about one site."""

from hdmap_gym.base.units import per_month
from hdmap_gym.cli.console import note, say
from hdmap_gym.kinds.site.loss import loss_lines
from hdmap_gym.kinds.site.problem import Problem


def say_loss(problem: Problem) -> None:
    for line in loss_lines(problem.loss):
        say(line)


def in_real_time(age: float, payment: float, slot_seconds: float | None) -> dict[str, float]:
    """The keys that JSON gains where a slot's length is known."""
    if slot_seconds is None:
        return {}
    return {
        "slot_seconds": slot_seconds,
        "mean_age_minutes": age * slot_seconds / 60,
        "monthly_payment": per_month(payment, slot_seconds),
    }


def hours_left_out(problem: Problem) -> str | None:
    """A caution, if the problem's traffic states are only some of the hours."""
    states = getattr(problem, "state_names", None)
    if not states or not states[0].endswith(":00") or (len(states), states[0]) == (24, "00:00"):
        return None
    from hdmap_gym.planner.fit import left_out_note  # pandas is slow to load

    return left_out_note(states)


def note_hours_left_out(problem: Problem) -> None:
    if caution := hours_left_out(problem):
        note(caution)
