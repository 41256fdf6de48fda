"""A finished plan: a policy for each site, what it costs and achieves, and its file.

plan.json has the terms, the totals, the sites as they were given, and every policy and figure.
"""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.documents import Format
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.files import PathLike, detect_encoding
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.base.units import HOUR, MONTH
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.sites import weighted
from hdmap_gym.kinds.site.solvers.moments import NEVER
from hdmap_gym.planner.network.check import Check, Scale, check_rules
from hdmap_gym.planner.network.ledger import LedgerFlags, read_ledger
from hdmap_gym.planner.network.network import Network
from hdmap_gym.planner.network.network_file import (
    ending_of,
    load_network,
    network_fields,
    network_from,
    read_large_json,
)
from hdmap_gym.planner.network.refit import Refit, refit_rules
from hdmap_gym.planner.network.rules import Outcome, Rules
from hdmap_gym.planner.network.terms import Promise, SiteTerms, Terms, class_labels, site_terms
from hdmap_gym.planner.network.writing import json_pieces, save_pieces
from hdmap_gym.planner.tables.table import about

PLAN_FORMAT = Format(dict)  # version 2 holds sites of their version 2, and more kinds of terms

FIGURES = (
    *("mean_payment", "mean_age", "mean_loss", "overdue"),
    *("impossible", "best_overdue", "participation_factor", "more_vehicles_per_day"),
)
LIMIT = "overdue_limit"  # one more figure, under a confidence

SitesSource = PathLike | pd.DataFrame | Network | Refit


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """Money is by the slot and ages are in slots. All figures are exact long-run means.

    Attributes:
        network: The sites, with the weights and the slot that were used.
        lower_bound: With a budget, a loss that no plan on these terms can undercut, not even one
            that tosses coins or changes its mind at every slot. With a promise alone, the same for
            the spending.
        price: By how much one more unit of money a slot would cut the loss. None without a budget.
        spending_by_type: By the vehicle type's name.
        from_ages, actions: Shape (sites, states, steps): each step of each policy, in order. A step
            that is never taken has the age 0.
        figures: An array for each of the columns that the plan adds to `sites`.
    """

    network: Network
    terms: Terms
    lower_bound: float
    price: float | None
    spending_by_type: dict[str, float]
    from_ages: Ints
    actions: NDArray[np.int16]
    figures: dict[str, NDArray[Any]]

    def __len__(self) -> int:
        return len(self.network)

    def __repr__(self) -> str:
        return f"<Plan for {len(self):,} sites: spending {self.spending:g}, loss {self.loss:g}>"

    @property
    def budget(self) -> float | None:
        return self.terms.budget

    @property
    def promise(self) -> Promise | None:
        return self.terms.promise

    @property
    def spending(self) -> float:
        return float(self.figures["mean_payment"].sum())

    @property
    def loss(self) -> float:
        """The sum over the sites of weight * mean loss."""
        return float(weighted(self.network.weights, self.figures["mean_loss"]).sum())

    @property
    def mean_age(self) -> float:
        """Over all sites alike. It is infinite if one is never updated."""
        return float(self.figures["mean_age"].mean())

    @property
    def overdue(self) -> float:
        """The mean share of time for which a site is overdue; NaN if no age says when that is."""
        return float(self.figures["overdue"].mean())

    @property
    def impossible(self) -> list[Any]:
        """The names of the sites that cannot keep the promise."""
        return list(self.network.names[self.figures["impossible"]].tolist())

    @property
    def impossible_spending(self) -> float:
        """The part of the spending that goes to those sites."""
        return float(self.figures["mean_payment"][self.figures["impossible"]].sum())

    @property
    def never_updated(self) -> Mask:
        return np.asarray(np.isinf(self.figures["mean_age"]))

    @cached_property
    def site_terms(self) -> SiteTerms:
        return site_terms(self.network, self.terms)

    @property
    def long_run(self) -> Floats:
        """Each site's figures, as `Choices` has them."""
        names = ("mean_payment", "mean_loss", "mean_age", "overdue")
        return np.column_stack([self.figures[name] for name in names])

    @property
    def outcome(self) -> Outcome:
        return Outcome.of(self.long_run, self.network.weights, self.site_terms.shares)

    @property
    def rules(self) -> Rules:
        backward = np.where(self.from_ages > 0, self.from_ages, NEVER)[..., ::-1]
        firsts = np.minimum.accumulate(backward, axis=2)[..., ::-1]
        return Rules(self.network, self.site_terms, np.ascontiguousarray(firsts), self.actions)

    @cached_property
    def sites(self) -> pd.DataFrame:
        """The user's columns and the plan's figures, in the order in which the sites were given."""
        network, own = self.network, self.network.columns
        added: dict[Any, Any] = {"weight": network.weights, **self.figures}
        if self.terms.class_promises:
            _, _, ages, shares = self.site_terms
            added["overdue_after"] = ages
            added["promised_share"] = np.where(shares < np.inf, shares, np.nan)
        if slot := network.slot_seconds:
            added["money_per_month"] = self.figures["mean_payment"] * (MONTH / slot)
            added["mean_age_hours"] = self.figures["mean_age"] * (slot / HOUR)
        if "weight" in own and _same_numbers(own["weight"], network.weights):
            del added["weight"]
        names = {"site": network.names.to_numpy()} if network.names.name is None else {}
        taken = {*added, *names}
        kept = {}
        for title, cells in own.items():
            while title in taken:
                title = f"{title} (input)"
            kept[title] = cells
            taken.add(title)
        return pd.DataFrame(names | kept | added)

    def policy(self, site: int) -> Policy:
        """The policy of the site at that position, counting from 0. Its states are the sites'."""
        site = whole_number("site", site, -len(self), len(self) - 1)
        steps = [
            list(zip(ages[ages > 0].tolist(), actions[ages > 0].tolist(), strict=True))
            for ages, actions in zip(self.from_ages[site], self.actions[site], strict=True)
        ]
        states = self.network.states
        switches = dict(zip(states, steps, strict=True)) if states else steps[0]
        return Policy.from_switches(switches, types=self.network.types)

    def by_group(self, column: str) -> pd.DataFrame:
        """For each value of a column, dearest first: sites, spending, mean_age and overdue."""
        labels = class_labels(self.network, column, "group_by")
        counts = np.bincount(labels.codes)
        spending, age, overdue = (
            np.bincount(labels.codes, self.figures[name])
            for name in ("mean_payment", "mean_age", "overdue")
        )
        means = {"mean_age": age / counts, "overdue": overdue / counts}
        table = pd.DataFrame({"sites": counts, "spending": spending, **means}, labels.categories)
        return table.sort_values("spending", ascending=False, kind="stable")

    def check(
        self,
        scale: Scale | None = None,
        sites: SitesSource | None = None,
        months: int = 200,
        seed: int = 0,
        *,
        progress: Callable[[int], None] | None = None,
    ) -> Check:
        """These same rules under other figures: exactly in the long run, and in simulated months.

        Args:
            scale: Factors on the guesses, such as {"quality": 0.5, "van.share": 2}.
            sites: Others of the same names, whose traffic, qualities and costs are taken.
            progress: Called with how many more sites have been simulated.
        """
        other = None if sites is None else network_of(sites)
        return check_rules(self.rules, self.budget, scale, other, months, seed, progress)

    def refit(
        self,
        ledger: PathLike | pd.DataFrame,
        *,
        timezone: str | None = None,
        date_order: str | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> Refit:
        """Learn from the payments that were made under this plan. `plan` takes the result.

        The ledger has the columns site, time, vehicle, price and good. The other arguments say how
        to read it, as the flags of `refit` do.
        """
        flags = LedgerFlags(sheet, decimal, encoding, date_order, timezone)
        payments = read_ledger(ledger, self.network, flags)
        rules = self.rules.on(replace(self.network, currency=self.terms.currency))
        return refit_rules(rules, self.long_run, list(self.spending_by_type.values()), payments)

    def summary(self) -> dict[str, Any]:
        """The terms and the totals, as `--json` and plan.json have them."""
        names = ("spending", "loss", "lower_bound", "price", "mean_age", "overdue")
        return {
            "site_count": len(self),
            "slot_seconds": self.network.slot_seconds,
            "timezone": self.network.timezone,
            "hourly": self.network.on_the_clock,
            "by": self.network.by,
            "terms": self.terms.model_dump(mode="json"),
            "budget": self.budget,
            **{name: getattr(self, name) for name in names},
            "bound_on": "spending" if self.budget is None else "loss",
            "spending_by_type": self.spending_by_type,
            "impossible_spending": self.impossible_spending,
            "impossible": self.impossible,
        }

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the plan and all its inputs as JSON."""
        save_pieces(path, plan_json(self), overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "Plan":
        """Read what `save` or `plan --out` wrote."""
        with about(path := plan_file(path)):
            with path.open("rb") as file:  # a ledger, say, is not called bad JSON
                is_json = b"{" in file.read(1_000)
            fields = read_large_json(path) if is_json else {}
            if (kind := isinstance(fields, dict) and fields.get("kind")) != "plan":
                what = "a file of sites, " * (kind == "sites")
                raise InputError(f"is {what}not a plan as `plan --out` writes it")
            return _plan_from(PLAN_FORMAT.migrated(fields))


def plan_file(path: PathLike) -> Path:
    """The path, or else the plan.json in the folder that it names."""
    path = Path(path).expanduser()
    return path / "plan.json" if path.is_dir() else path


def network_of(sites: SitesSource) -> Network:
    """The sites of a file, a table, a stored plan or a refit."""
    if isinstance(sites, str | os.PathLike) and holds_plan(sites):
        return Plan.load(sites).network
    return sites.network if isinstance(sites, Refit) else load_network(sites)


def _same_numbers(cells: "pd.Series[Any]", numbers: Floats) -> bool:
    return bool(np.array_equal(pd.to_numeric(cells, errors="coerce").to_numpy(float), numbers))


def plan_json(plan: Plan) -> Iterator[str]:
    """A line for each key, and one list for each column, so that millions of sites stay quick."""
    bulk = {name: getattr(plan, name) for name in ("from_ages", "actions", "figures")}
    fields = {"kind": "plan", **plan.summary(), "network": network_fields(plan.network), **bulk}
    return json_pieces(PLAN_FORMAT.stamped(fields))


def holds_plan(path: PathLike) -> bool:
    """Whether this is a plan's file rather than a file of sites, wherever its keys have moved."""
    if ending_of(path := plan_file(path)) != ".json":
        return False
    data = path.read_bytes()
    text = data.decode(detect_encoding(data), errors="replace")
    return '"from_ages"' in text and '"lower_bound"' in text


def _plan_from(fields: dict[str, Any]) -> Plan:
    network = network_from(fields.get("network"))
    count, states, types = network.arrivals.shape
    from_ages = _array(fields, "from_ages", (count, states, -1), MAX_AGE)
    if not (from_ages.max(axis=2) > 0).all():
        raise InputError("from_ages: every policy needs a first step")
    actions = _array(fields, "actions", from_ages.shape, 2**types - 1).astype(np.int16)
    terms = Terms.model_validate(fields.get("terms"))
    names = FIGURES + (LIMIT,) * bool(terms.confidence and terms.has_promise)
    figures = {name: _array(fields.get("figures"), name, (count,)) for name in names}
    by_type = fields.get("spending_by_type")
    return Plan(
        network=network,
        terms=terms,
        lower_bound=float(_array(fields, "lower_bound", ())),
        price=None if fields.get("price") is None else float(_array(fields, "price", ())),
        spending_by_type={name: float(_array(by_type, name, ())) for name in network.types},
        from_ages=from_ages.astype(np.int64),
        actions=actions,
        figures=figures | {"impossible": figures["impossible"] == 1},
    )


def _array(fields: Any, key: str, shape: tuple[int, ...], most: int | None = None) -> NDArray[Any]:
    """A size of -1 in `shape` is any. With `most`, the entries are whole numbers up to it."""
    try:
        values = np.array(fields[key], float)
        sound = all(size in (found, -1) for found, size in zip(values.shape, shape, strict=True))
    except (KeyError, TypeError, ValueError, OverflowError):
        sound = False
    if sound and most is not None:
        sound = values.size > 0 and (values == values.round().clip(0, most)).all()
    if not sound:
        raise InputError(f"{key}: is missing, or does not fit the plan's sites")
    return values
