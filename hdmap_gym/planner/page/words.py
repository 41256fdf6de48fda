"""A plan in plain sentences, for its page and for the terminal.

Money is by the month and ages are in hours, where a slot's length is known.
"""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.figures import short
from hdmap_gym.base.labels import percent
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.base.units import DAY, HOUR, MONTH
from hdmap_gym.kinds.clock.hours import DAY_HOURS
from hdmap_gym.kinds.site.loss import SQUARE, loss_text
from hdmap_gym.planner.network.outlook import Outlook
from hdmap_gym.planner.network.plan import Plan
from hdmap_gym.planner.network.terms import with_currency
from hdmap_gym.planner.tables.cells import header_words

_WORTH_SAYING = 0.003  # a gap to the bound
_ROAD_NAME = re.compile(r"((road|street|site|link|location) ?)?name|road|street")  # as a header


class Units(NamedTuple):
    """Money is shown for a `period` of that many `slots`. A slot is `per_slot` of `age_unit`."""

    slots: float
    period: str
    per_slot: float
    age_unit: str
    currency: str | None

    @classmethod
    def of(cls, plan: Plan, slot: float | None = None) -> "Units":
        if slot := slot or plan.network.slot_seconds:
            return cls(MONTH / slot, "month", slot / HOUR, "hours", plan.terms.currency)
        return cls(1, "slot", 1, "slots", plan.terms.currency)

    def cash(self, amount: float, figures: int = 0) -> str:
        """Whole from 100 up and to the cent from 1; or else with at least so many figures."""
        if self.period == "slot":  # "1,125 a slot" could be little more than 1
            text = number(amount, figures or 4).replace(",", "")
        elif figures or not 1 <= amount < 100:
            text = number(amount, figures or 3 - (amount < 1))
        else:
            text = f"{amount:.2f}".removesuffix(".00")
        return with_currency(text, self.currency)

    def money(self, per_slot: float, figures: int = 0) -> str:
        return f"{self.cash(per_slot * self.slots, figures)} a {self.period}"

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


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def sites(count: int) -> str:
    return counted(count, "site")


def site_names(plan: Plan, places: Iterable[int]) -> list[str]:
    """Each of those sites' names, and after it its road's, if a column has that."""
    network, places = plan.network, list(places)
    names = [short(str(name), 60) for name in network.names[places]]
    for title, cells in network.columns.items():
        if title != network.names.name and _ROAD_NAME.fullmatch(header_words(str(title))):
            roads = cells.iloc[places].astype(object).fillna("")
            return [
                f"{name} ({short(str(road), 40)})" if str(road) not in ("", name) else name
                for name, road in zip(names, roads, strict=True)
            ]
    return names


def mean_age_name(plan: Plan) -> str:
    weights = plan.network.weights
    return "weighted mean age" if weights.min() < weights.max() else "mean age"


def answer(plan: Plan, seen: Outlook) -> list[str]:
    """The paragraphs that sum up a plan. The first can stand alone, as the page's headline."""
    units = Units.of(plan)
    parts = (_headline, _promise, _impossible, _month, _neglected, _more, _thumb, _equal_shares)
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
    if plan.terms.confidence:
        text += (
            ". That bound asks only for the long run, so the gap includes what the confidence costs"
        )
    if plan.network.on_the_clock:
        weekly = plan.network.hourly_arrivals.shape[1] > DAY_HOURS
        text += (
            f". That bound is certified on the real clock{', weekends included' * weekly}, even "
        )
        text += "against policies that change at every slot"
        if weekly and plan.network.by != "weekhour" and bound * (1 + _WORTH_SAYING) < found:
            text += ". These policies are the same on every day; --by weekhour lets them differ"
    return text + "."


def promises(plan: Plan) -> str:
    """Such as "a map older than 24 hours for at most 2% of the time"."""
    units, terms = Units.of(plan), plan.terms
    named = [(*one[2:], f" where {one.column} is {one.value}") for one in terms.class_promises]
    named += [(*terms.promise, " elsewhere" * bool(named))] if terms.promise else []
    parts = [
        f"older than {units.age(age)} for at most {share(most)} of the time{where}"
        for age, most, where in named
    ]
    return "a map " + ", and ".join(parts)


def how_often(plan: Plan) -> str:
    """Over what time the promise is kept."""
    confidence = plan.terms.confidence
    return f"in at least {share(confidence)} of months" if confidence else "in the long run"


def origin(plan: Plan) -> str:
    """Which files the sites came from."""
    *earlier, last = plan.network.sources or [""]
    if not last:
        return "The plan does not record which file its sites came from."
    return f"The sites come from {last}" + f", made from {', '.join(earlier)}" * bool(earlier) + "."


def loss_meaning(plan: Plan) -> str:
    if plan.terms.loss_column:
        return f"Here each site has its own, from the column “{plan.terms.loss_column}”."
    if plan.terms.loss == SQUARE:
        return "Here it is the square of the map's age, so that long waits count most."
    return f"Here it is “{loss_text(plan.terms.loss)}”."


def flags_of(plan: Plan) -> list[str]:
    """The flags that ask for the plan's terms again."""
    terms, units, slot = plan.terms, Units.of(plan), plan.network.slot_seconds or math.nan

    def age(slots: int) -> str:
        lengths = {"d": DAY, "h": HOUR, "min": 60}
        whole = (
            f"{slots * slot / one:.0f}{unit}"
            for unit, one in lengths.items()
            if slots * slot % one == 0
        )
        return next(whole, str(slots))

    flags = []
    if terms.budget is not None:
        amount = with_currency(f"{terms.budget * units.slots:.10g}", terms.currency)
        flags += ["--budget", f"{amount}/{units.period}"]
    named = [(f"{one.column}={one.value}:", *one[2:]) for one in terms.class_promises]
    for whom, slots, most in named + ([("", *terms.promise)] if terms.promise else []):
        flags += ["--promise", f"{whom}{age(slots)}:{100 * most:.10g}%"]
    if terms.confidence:
        flags += ["--confidence", f"{100 * terms.confidence:.10g}%"]
    if terms.loss != SQUARE:
        flags += ["--loss", terms.loss if isinstance(terms.loss, str) else str(list(terms.loss))]
    if terms.overdue_after and not terms.promise and age(terms.overdue_after) != "1d":
        flags += ["--overdue-after", age(terms.overdue_after)]
    return flags


def _headline(plan: Plan, seen: Outlook, units: Units) -> str:
    spent = plan.spending * units.slots
    figures, most = 0, math.inf if plan.budget is None else plan.budget * units.slots * (1 + 1e-12)
    bare = units._replace(currency=None)
    while figures < 15 and float(bare.cash(spent, figures).replace(",", "")) > most:
        figures = max(figures + 1, 4)  # rounding must not seem to pass the budget
    text = f"This plan spends {units.money(plan.spending, figures)} on {sites(len(plan))}"
    weights, ages = plan.network.weights, plan.figures["mean_age"]
    if updated := ages[~plan.never_updated].size:
        which = "the map" if updated == len(plan) else f"the map at {updated:,} of them"
        text += f", and keeps {which} {units.age(ages[~plan.never_updated].mean())} old on average"
    if weights.min() < weights.max() and seen.this.mean_age < math.inf:
        text += f" ({units.age(seen.this.mean_age)} when sites count by their weight)"
    if plan.budget is not None and plan.spending < 0.995 * plan.budget:
        why = "it would buy nothing" if plan.price == 0 else "it is too little for any further step"
        if plan.terms.confidence and plan.price:
            why = "that is room for the dearer months"
        text += f". Of the budget, {units.money(plan.budget - plan.spending)} is left: {why}"
    return text + "."


def _promise(plan: Plan, seen: Outlook, units: Units) -> str:
    if not plan.terms.overdue_after:
        return ""
    if not plan.terms.has_promise:
        older = f"older than {units.age(plan.terms.overdue_after)}"
        return f"Over all sites, the map is {older} for {share(plan.overdue)} of the time."
    promised = int(plan.site_terms.promised.sum())
    kept = promised - int(plan.figures["impossible"].sum())
    where = "every site" if kept == len(plan) else f"{kept:,} of the {sites(promised)}"
    where += " that it covers" * (promised < len(plan))
    text = f"The promise, {promises(plan)}, is kept {how_often(plan)} at {where}."
    if seen.cheapest and plan.budget is not None:
        text += (
            f" The promise alone would cost {_about(seen)}{units.money(seen.cheapest.spending)}."
        )
    return text


def _impossible(plan: Plan, _: Outlook, units: Units) -> str:
    factors = plan.figures["participation_factor"][plan.figures["impossible"]]
    if not factors.size:
        return ""
    text = f"{sites(factors.size)} cannot keep it even if every vehicle is always paid. To come as "
    text += f"near as can be, {'it does' if factors.size == 1 else 'they do'} just that, for "
    text += units.money(plan.impossible_spending)
    if (enough := factors[factors < np.inf]).size:
        span = " to ".join(dict.fromkeys(number(one) for one in (enough.min(), enough.max())))
        text += f". To keep it there, {span} times as many vehicles would have to take part"
    if hopeless := factors.size - enough.size:
        text += f". At {sites(hopeless)}, no number of vehicles would do"
    return text + "."


def _month(plan: Plan, seen: Outlook, units: Units) -> str:
    if not (month := seen.month):
        return ""
    chance = plan.terms.confidence or 0.95
    text = f"By simulation, a month's bill stays within {units.cash(month.bill_at(chance))} in "
    text += f"{share(chance)} of months"
    if plan.budget is not None:
        text += f", and passes the budget in {month.chance_over(plan.budget * units.slots):.0%}"
    if plan.terms.has_promise:
        missing, promised = number(month.missing, 2), sites(int(plan.site_terms.promised.sum()))
        text += f". In an average month, the promise is missed at {missing} of the {promised}"
    return text + "."


def _thumb(plan: Plan, seen: Outlook, units: Units) -> str:
    if not (thumb := seen.thumb):
        return ""
    rule, rival = thumb.rule, thumb.plan
    text = (
        f"A rule of thumb, to pay everybody at every site once the map is {units.age(thumb.age)} "
    )
    text += f"old, would cost {_about(seen)}{units.money(rule.spending)} for a "
    text += f"{mean_age_name(plan)} of {units.age(rule.mean_age)}"
    if plan.terms.has_promise:
        text += f", and break the promise at {sites(rule.breaking)} in the long run"
    text += ". For the same money, "
    text += (
        "this plan"
        if rival is seen.this
        else "a plan" + " with no promise" * (not thumb.keeps_promise)
    )
    text += f" has a loss that is {_compared(rival.loss, rule.loss)}"
    if rival.mean_age < math.inf:
        text += f", and a {mean_age_name(plan)} that is {_compared(rival.mean_age, rule.mean_age)}"
        text += f" ({units.age(rival.mean_age)})"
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
    # A stored plan may have had less than the promise now takes.
    if not seen.extra or seen.more.spending > 1.01 * ((plan.budget or plan.spending) + seen.extra):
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
        text += f"this plan's loss is {_about(seen)}{_compared(this.loss, equal.loss)}"
    if equal.mean_age < math.inf:
        text += f". Equal shares give a {mean_age_name(plan)} of {units.age(equal.mean_age)}"
        if plan.terms.has_promise:
            text += (
                f", and break the promise at {_about(seen)}{sites(equal.breaking)} in the long run"
            )
    return text + "."


def _compared(this: float, other: float) -> str:
    if math.isclose(this, other, rel_tol=1e-5):
        return "the same"
    if this < other:
        return f"{share(1 - this / other)} lower"
    if this > 10 * other:
        return "over ten times as high"
    return f"{share(this / other - 1)} higher"


def _about(seen: Outlook) -> str:
    return "an estimated " if seen.sample_size else ""
