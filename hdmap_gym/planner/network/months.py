"""Months under fixed rules, simulated from payment to payment.

A type that comes in a slot with the chance p comes at the rate -log(1 - p). While a rule's offer
and the hour stay the same, so does the sum of the offered types' rates. One exponential draw, used
up stretch by stretch, therefore gives the next slot in which anybody is paid.

The months follow one another, and the first starts in the long run. For that, an update is drawn
from the distant past by its exact chance, again and again, until one is followed by no other.
"""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.jit import compiled, inlined
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.kinds.site.sites import Masks, in_threads, log_of_missing
from hdmap_gym.planner.network.rules import Calendar, Rules, offer

_DISTANT = 40  # mean ages: no wait is that long
_ANCIENT = 10 * MAX_AGE  # a mean age from which a map is taken to start past every threshold
_FEW_MONTHS, _FEW_SITES = 50, 20  # below which a forecast does not go, whatever the work

SLOT, VEHICLE, GOOD = range(3)  # the columns of a site's payments


class Months(NamedTuple):
    """Each month's bill; and by site, the payments made and the months that broke its promise."""

    bills: Floats
    payments: Ints
    misses: Ints


class _Site(NamedTuple):
    """A rule as `offer` takes it, and the rates by hour and type."""

    firsts: Ints
    actions: Masks
    wait: int
    rates: Floats
    qualities: Floats
    costs: Floats


class Simulation:
    """A site's months depend only on its rule, the seed and its `label`, by default its place."""

    def __init__(self, rules: Rules, seed: int, labels: Ints | None = None) -> None:
        self.rules, self.seed, self.calendar = rules, seed, Calendar.of(rules.network)
        self._labels = np.arange(len(rules)) if labels is None else labels
        self._rates = -log_of_missing(rules.network.hourly_arrivals)
        self._waits, self._ages = rules.waits, rules.long_run.age
        self._slots = rules.network.slots_in_month()

    def run(self, months: int, progress: Callable[[int], None] | None = None) -> Months:
        """`progress` is told how many more sites are done."""
        count, allowed = len(self.rules), self.rules.terms.shares * self._slots
        chunk = max(4, count // 256)
        bills = np.zeros((-(-count // chunk), months))  # by chunk, to be added in a fixed order
        payments, misses = np.zeros((2, count), np.int64)

        def work(part: slice) -> None:
            no_log = np.empty((0, 3), np.int64)
            for site in range(part.start, part.stop):
                sums = bills[part.start // chunk]
                payments[site], overdue = self._site(site, self.calendar, sums, no_log)
                misses[site] = np.count_nonzero(overdue > allowed[site])

        for done in in_threads(count, chunk, work):
            if progress:
                progress(done)
        return Months(bills.sum(axis=0), payments, misses)

    def payments(self, site: int, months: int, calendar: Calendar) -> Ints:
        """A row for each of a site's payments, where the hours from slot 0 on are `calendar`'s."""
        count = self._site(site, calendar, np.zeros(months), np.empty((0, 3), np.int64))[0]
        self._site(site, calendar, np.zeros(months), log := np.empty((count, 3), np.int64))
        return log

    def _site(self, row: int, calendar: Calendar, bills: Floats, log: Ints) -> tuple[int, Ints]:
        """Add to `bills`, and return the number of payments and each month's slots overdue."""
        rules, rng = self.rules, np.random.default_rng([self.seed, self._labels[row]])
        # Copies have one layout, so the kernels are compiled once whatever was passed in.
        site = _Site(
            np.array(rules.firsts[row], np.int64, order="C"),
            np.array(rules.actions[row], np.int16, order="C"),
            int(self._waits[row]),
            np.array(self._rates[row], order="C"),
            np.array(rules.network.qualities[row], float),
            np.array(rules.network.costs[row], float),
        )
        last = -_ANCIENT
        if self._ages[row] < _ANCIENT:
            chances = rules.sites.updates(row, site.firsts).cumsum()
            laps = math.ceil(_DISTANT * self._ages[row] / len(chances))
            last = _last_update(self.calendar, site, chances, laps, rng)
        overdue, age = np.zeros(len(bills), np.int64), int(rules.terms.ages[row])
        return _live(calendar, site, last, age, self._slots, bills, overdue, log, rng), overdue


class Forecast(NamedTuple):
    """How a month may go, from as many simulated `months` as there was time for.

    Attributes:
        mean, sd: Of the bill. The mean is exact.
        bills: The months' own, if they are enough to read chances from. If not, the payments are
            many, and their sum is taken to be normal.
        missing: The mean number of sites that break their promise in a month.
        sample_size: If not None, only so many of the sites were simulated.
    """

    mean: float
    sd: float
    bills: Floats | None
    missing: float
    months: int
    sample_size: int | None

    def bill_at(self, chance: float) -> float:
        """The bill that is not passed in that share of months."""
        if self.bills is None:
            return self.mean + NormalDist().inv_cdf(chance) * self.sd
        return float(np.quantile(self.bills, chance, method="higher"))

    def chance_over(self, bill: float) -> float:
        if self.bills is None:
            return 1 - NormalDist(self.mean, self.sd).cdf(bill) if self.sd else self.mean > bill
        return chance_over(self.bills, bill)


def chance_over(bills: Floats, bill: float) -> float:
    return float(np.mean(bills > bill * (1 + 1e-12)))  # past rounding


def forecast(rules: Rules, figures: Floats, months: int, work: float, seed: int = 0) -> Forecast:
    """Simulate up to so many months, in about `work` payments. `figures` are as in `Choices`."""
    payment, _, age, _ = figures.T
    network, count, slots = rules.network, len(rules), rules.network.slots_in_month()
    each = slots * np.mean(1 / (2 * age - 1) / network.qualities.max(axis=1).clip(min=0.01)) + 20
    size = max(int(work / each / months), _FEW_SITES)
    # On the clock, the sites share each month's weekends, so a sample's spread would not scale.
    sampled = count > max(size, work / each / _FEW_MONTHS) and not network.on_the_clock
    rows = np.arange(count)
    if sampled:
        rows = np.argsort(payment, kind="stable")[(np.arange(size) * 2 + 1) * count // (2 * size)]
    taken = min(months, max(int(work / each / len(rows)), _FEW_MONTHS))
    run, scale = Simulation(rules.take(rows), seed, rows).run(taken), count / len(rows)
    return Forecast(
        mean=float(payment.sum()) * slots,
        sd=float(run.bills.std(ddof=1)) * math.sqrt(scale),
        bills=run.bills if taken == months and not sampled else None,
        missing=float(run.misses.sum()) * scale / taken,
        months=taken,
        sample_size=len(rows) if sampled else None,
    )


@compiled
def _last_update(
    calendar: Calendar, site: _Site, chances: Floats, laps: int, rng: np.random.Generator
) -> int:
    """The slot of the last update before slot 0. `chances` adds up those of a lap's slots."""
    while True:
        place = np.searchsorted(chances, rng.random() * chances[-1], side="right")
        last = int(place) - len(chances) * (1 + int(rng.random() * laps))
        slot, good = last, 0
        while slot < 0 and not good:
            slot, _, good = _next_payment(calendar, site, slot + 1, last, 0, rng)
        if not good:
            return last


@compiled
def _live(
    calendar: Calendar,
    site: _Site,
    last: int,
    overdue_after: int,
    slots: int,
    bills: Floats,
    overdue: Ints,
    log: Ints,
    rng: np.random.Generator,
) -> int:
    """Go through months of so many `slots`. Count the payments, and log those that fit."""
    slot = count = 0
    for month in range(len(bills)):
        end = slot + slots
        while slot < end:
            paid_in, came, good = _next_payment(calendar, site, slot, last, end, rng)
            after = min(paid_in + 1, end)
            overdue[month] += max(after - max(slot, last + overdue_after + 1), 0)
            for vehicle in range(len(site.costs)):
                if came >> vehicle & 1:
                    bills[month] += site.costs[vehicle]
                    if count < len(log):
                        log[count, SLOT], log[count, VEHICLE] = paid_in, vehicle
                        log[count, GOOD] = good >> vehicle & 1
                    count += 1
            slot, last = after, paid_in if good else last
    return count


@inlined
def _next_payment(
    calendar: Calendar, site: _Site, slot: int, last: int, end: int, rng: np.random.Generator
) -> tuple[int, int, int]:
    """The next slot with a payment, or else `end`; and the masks of those paid and of the good."""
    left = rng.standard_exponential()
    while slot < end:
        hour, action, length, _ = offer(
            calendar, site.firsts, site.actions, site.wait, slot, slot - last
        )
        length, total = min(length, end - slot), 0.0
        for vehicle in range(len(site.costs)):
            total += site.rates[hour, vehicle] if action >> vehicle & 1 else 0.0
        if left < total * length:
            waited = min(int(left / total), length - 1)
            # One type is the first to come, and the others have the rest of that slot.
            rest, pick, came, good = waited + 1 - left / total, rng.random() * total, 0, 0
            for vehicle in range(len(site.costs)):
                if action >> vehicle & 1:
                    rate = site.rates[hour, vehicle]
                    if 0 <= pick < rate or rng.standard_exponential() < rate * rest:
                        came |= 1 << vehicle
                        good |= int(rng.random() < site.qualities[vehicle]) << vehicle
                    pick -= rate
            return slot + waited, came, good
        slot, left = slot + length, left - total * length
    return end, 0, 0
