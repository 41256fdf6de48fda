"""A plan's figures as text: in money a month and in hours, where a slot's length is known."""

import math
from typing import NamedTuple

from hdmap_gym.base.durations import HOUR
from hdmap_gym.core.labels import percent
from hdmap_gym.core.units import MONTH
from hdmap_gym.planning.network.plan import Plan


class Units(NamedTuple):
    """Money is shown for a `period` of that many `slots`. A slot is `per_slot` of `age_unit`."""

    slots: float
    period: str
    per_slot: float
    age_unit: str

    @classmethod
    def of(cls, plan: Plan) -> "Units":
        slot = plan.network.slot_seconds
        return (
            cls(MONTH / slot, "month", slot / HOUR, "hours") if slot else cls(1, "slot", 1, "slots")
        )

    def money(self, per_slot: float, figures: int = 4) -> str:
        return f"{number(per_slot * self.slots, figures)} a {self.period}"

    def age(self, slots: float) -> str:
        age, unit = slots * self.per_slot, self.age_unit
        if math.isinf(age):
            return "never updated"
        if unit == "hours" and age < 1:
            age, unit = age * 60, "minutes"
        return f"{number(age)} {unit[:-1] if number(age) == '1' else unit}"


def number(value: float, figures: int = 3) -> str:
    """With at least that many figures, but no trailing zeros."""
    if value == 0 or not 1e-6 <= abs(value) < 1e12:
        return f"{value:.{figures}g}"
    text = f"{value:,.{max(0, figures - 1 - math.floor(math.log10(abs(value))))}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def share(value: float) -> str:
    text = percent(value)
    return text[:-1].rstrip("0").rstrip(".") + "%" if "." in text else text


def sites(count: int) -> str:
    return f"{count:,} site{'s' * (count != 1)}"


def mean_age_name(plan: Plan) -> str:
    weights = plan.network.weights
    return "weighted mean age" if weights.min() < weights.max() else "mean age"
