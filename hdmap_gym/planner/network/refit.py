"""Better guesses from a ledger: each type's quality, price and share, and each site's rate.

A type's quality is its good uploads over its payments. Its rate at a site is the guess times a
factor f. A slot in which r vehicles were due at the guess then brings a payment with the chance
1 - exp(-f r), if that type is offered. The logarithms of the sites' factors are taken to be normal
about the type's own, with a spread that is learned too (empirical Bayes, by Laplace's method). So a
site with few payments gets nearly the type's factor, and one with many gets nearly its own.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.files import PathLike
from hdmap_gym.base.units import DAY
from hdmap_gym.kinds.site.sites import log_of_missing
from hdmap_gym.planner.network.ledger import Ledger
from hdmap_gym.planner.network.network import Network
from hdmap_gym.planner.network.network_file import save_network
from hdmap_gym.planner.network.offers import BY_RULE, FAULTS, Offers, offers_in
from hdmap_gym.planner.network.rules import Rules
from hdmap_gym.planner.tables.cells import listed
from hdmap_gym.planner.tables.zones import wall_text

_Z = 1.96  # standard errors on each side of a 95% interval
_GUESS_WORTH = 2  # payments that a guess of the quality counts for
_GUESS_VARIANCE = np.log(4) ** 2  # of the logarithm of a type's factor, before any ledger
_MOST_VARIANCE = 4.0  # of the sites' logarithms about it
_SURELY_PAID = 10  # payments due at a site, for having no row to mean that it is not in the ledger
_WIDE = 1.5  # the ratio of an interval's ends, past which it says little
_MOST_STEPS = 100


@dataclass(frozen=True, eq=False, repr=False)
class Refit:
    """What a ledger says. Intervals are at 95%, and a factor multiplies the rate that was guessed.

    Attributes:
        network: The sites with what was learned, which `plan` takes.
        days: How many the ledger covers.
        planned, happened: The `spending` a slot, the `mean_age`, the share `overdue` and the
            `sites_over_promise`. The last three are of the sites whose age the ledger shows.
        types, sites: Tables of what was learned.
        off_rule: The payments that the plan's rules would not have made.
        notes: What the ledger could not teach, and how it was read.
    """

    network: Network
    days: float
    planned: dict[str, float]
    happened: dict[str, float]
    types: pd.DataFrame
    sites: pd.DataFrame
    off_rule: pd.DataFrame
    notes: list[str]

    def __repr__(self) -> str:
        return (
            f"<Refit of {len(self.network):,} sites from {self.types['payments'].sum():,} payments>"
        )

    def summary(self) -> dict[str, Any]:
        """The totals, as `--json` has them."""
        off_rule = {"payments": len(self.off_rule), "money": self.off_rule["price"].sum()}
        return {
            **{name: getattr(self, name) for name in ("days", "planned", "happened")},
            "types": self.types.to_dict("index"),
            "off_rule": off_rule,
            "notes": self.notes,
        }

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the file of sites."""
        save_network(path, self.network, overwrite=overwrite)


def refit_rules(rules: Rules, figures: Floats, by_type: list[float], ledger: Ledger) -> Refit:
    """`Plan.refit`. The plan's `figures` are as in `Choices`, and `by_type` is its spending."""
    network, offers = rules.network, offers_in(ledger, rules)
    slots, notes = int(np.diff(offers.periods).sum()), list(ledger.notes)
    counts, pooled, factors, absent = _rates(ledger, offers, network)
    rows, qualities, costs = [], np.array(network.qualities), np.array(network.costs)
    for index, name in enumerate(network.types):
        own = ledger.vehicles == index
        paid_at, prices = ledger.sites[own], ledger.prices[own]
        share = np.nan if network.shares is None else network.shares[:, index].mean()
        row: dict[str, float] = {
            "payments": len(prices),
            "slots_offered": int(offers.slots[~absent, index].sum()),
        }
        row |= {"spending_planned": by_type[index], "spending": prices.sum() / slots}
        row |= _learn_quality(qualities[:, index], paid_at, int(ledger.good[own].sum()))
        row |= _learn_cost(costs[:, index], paid_at, prices)
        row |= {"share_guess": share, "share": share * pooled[0, index]}
        rows.append(row | _with_interval("share_factor", pooled[:, index]))
        notes += _untaught(name, rows[-1])
    columns: dict[str, Any] = {"site": network.names.to_numpy()}
    for index, name in enumerate(network.types):
        columns[f"{name}_payments"] = counts[:, index]
        columns |= _with_interval(f"{name}_factor", factors[..., index])
    with np.errstate(invalid="ignore"):
        ages, overdue = (offers.timed[:, 1:] / offers.timed[:, :1]).T
    overdue[rules.terms.ages == 0] = np.nan
    paid = np.bincount(ledger.sites, ledger.prices, len(network)) / slots
    learned = replace(
        network.scaled(factors[0]),
        qualities=qualities,
        costs=costs,
        shares=None if network.shares is None else network.shares * pooled[0],
        sources=(*network.sources, ledger.name or "a ledger"),
    )
    seen = ~np.isnan(ages)
    return Refit(
        network=learned,
        days=slots * (network.slot_seconds or 0) / DAY,
        planned=_totals(figures[:, 0], figures[:, 2], figures[:, 3], rules, seen),
        happened=_totals(paid, ages, overdue, rules, seen),
        types=pd.DataFrame(rows, pd.Index(network.types, name="vehicle")),
        sites=pd.DataFrame(columns | {"mean_payment": paid, "mean_age": ages, "overdue": overdue}),
        off_rule=_off_rule(ledger, offers, network),
        notes=_coverage(ledger, offers, network, absent, ~seen & ~absent) + notes,
    )


class _Paid(NamedTuple):
    """One type's payments by the rule: so many at these sites, in slots with so many due."""

    sites: Ints
    counts: Floats
    due: Floats


def _rates(ledger: Ledger, offers: Offers, network: Network) -> tuple[Ints, Floats, Floats, Mask]:
    """The payments by site and type, the types' factors, the sites', and the sites left out.

    A first axis of the factors holds the estimate and its interval's two ends.
    """
    rates = -log_of_missing(network.hourly_arrivals)
    count, hours, types = rates.shape
    cells = (ledger.sites * hours + offers.hours) * types + ledger.vehicles
    paid = np.bincount(cells[offers.verdicts == BY_RULE], minlength=rates.size).reshape(rates.shape)
    counts = np.bincount(
        cells // (hours * types) * types + ledger.vehicles, minlength=count * types
    )

    def fit(left_out: Mask) -> tuple[Floats, Floats]:
        pooled, factors = np.empty((3, types)), np.empty((3, count, types))
        for index in range(types):
            at = np.nonzero(paid[..., index] * rates[..., index])
            own = _Paid(at[0], paid[..., index][at].astype(float), rates[..., index][at])
            pooled[:, index], factors[..., index] = _factors(
                own, offers.missed[:, index] * ~left_out
            )
        return pooled, factors

    rowless = np.bincount(ledger.sites, minlength=count) == 0
    pooled, factors = fit(rowless)
    absent = rowless & (offers.missed @ pooled[0] > _SURELY_PAID)
    if (absent != rowless).any():
        pooled, factors = fit(absent)
    return counts.reshape(count, types), pooled, factors, absent


def _factors(paid: _Paid, missed: Floats) -> tuple[Floats, Floats]:
    """A type's factor and each site's, with their intervals, by Fisher's scoring."""
    count = len(missed)
    logs, mean, variance = np.zeros(count), 0.0, 0.0
    for step in range(_MOST_STEPS):
        due, unpaid = (np.exp(logs)[paid.sites] * paid.due).clip(max=50), np.exp(logs) * missed
        slope = due / np.expm1(due)  # of a paid slot's log-likelihood
        score = np.bincount(paid.sites, paid.counts * slope, count) - unpaid
        known = np.bincount(paid.sites, paid.counts * slope * (slope + due - 1), count) + unpaid
        kept = 1 / (1 + variance * known)  # the part of a site's estimate that is the type's
        weights, pulls = known * kept, (known * (logs - mean) + score) * kept
        precision = weights.sum() + 1 / _GUESS_VARIANCE
        move = float(np.clip((pulls.sum() - mean / _GUESS_VARIANCE) / precision, -1, 1))
        mean, pulls = mean + move, pulls - weights * move
        moves = (mean + variance * pulls - logs).clip(-1, 1)
        logs, before = logs + moves, variance
        if abs(move) < 0.1 and np.count_nonzero(weights) > 1:
            excess = (pulls**2 - weights + weights**2 / precision).sum() / (weights**2).sum()
            variance = float(np.clip(variance + excess / (1 + step / 10), 0, _MOST_VARIANCE))
        if np.abs(moves).max() < 1e-4 and abs(variance - before) <= 1e-3 * before:
            break
    sides = _Z * np.array([0, -1, 1])
    errors = np.sqrt(variance * kept + kept**2 / precision)
    return np.exp(mean + sides / np.sqrt(precision)), np.exp(logs + sides[:, None] * errors)


def _learn_quality(qualities: Floats, paid_at: Ints, good: int) -> dict[str, float]:
    """Scale the sites' `qualities` in place, and return the type's. The interval is Wilson's."""
    count, guess = len(paid_at), float((qualities[paid_at] if paid_at.size else qualities).mean())
    quality, ends = (good + _GUESS_WORTH * guess) / (count + _GUESS_WORTH), np.array([0.0, 1.0])
    if count:
        reach = _Z * np.sqrt(good * (count - good) / count + _Z**2 / 4)
        ends = ((good + _Z**2 / 2 + np.array([-reach, reach])) / (count + _Z**2)).clip(0, 1)
        qualities[:] = np.minimum(qualities * quality / guess, 1) if guess else quality
    return {"quality_guess": guess} | _with_interval("quality", np.append(quality, ends))


def _learn_cost(costs: Floats, paid_at: Ints, prices: Floats) -> dict[str, float]:
    """Where the prices were not the plan's, set the `costs` in place to each site's mean price."""
    guess, others = costs[paid_at], int((~np.isclose(prices, costs[paid_at], 1e-9, 0)).sum())
    means = [float((one if one.size else costs).mean()) for one in (guess, prices)]
    if others:
        costs[:] = costs * means[1] / means[0] if means[0] else means[1]
        counts = np.bincount(paid_at, minlength=len(costs))
        np.divide(np.bincount(paid_at, prices, len(costs)), counts, out=costs, where=counts > 0)
    return {"cost_guess": means[0], "cost": means[1], "at_other_prices": others}


def _with_interval(name: str, values: Floats) -> dict[str, Any]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), values, strict=True))


def _totals(
    payment: Floats, age: Floats, overdue: Floats, rules: Rules, seen: Mask
) -> dict[str, float]:
    return {
        "spending": float(payment.sum()),
        "mean_age": float(age[seen].mean()) if seen.any() else np.nan,
        "overdue": float(overdue[seen].mean()) if seen.any() else np.nan,
        "sites_over_promise": int((overdue > rules.terms.shares)[seen].sum()),
    }


def _off_rule(ledger: Ledger, offers: Offers, network: Network) -> pd.DataFrame:
    off = np.flatnonzero(offers.off_rule)
    off = off[np.argsort(ledger.rows[off])]
    return pd.DataFrame(
        {
            "row": ledger.rows[off],
            "site": network.names.to_numpy()[ledger.sites[off]],
            "vehicle": np.array(network.types, object)[ledger.vehicles[off]],
            "price": ledger.prices[off],
            "why": pd.Series(offers.verdicts[off]).map(FAULTS),
        }
    )


def _untaught(name: str, row: dict[str, Any]) -> list[str]:
    """What the ledger could not teach of a type, and whether its prices were the plan's."""
    notes = []
    if not row["slots_offered"]:
        notes.append(f"The rules never offered to pay {name}, which keeps its share as guessed.")
    elif row["share_factor_high"] > _WIDE * row["share_factor_low"]:
        notes.append(f"The ledger says little of the share of {name}, as its interval shows.")
    if not row["payments"]:
        notes.append(f"No {name} was paid, so it keeps its quality and its cost as guessed.")
    elif row["quality_high"] > _WIDE * row["quality_low"]:
        notes.append(f"The ledger says little of the quality of {name}, as its interval shows.")
    if others := row["at_other_prices"]:
        notes.append(
            f"Of the payments to {name}, {others:,} were not at the plan's price. Its cost at each "
            "site is now the mean that was paid there."
        )
    return notes


def _coverage(
    ledger: Ledger, offers: Offers, network: Network, absent: Mask, unseen: Mask
) -> list[str]:
    """The times and the sites of which the ledger says nothing."""

    def named(sites: Mask) -> str:
        return listed(list(map(str, network.names[sites])), 5)

    notes, slot = [], network.slot_seconds or 0
    if len(offers.periods) > 1:
        first, end = (wall_text(ledger.start + one * slot) for one in offers.periods.ravel()[1:3])
        more = f", nor in {len(offers.periods) - 2:,} later breaks" * (len(offers.periods) > 2)
        notes.append(f"Nobody was paid from {first} to {end}{more}. That time is left out.")
    if absent.any():
        notes.append(
            f"The ledger has no row for {named(absent)}, where many payments were due. Such a site "
            "is taken to be left out of it, and gets only what was learned of each type."
        )
    if unseen.any():
        notes.append(f"No good upload shows the map's age at {named(unseen)}.")
    return notes
