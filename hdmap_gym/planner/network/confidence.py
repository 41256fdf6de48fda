"""A budget and a promise that hold in most months, and not only in the long run.

A site whose long-run share overdue is x breaks a promise of s in at most x / s of the months
(Markov's inequality). So to miss in a share m of them at most, some limit on x between m s and s
will do, and simulated months find it. The plan is then made for those limits, and for a spending
that leaves room for the bill's spread. Whatever it chooses is simulated again before it stands.

Simulations are seeded, and ask for one standard error more than the confidence.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.kinds.site.sites import Choices
from hdmap_gym.planner.network.allocation import Allocation, cheapest_compliant, within_budget
from hdmap_gym.planner.network.months import Simulation, forecast
from hdmap_gym.planner.network.price import Market, Response
from hdmap_gym.planner.network.rules import Rules

_MISSES = 100  # that a site may have in its simulated months, which sets how many those are
_HALVINGS = 5  # of the range of a site's limit, in its logarithm
_TIGHTER = 0.85  # a limit, where a policy within it still misses too often
_WORK = 3e7  # payments, to simulate the whole bill
_SEED = 2**31 - 1  # so that a check is not shown the very months that the plan was fitted to
_MOST_ROUNDS = 8
_SLACK = 0.08  # of the bill's margin: as much of the budget may go unused


@dataclass(frozen=True)
class Assurance:
    """`rules` has the sites' figures and the actions of their hulls; its `firsts` are not used."""

    rules: Rules
    confidence: float

    @property
    def months(self) -> int:
        return round(_MISSES / (1 - self.confidence))

    def fails(self, rows: Ints, choices: Choices) -> Mask:
        """Which of those sites would break their promise in too many months."""
        shares = self.rules.terms.shares[rows]
        failing = choices.overdue > shares
        doubtful = np.flatnonzero(~failing & (choices.overdue > shares * (1 - self.confidence)))
        # A tenth of the months settles the clear cases.
        most = _MISSES - math.sqrt(_MISSES)
        for months, low, high in ((self.months // 10, 0, _MISSES / 4), (self.months, most, most)):
            if doubtful.size:
                rules = replace(self.rules.take(rows[doubtful]), firsts=choices.firsts[doubtful])
                misses = Simulation(rules, _SEED, rows[doubtful]).run(months).misses
                failing[doubtful] = misses > high
                doubtful = doubtful[(misses > low) & (misses <= high)]
        return failing

    def needed(self, choices: Choices) -> float:
        """The budget, by the slot, that those choices stay within often enough."""
        rules = replace(self.rules, firsts=choices.firsts)
        bills = forecast(rules, choices.figures, self.months, _WORK, _SEED)
        if bills.bills is None:
            wider = bills.sd * (1 + 1 / math.sqrt(2 * bills.months))
            bill = bills._replace(sd=wider).bill_at(self.confidence)
        else:
            bill = bills.bill_at(1 - (_MISSES - math.sqrt(_MISSES)) / self.months)
        return max(bill / rules.network.slots_in_month(), float(choices.payment.sum()))

    def limited(self, market: Market) -> Market:
        """The market with the limits at which the cheapest policies keep the promise enough."""
        impossible, places = market.impossible.copy(), np.flatnonzero(market.promised)
        impossible[places] = self.fails(places, best := market.sites.everybody(places))
        able = ~impossible[places]
        places, shares = places[able], market.limits[places[able]]
        low, high = np.maximum(shares * (1 - self.confidence), best.overdue[able]), shares
        limits, response = market.limits.copy(), None
        market = replace(market, impossible=impossible, limits=limits)
        for _ in range(_HALVINGS if places.size else 0):
            limits[places] = middle = np.sqrt(low * high)
            response = market.at(math.inf, response, places)
            failing = self.fails(places, response.choices[places])
            low, high = np.where(failing, low, middle), np.where(failing, middle, high)
        limits[places] = low
        return market

    def allocate(self, market: Market, budget: float | None) -> tuple[Allocation, float]:
        """The plan, and the budget that it needs. If even the cheapest needs more, it is that.

        The market's limits are tightened in place wherever the plan's policy calls for it.
        """
        cheapest = self._secured(market, cheapest_compliant(market))
        least = self.needed(cheapest.choices)
        if budget is None or least > budget:
            return cheapest, least
        best, near = (cheapest, least), None
        low, high = market.totals(cheapest.choices)[0], budget  # spendings that do, and do not
        target = budget - (least - low)
        for _ in range(_MOST_ROUNDS):
            found = self._secured(market, within_budget(market, target, near))
            needed, near = self.needed(found.choices), found.response
            margin = needed - market.totals(found.choices)[0]
            if needed <= budget:
                best, low = (found, needed), target
                if budget - needed <= _SLACK * margin or near.price == 0:
                    break
            else:
                high = target
            target += budget - needed - _SLACK / 2 * margin
            target = target if low < target < high else (low + high) / 2
        return best

    def _secured(self, market: Market, found: Allocation) -> Allocation:
        """The same, but that sites which miss too often get ever tighter limits."""
        choices, places = found.choices.copy(), np.flatnonzero(market.promised)
        response: Response = found.response
        while (places := places[self.fails(places, choices[places])]).size:
            best, tighter = market.sites.everybody(places), choices.overdue[places] * _TIGHTER
            market.limits[places] = np.maximum(tighter, best.overdue)
            choices[places] = market.at(response.price, response, places).choices[places]
            utmost = tighter <= best.overdue  # paying everybody is known to do
            choices[places[utmost]] = best[utmost]
            places = places[~utmost]
        return Allocation(choices, response)

    def factors(self, rows: Ints, low: Floats, high: Floats) -> Floats:
        """How many times as many vehicles those sites need: between `low` and `high`, which do."""
        part = self.rules.take(rows)
        everybody = Rules.of_thumb(part.network, part.terms, 1)
        for _ in range(2 * _HALVINGS):
            middle = np.sqrt(low * np.minimum(high, 1e3 * low)).clip(max=1e18)
            rules = everybody.on(part.network.scaled(middle[:, None]))
            failing = replace(self, rules=rules).fails(np.arange(len(rows)), rules.long_run)
            low, high = np.where(failing, middle, low), np.where(failing, high, middle)
        return high
