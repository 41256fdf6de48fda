"""What a plan's rules offered while a ledger was kept.

The good uploads give each site's age in every slot, and its rule then says who was offered. Before
a site's first good upload the age is not known, only a least value of it; those slots count once
the rule would do the same at any greater age. The last, unfinished wait counts too.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtr

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.jit import compiled
from hdmap_gym.base.units import DAY
from hdmap_gym.kinds.site.sites import Masks, log_of_missing
from hdmap_gym.planner.network.ledger import Ledger
from hdmap_gym.planner.network.rules import Calendar, Rules, offer

BY_RULE, AGE_UNKNOWN, NOT_OFFERED, SECOND_IN_SLOT = range(4)  # what a payment can be
FAULTS = {NOT_OFFERED: "not offered at that age", SECOND_IN_SLOT: "a second one in the slot"}

_MISSED_IN_A_BREAK = 50  # payments that were due in it, at the ledger's own pace
_MOST_OFF_RULE = 0.25  # of the payments, if the plan was followed at all
# Of waits that are exponential, 22% end within a quarter of their mean; a little fewer where that
# mean is itself taken from a few of them.
_EARLY, _EARLY_SHARE, _FEW_WAITS = 0.25, 0.18, 5


class Offers(NamedTuple):
    """Vehicles are `due` at the rates that the plan was given.

    Attributes:
        periods: The first slot and the end of each stretch of time that the ledger covers.
        verdicts, hours: For each payment, what it was and in which hour.
        waited: For the first payment after an update, the vehicles of its type that were due
            since the offer began. NaN for the others.
        slots: By site and type, the slots offered.
        missed: By site and type, the vehicles due in those of them in which none came.
        timed: By site, the slots in which the age is known, the ages' sum, and the slots overdue.
    """

    periods: Ints
    verdicts: Ints
    hours: Ints
    waited: Floats
    slots: Floats
    missed: Floats
    timed: Floats

    @property
    def off_rule(self) -> Mask:
        return self.verdicts >= NOT_OFFERED


def offers_in(ledger: Ledger, rules: Rules) -> Offers:
    """Follow the rules through the ledger, and refuse one that they cannot have made."""
    network, rows = rules.network, len(ledger.slots)
    found = Offers(
        _periods(ledger.slots, DAY / (network.slot_seconds or 1)),
        *(np.zeros(rows, np.int64), np.zeros(rows, np.int64), np.full(rows, np.nan)),
        *(np.zeros(network.costs.shape), np.zeros(network.costs.shape), np.zeros((len(rules), 3))),
    )
    rule = np.array(rules.firsts, np.int64, order="C"), np.array(rules.actions, order="C")
    rates = np.ascontiguousarray(-log_of_missing(network.hourly_arrivals))
    starts = np.searchsorted(ledger.sites, np.arange(len(rules) + 1))
    payments = starts, ledger.slots, ledger.vehicles, ledger.good
    _follow(ledger.calendar, *rule, rules.waits, np.array(rules.terms.ages), rates, payments, found)

    judged, off = (found.verdicts != AGE_UNKNOWN).sum(), found.off_rule
    advice = "Give the plan that was followed" + ", or check --timezone" * network.on_the_clock
    if off.sum() > max(_MOST_OFF_RULE * judged, 2):
        raise InputError(
            f"this is no ledger of that plan, whose rules would not have made {off.sum():,} of its "
            f"{rows:,} payments; the first is in row {ledger.rows[off].min()}. {advice}"
        )
    if _paid_late(ledger, found):
        raise InputError(
            "this is no ledger of that plan: hardly anybody was paid early in its offers, so "
            f"the rules that were followed waited longer. {advice}"
        )
    return found


def _periods(slots: Ints, day: float) -> Ints:
    """A day or more without any of the many payments that were due is a break in the ledger."""
    times = np.sort(slots)
    gaps = np.diff(times)
    usual = gaps.clip(max=np.quantile(gaps, 0.99) + day).mean() if gaps.size else 0
    breaks = np.flatnonzero(gaps > max(day, _MISSED_IN_A_BREAK * usual))
    return np.column_stack([times[np.append(0, breaks + 1)], times[np.append(breaks, -1)] + 1])


def _paid_late(ledger: Ledger, found: Offers) -> bool:
    """Whether payments shun the start of the offers, as vehicles that come at random cannot."""
    cells = ledger.sites * found.missed.shape[1] + ledger.vehicles
    counts = np.bincount(cells[found.verdicts == BY_RULE], minlength=found.missed.size)[cells]
    tried = ~np.isnan(found.waited) & (counts >= _FEW_WAITS)
    early = int((found.waited * counts <= _EARLY * found.missed.ravel()[cells])[tried].sum())
    unlikely = bdtr(early, int(tried.sum()), _EARLY_SHARE) < 1e-6
    return bool(unlikely and early < tried.sum() * _EARLY_SHARE / 2)


@compiled
def _follow(
    calendar: Calendar,
    firsts: Ints,
    actions: Masks,
    waits: Ints,
    overdue_after: Ints,
    rates: Floats,
    payments: tuple[Ints, Ints, Ints, Mask],
    found: Offers,
) -> None:
    """Fill in `found`. A site's payments begin at its entry in the first array."""
    starts, slots, vehicles, good = payments
    waited = np.zeros(rates.shape[2])
    for site in range(len(firsts)):
        row, rule, masks = starts[site], firsts[site], actions[site]
        for period in range(len(found.periods)):
            slot, end = found.periods[period, 0], found.periods[period, 1]
            last, known, fresh = slot - 1, False, False
            while slot < end:
                hour, action, length, final = offer(
                    calendar, rule, masks, waits[site], slot, slot - last
                )
                paid_in = min(slots[row], end) if row < starts[site + 1] else end
                length, counted = max(min(length, paid_in - slot), 1), known or final
                came, updated = 0, False
                while row < starts[site + 1] and slots[row] == slot:
                    bit, found.hours[row] = 1 << vehicles[row], hour
                    if came & bit:
                        found.verdicts[row] = SECOND_IN_SLOT
                    elif not counted:
                        found.verdicts[row] = AGE_UNKNOWN
                    elif not action & bit:
                        found.verdicts[row] = NOT_OFFERED
                    elif fresh:
                        found.waited[row] = waited[vehicles[row]]
                    came, updated, row = came | bit, updated or good[row], row + 1
                for vehicle in range(len(waited)):
                    if counted and action >> vehicle & 1:
                        due = 0.0 if came >> vehicle & 1 else length * rates[site, hour, vehicle]
                        found.slots[site, vehicle] += length
                        found.missed[site, vehicle] += due
                        waited[vehicle] += due
                    if came:
                        waited[vehicle] = 0.0
                if known:
                    late = slot + length - max(slot, last + overdue_after[site] + 1)
                    found.timed[site, 0] += length
                    found.timed[site, 1] += length * (slot - last + (length - 1) / 2)
                    found.timed[site, 2] += max(late, 0)
                if came:
                    last, known, fresh = slot if updated else last, known or updated, updated
                slot += length
