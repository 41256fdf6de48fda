"""What `solve`, `evaluate`, `sweep` and `replay` all say about one site."""

from hdmap_gym.cli.console import note, say
from hdmap_gym.core.labels import loss_text
from hdmap_gym.core.loss import SQUARE
from hdmap_gym.core.problem import Problem
from hdmap_gym.core.units import per_month


def say_loss(problem: Problem) -> None:
    if problem.loss != SQUARE:
        say(f"loss           {loss_text(problem.loss)}")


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
    states = problem.state_names
    if not states or not states[0].endswith(":00") or (len(states), states[0]) == (24, "00:00"):
        return None
    from hdmap_gym.traffic.fitting import left_out_note  # pandas is slow to load

    return left_out_note(states)


def note_hours_left_out(problem: Problem) -> None:
    if caution := hours_left_out(problem):
        note(caution)
