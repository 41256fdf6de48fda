"""Fixed rules on some traffic: their exact long-run figures, and whom they offer to pay when.

A plan's rules are the best for the figures that it was given. Here they are only followed, so the
traffic, the qualities and the costs may be any.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.jit import inlined
from hdmap_gym.kinds.clock.hours import hours_of_slots
from hdmap_gym.kinds.clock.solvers.sites import ClockSites
from hdmap_gym.kinds.clock.solvers.timetable import Timetable
from hdmap_gym.kinds.site.loss import loss_of
from hdmap_gym.kinds.site.sites import (
    OVERDUE,
    Choices,
    Fleets,
    Masks,
    MixedSites,
    Sites,
    weighted,
)
from hdmap_gym.kinds.site.solvers.moments import NEVER
from hdmap_gym.kinds.site.steady_sites import SteadySites
from hdmap_gym.planner.network.network import Network
from hdmap_gym.planner.network.terms import SiteTerms


def sites_of(network: Network, terms: SiteTerms, actions: Masks | None = None) -> Sites:
    """The sites, ready to be solved; or, given the `actions` of some rules, to be measured."""
    fleets = Fleets(network.hourly_arrivals, network.qualities, network.costs)
    _, firsts, group = np.unique(
        terms.ages * len(terms.losses) + terms.loss_codes, return_index=True, return_inverse=True
    )
    groups = [
        (loss_of(terms.losses[terms.loss_codes[site]]), max(int(terms.ages[site]), 1))
        for site in firsts
    ]
    sites: Sites
    if network.on_the_clock and network.slot_seconds:
        states = np.arange(fleets.arrivals.shape[1]) % network.arrivals.shape[1]
        sites = ClockSites(fleets, *groups[0], network.slot_seconds, states)
    else:
        sites = SteadySites(fleets, *groups[0])
    sites = sites if actions is None else sites.following(actions)
    return sites if len(groups) == 1 else MixedSites(sites, groups, group)


class Outcome(NamedTuple):
    """The long-run totals of a rule for each site.

    Attributes:
        mean_age: With each site counted by its weight.
        overdue: The mean over all sites of the share of time for which they are overdue.
        breaking: How many sites break their promise.
    """

    spending: float
    loss: float
    mean_age: float
    overdue: float
    breaking: int

    @classmethod
    def of(cls, figures: Floats, weights: Floats, shares: Floats) -> "Outcome":
        """From `Choices.figures`, and the share of time for which each site may be overdue."""
        payment, loss, age, overdue = figures.T
        counted = weights if weights.any() else np.ones(len(weights))
        return cls(
            spending=float(payment.sum()),
            loss=float(weighted(weights, loss).sum()),
            mean_age=float(weighted(counted, age).sum() / counted.sum()),
            overdue=float(overdue.mean()),
            breaking=int((overdue > shares).sum()),
        )


@dataclass(frozen=True, eq=False)
class Rules:
    """A rule for each site. `firsts` and `actions` are as in `Sites`, and begin with nobody."""

    network: Network
    terms: SiteTerms
    firsts: Ints
    actions: Masks

    @classmethod
    def of_thumb(cls, network: Network, terms: SiteTerms, age: int) -> "Rules":
        """Pay everybody from that age, at every site and at all hours."""
        shape, everybody = (*network.arrivals.shape[:2], 1), 2 ** len(network.types) - 1
        actions = np.tile(np.array([0, everybody], np.int16), shape)
        return cls(network, terms, np.tile([1, age], shape), actions)

    def __len__(self) -> int:
        return len(self.network)

    def on(self, network: Network) -> "Rules":
        """The same rules, at the same sites with other figures."""
        return replace(self, network=network)

    def take(self, rows: Ints) -> "Rules":
        parts = self.network.take(rows), self.terms.take(rows)
        return Rules(*parts, self.firsts[rows], self.actions[rows])

    @cached_property
    def sites(self) -> Sites:
        return sites_of(self.network, self.terms, self.actions)

    @cached_property
    def long_run(self) -> Choices:
        """The exact figures. The share overdue is NaN where no age says when that is."""
        found = self.sites.measure(np.arange(len(self)), self.firsts)
        found.figures[self.terms.ages == 0, OVERDUE] = np.nan
        return found

    @property
    def outcome(self) -> Outcome:
        return Outcome.of(self.long_run.figures, self.network.weights, self.terms.shares)

    @property
    def waits(self) -> Ints:
        """For each site, the least age at which it pays anybody in any hour, or `NEVER`."""
        return np.asarray(np.where(self.actions > 0, self.firsts, NEVER).min(axis=(1, 2)))


class Calendar(NamedTuple):
    """Time as spans of slots, which repeat: the slot at which each ends, and its hour."""

    ends: Ints
    hours: Ints

    @classmethod
    def of(cls, network: Network) -> "Calendar":
        """The network's day or week, from slot 0 at midnight on a Monday; or one endless span."""
        count = network.hourly_arrivals.shape[1]
        if count == 1 or not network.slot_seconds:
            return cls(np.array([NEVER // 4]), np.zeros(1, np.int64))
        spans = Timetable.of_slots(hours_of_slots(network.slot_seconds, count), np.arange(count))
        return cls(spans.lengths.cumsum(), spans.traffic)


@inlined
def offer(
    calendar: Calendar, firsts: Ints, actions: Masks, wait: int, slot: int, age: int
) -> tuple[int, int, int, bool]:
    """What one site's rule does in a slot, at an age of the map.

    Returns the hour, the action, for how many slots both last if no update comes, and whether the
    action would be the same at any greater age.
    """
    if age < wait:
        return 0, 0, wait - age, wait == NEVER
    place = slot % calendar.ends[-1]
    span = np.searchsorted(calendar.ends, place, side="right")
    hour, length = calendar.hours[span], calendar.ends[span] - place
    state, step, until = hour % len(firsts), 0, NEVER
    for later in range(1, firsts.shape[1]):
        if firsts[state, later] > age:
            until = firsts[state, later]
            break
        step = later
    return hour, actions[state, step], min(length, until - age), until == NEVER
