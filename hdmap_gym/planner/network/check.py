"""A plan's rules under other figures: exactly in the long run, and simulated month by month."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.checks import one_of, whole_number
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import MAX_MONTHS
from hdmap_gym.base.units import duration_text, number_or_percent
from hdmap_gym.planner.network.ledger import simulated_ledger
from hdmap_gym.planner.network.months import Months, Simulation, chance_over
from hdmap_gym.planner.network.network import Network, places_among
from hdmap_gym.planner.network.rules import Rules

GUESSES = ("share", "quality", "cost")

Scale = Mapping[str, float | str] | Sequence[str] | str


class Month(NamedTuple):
    """What the simulated `months` showed. Money is by the month, and what does not apply is NaN.

    Attributes:
        bill_95: The bill that 95% of the months stayed within.
        over_budget: The share of months whose bill passed the budget.
        sites_over_promise: The mean number of sites that broke their promise in a month.
    """

    bill_mean: float
    bill_sd: float
    bill_95: float
    over_budget: float
    sites_over_promise: float
    months: int


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """The long-run figures are exact, and mean what a `Plan`'s do. Those of `month` are simulated.

    Attributes:
        notes: What the user should know of the figures that were checked.
    """

    rules: Rules
    budget: float | None
    seed: int
    simulated: Months | None
    notes: list[str]

    def __repr__(self) -> str:
        return (
            f"<Check of {len(self.rules):,} sites: spending {self.spending:g}, loss {self.loss:g}>"
        )

    @property
    def spending(self) -> float:
        return self.rules.outcome.spending

    @property
    def loss(self) -> float:
        return self.rules.outcome.loss

    @property
    def mean_age(self) -> float:
        return float(self.rules.long_run.age.mean())

    @property
    def overdue(self) -> float:
        return self.rules.outcome.overdue

    @property
    def sites_over_promise(self) -> int:
        """How many sites break their promise in the long run."""
        return self.rules.outcome.breaking

    @property
    def month(self) -> Month | None:
        """None if a slot's length is not known, and so neither is a month's."""
        if self.simulated is None:
            return None
        bills, promised = self.simulated.bills, self.rules.terms.promised.any()
        budget = (self.budget or 0) * self.rules.network.slots_in_month()
        return Month(
            bill_mean=float(bills.mean()),
            bill_sd=float(bills.std(ddof=1)) if len(bills) > 1 else math.nan,
            bill_95=float(np.quantile(bills, 0.95, method="higher")),
            over_budget=math.nan if self.budget is None else chance_over(bills, budget),
            sites_over_promise=int(self.simulated.misses.sum()) / len(bills)
            if promised
            else math.nan,
            months=len(bills),
        )

    @cached_property
    def sites(self) -> pd.DataFrame:
        """Each site's long-run figures, and the `miss_chance` of its promise in a month."""
        found, chances = self.rules.long_run, np.full(len(self.rules), np.nan)
        if self.simulated:
            promised = self.rules.terms.promised
            chances[promised] = self.simulated.misses[promised] / len(self.simulated.bills)
        return pd.DataFrame(
            {
                "site": self.rules.network.names.to_numpy(),
                "mean_payment": found.payment,
                "mean_age": found.age,
                "mean_loss": found.loss,
                "overdue": found.overdue,
                "miss_chance": chances,
            }
        )

    def ledger(self) -> pd.DataFrame:
        """The payments of all the simulated months, in the order of time."""
        self.rules.network.slots_in_month("a ledger")
        assert self.simulated
        return simulated_ledger(Simulation(self.rules, self.seed), self.simulated)

    def summary(self) -> dict[str, Any]:
        """The totals, as `--json` has them."""
        names = ("budget", "spending", "loss", "mean_age", "overdue", "sites_over_promise", "notes")
        month = self.month and self.month._asdict()
        return {name: getattr(self, name) for name in names} | {"month": month}


def check_rules(
    rules: Rules,
    budget: float | None,
    scale: Scale | None,
    other: Network | None,
    months: int,
    seed: int,
    progress: Callable[[int], None] | None,
) -> Check:
    """`Plan.check`. The figures of the `other` sites are taken first, and then scaled."""
    months, seed = whole_number("months", months, 1, MAX_MONTHS), whole_number("seed", seed)
    network, factors = rules.network, read_scale(scale, rules.network.types)
    notes: list[str] = []
    network = network if other is None else _with_figures_of(other, network, notes)
    for name, qualities, factor in zip(network.types, network.qualities.T, factors[1], strict=True):
        if qualities.max() * factor > 1:
            notes.append(f"The quality of {name} stops at 100%.")
    rules, simulated = rules.on(network.scaled(*factors)), None
    if network.slot_seconds:
        simulated = Simulation(rules, seed).run(months, progress)
    else:
        notes.append("No month is simulated, as a slot's length is not known; plan with --slot.")
    return Check(rules, budget, seed, simulated, notes)


def read_scale(given: Scale | None, types: Sequence[str]) -> Floats:
    """A factor for each of the `GUESSES` and each type, from such as "van.share=2"."""
    given = [given] if isinstance(given, str) else given or []
    if isinstance(given, Mapping):
        given = [f"{key}={value}" for key, value in given.items()]
    if not isinstance(given, list | tuple):
        raise InputError(f"scale: must be a dict such as {{'quality': 0.5}}, not {brief(given)}")
    factors, seen = np.ones((len(GUESSES), len(types))), set()
    for text in map(str, given):
        key, _, value = text.rpartition("=")
        if not key or not 0 <= (factor := number_or_percent(value)) <= 1e6:
            raise InputError(
                "scale: must be a guess and a factor from 0 to a million, as in quality=0.5 or "
                f"{types[-1]}.share=2, not {brief(text)}"
            )
        name, dot, guess = key.rpartition(".")
        row = GUESSES.index(one_of("scale", guess, GUESSES))
        column = types.index(one_of("scale", name, types)) if dot else None
        if (row, column) in seen:
            raise InputError(f"scale: {key.strip()} is given twice")
        seen.add((row, column))
        factors[row, column] *= factor
    return factors


def _with_figures_of(other: Network, planned: Network, notes: list[str]) -> Network:
    """The plan's sites, with the traffic, qualities and costs of those of the same names."""
    slots = {planned.slot_seconds, other.slot_seconds} - {None}
    if len(slots) > 1:
        theirs, ours = (duration_text(one.slot_seconds or 0) for one in (other, planned))
        raise InputError(f"sites: have slots of {theirs}, but the plan has {ours}; fit them again")
    types = places_among(other.types, planned.types)
    if (types < 0).any():
        raise InputError(f"sites: have no vehicle type {brief(planned.types[types.argmin()])}")
    places = places_among(other.names, planned.names)
    if not (found := places >= 0).any():
        raise InputError(
            f"sites: none has the name of one of the plan's, such as {brief(planned.names[0])}; "
            f"the first is {brief(other.names[0])}"
        )
    if not found.all():
        notes.append(
            f"The sites given lack {(~found).sum():,} of the plan's, such as "
            f"{brief(planned.names[~found][0])}. Those keep the figures that were planned for."
        )
    if new := len(other) - len(np.unique(places[found])):
        notes.append(f"The plan has no rule for {new:,} of the sites given, which are left out.")

    def merged(ours: Floats, theirs: Floats) -> Floats:
        ours = np.array(ours)
        ours[found] = theirs[places[found]][..., types]
        return ours

    pair = planned.hourly_arrivals, other.hourly_arrivals
    hours = np.arange(max(one.shape[1] for one in pair))
    return replace(
        planned.with_hourly(merged(*(one[:, hours % one.shape[1]] for one in pair))),
        qualities=merged(planned.qualities, other.qualities),
        costs=merged(planned.costs, other.costs),
        slot_seconds=slots.pop() if slots else None,
    )
