"""A plan in plain sentences, for its page and for the terminal.

Money is by the month and ages are in hours, where a slot's length is known.
"""

import math
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.labels import percent
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.base.units import HOUR, MONTH
from hdmap_gym.kinds.clock.hours import DAY_HOURS
from hdmap_gym.planner.network.outlook import Outcome, Outlook
from hdmap_gym.planner.network.plan import Plan

_WORTH_SAYING = 0.003  # a gap to the bound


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
        amount = number(per_slot * self.slots, figures)
        if self.period == "slot":  # "1,125 a slot" could be little more than 1
            amount = amount.replace(",", "")
        return f"{amount} a {self.period}"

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


def answer(plan: Plan, seen: Outlook) -> list[str]:
    """The paragraphs that sum up a plan. The first can stand alone, as the page's headline."""
    units = Units.of(plan)
    parts = (_headline, _promise, _impossible, _neglected, _more, _equal_shares)
    return list(filter(None, (part(plan, seen, units) for part in parts)))


def guarantee(plan: Plan) -> str:
    """How near the plan is to the best, by its certified bound."""
    units, bound = Units.of(plan), plan.lower_bound
    if plan.budget is None:
        found, text = plan.spending, f"No plan on these terms can spend under {units.money(bound)}"
    else:
        found = plan.loss
        text = f"The plan's loss is {number(found, 7)}, and no plan on these terms can get under "
        text += number(bound, 7)
    if bound > 0:
        gap = max(found / bound - 1, 1e-5)
        text += f", so this one is within {share(gap)} of the best"
    if plan.network.on_the_clock:
        weekly = plan.network.hourly_arrivals.shape[1] > DAY_HOURS
        text += (
            f". That bound is certified on the real clock{', weekends included' * weekly}, even "
        )
        text += "against policies that change at every slot"
        if weekly and plan.network.by != "weekhour" and bound * (1 + _WORTH_SAYING) < found:
            text += ". These policies are the same on every day; --by weekhour lets them differ"
    return text + "."


def _headline(plan: Plan, seen: Outlook, units: Units) -> str:
    spent = plan.spending * units.slots
    figures, most = 4, math.inf if plan.budget is None else plan.budget * units.slots * (1 + 1e-12)
    while figures < 15 and float(number(spent, figures).replace(",", "")) > most:
        figures += 1  # rounding must not seem to pass the budget
    text = f"This plan spends {units.money(plan.spending, figures)} on {sites(len(plan))}"
    weights, ages = plan.network.weights, plan.figures["mean_age"]
    if updated := ages[~plan.never_updated].size:
        which = "the map" if updated == len(plan) else f"the map at {updated:,} of them"
        text += f", and keeps {which} {units.age(ages[~plan.never_updated].mean())} old on average"
    if weights.min() < weights.max() and seen.this.mean_age < math.inf:
        text += f" ({units.age(seen.this.mean_age)} when sites count by their weight)"
    if plan.budget is not None and plan.spending < 0.995 * plan.budget:
        why = "it would buy nothing" if plan.price == 0 else "it is too little for any further step"
        text += f". Of the budget, {units.money(plan.budget - plan.spending)} is left: {why}"
    return text + "."


def _promise(plan: Plan, seen: Outlook, units: Units) -> str:
    if not plan.terms.overdue_after:
        return ""
    older = f"older than {units.age(plan.terms.overdue_after)}"
    if not plan.promise:
        return f"Over all sites, the map is {older} for {share(plan.overdue)} of the time."
    kept = len(plan) - seen.this.breaking
    where = "every site" if kept == len(plan) else f"{kept:,} of the {sites(len(plan))}"
    text = f"The promise, a map {older} for at most {share(plan.promise.share)} of the time, is "
    text += f"kept at {where}."
    if seen.cheapest and plan.budget is not None:
        text += (
            f" The promise alone would cost {_about(seen)}{units.money(seen.cheapest.spending)}."
        )
    return text


def _impossible(plan: Plan, _: Outlook, units: Units) -> str:
    factors = plan.figures["participation_factor"][plan.figures["impossible"]]
    if not factors.size:
        return ""
    text = f"{sites(factors.size)} cannot keep it even if every vehicle is always paid. "
    text += f"{'It gets' if factors.size == 1 else 'They get'} "
    text += units.money(plan.impossible_spending)
    if plan.budget is None:
        rest = plan.spending - plan.impossible_spending
        text += f", by always paying everybody; the other sites get {units.money(rest)}"
    if (enough := factors[factors < np.inf]).size:
        span = " to ".join(dict.fromkeys(number(one) for one in (enough.min(), enough.max())))
        text += f". To keep it there, {span} times as many vehicles would have to take part"
    if hopeless := factors.size - enough.size:
        text += f". At {sites(hopeless)}, no number of vehicles would do"
    return text + "."


def _neglected(plan: Plan, _: Outlook, units: Units) -> str:
    """On the sites that get no money, or so little that their wait meets the limit on ages."""
    text, never = "", int(plan.never_updated.sum())
    if never:
        text = f"Nothing is spent on {sites(never)}, where the map is never updated. "
    stale = plan.figures["mean_age"] > MAX_AGE / 4
    waits = np.where(plan.from_ages > 1, plan.from_ages, MAX_AGE + 1).min(axis=(1, 2))
    if held := int(((waits > 0.99 * MAX_AGE) & (waits <= MAX_AGE) & stale).sum()):
        text += f"At {sites(held)} the wait is held at the limit of {units.age(MAX_AGE)}."
    return text.strip()


def _more(plan: Plan, seen: Outlook, units: Units) -> str:
    if not seen.extra:
        return ""
    text = f"Another {units.money(seen.extra)} would"
    if not seen.more.loss < seen.this.loss * (1 - 1e-6):
        return f"{text} buy nothing."
    if math.isinf(seen.this.loss):
        return f"{text} leave a loss of {_about(seen)}{number(seen.more.loss)}."
    text += f" cut the loss by {_about(seen)}{share(1 - seen.more.loss / seen.this.loss)}"
    if max(seen.this.mean_age, seen.more.mean_age) < math.inf:
        text += f", and take the {mean_age_name(plan)} from {units.age(seen.this.mean_age)} to "
        text += units.age(seen.more.mean_age)
    return text + "."


def _equal_shares(plan: Plan, seen: Outlook, units: Units) -> str:
    equal, this = seen.equal_shares, seen.this
    if len(plan) == 1 or not this.spending:
        return ""
    text = "Against an equal share of the money for each site, "
    if math.isinf(equal.loss):
        text += "which is too little for some, this plan keeps the loss finite"
    else:
        text += f"this plan's loss is {_about(seen)}{_compared(this, equal)}"
    if equal.mean_age < math.inf:
        text += f". Equal shares give a {mean_age_name(plan)} of {units.age(equal.mean_age)}"
        if plan.promise:
            text += f", and break the promise at {_about(seen)}{sites(equal.breaking)}"
    return text + "."


def _compared(this: Outcome, other: Outcome) -> str:
    if math.isclose(this.loss, other.loss, rel_tol=1e-5):
        return "the same"
    if this.loss < other.loss:
        return f"{share(1 - this.loss / other.loss)} lower"
    return f"{share(this.loss / other.loss - 1)} higher" if other.loss else "higher"


def _about(seen: Outlook) -> str:
    return "an estimated " if seen.sample_size else ""
