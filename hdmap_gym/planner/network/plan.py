"""A finished plan: a policy for each site, what it costs and achieves, and its file.

plan.json has the terms, the totals, the sites as they were given, and every policy and figure.
"""

import json
from dataclasses import dataclass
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
from hdmap_gym.base.files import PathLike, detect_encoding, to_json, write_file
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.sites import weighted
from hdmap_gym.planner.network.network import Network
from hdmap_gym.planner.network.network_file import (
    ending_of,
    network_fields,
    network_from,
    read_large_json,
)
from hdmap_gym.planner.network.terms import Promise, Terms, class_labels
from hdmap_gym.planner.tables.table import about

PLAN_FORMAT = Format(dict)  # version 2 holds sites of their version 2

FIGURES = (
    *("mean_payment", "mean_age", "mean_loss", "overdue"),
    *("impossible", "best_overdue", "participation_factor", "more_vehicles_per_day"),
)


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

    @cached_property
    def sites(self) -> pd.DataFrame:
        """The user's columns and the plan's figures, in the order in which the sites were given."""
        network, own = self.network, self.network.columns
        added: dict[Any, Any] = {"weight": network.weights, **self.figures}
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
        write_file(path, plan_json(self), overwrite=overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "Plan":
        """Read what `save` or `plan --out` wrote."""
        with about(Path(path)):
            fields = read_large_json(Path(path).expanduser())
            if not isinstance(fields, dict) or fields.get("kind") != "plan":
                raise InputError("is not a plan, as `plan --out` writes it")
            return _plan_from(PLAN_FORMAT.migrated(fields))

    @property
    def never_updated(self) -> Mask:
        return np.asarray(np.isinf(self.figures["mean_age"]))


def _same_numbers(cells: "pd.Series[Any]", numbers: Floats) -> bool:
    return bool(np.array_equal(pd.to_numeric(cells, errors="coerce").to_numpy(float), numbers))


def plan_json(plan: Plan) -> str:
    """A line for each key, and one list for each column, so that millions of sites stay quick."""
    head = PLAN_FORMAT.stamped({"kind": "plan", **plan.summary()})
    bulk = {
        "network": network_fields(plan.network),
        "from_ages": plan.from_ages.tolist(),
        "actions": plan.actions.tolist(),
        "figures": {name: _strict(values) for name, values in plan.figures.items()},
    }
    texts = {key: to_json(value, indent=None).strip() for key, value in head.items()}
    for key, value in bulk.items():
        texts[key] = json.dumps(value, allow_nan=False, separators=(",", ":"))
    return "{\n" + ",\n".join(f'  "{key}": {text}' for key, text in texts.items()) + "\n}\n"


def holds_plan(path: PathLike) -> bool:
    """Whether this is a plan's file rather than a file of sites, wherever its keys have moved."""
    if ending_of(Path(path)) != ".json":
        return False
    data = Path(path).expanduser().read_bytes()
    text = data.decode(detect_encoding(data), errors="replace")
    return '"from_ages"' in text and '"lower_bound"' in text


def _plan_from(fields: dict[str, Any]) -> Plan:
    network = network_from(fields.get("network"))
    count, states, types = network.arrivals.shape
    from_ages = _array(fields, "from_ages", (count, states, -1), MAX_AGE)
    if not (from_ages.max(axis=2) > 0).all():
        raise InputError("from_ages: every policy needs a first step")
    figures = {name: _array(fields.get("figures"), name, (count,)) for name in FIGURES}
    by_type = fields.get("spending_by_type")
    return Plan(
        network=network,
        terms=Terms.model_validate(fields.get("terms")),
        lower_bound=float(_array(fields, "lower_bound", ())),
        price=None if fields.get("price") is None else float(_array(fields, "price", ())),
        spending_by_type={name: float(_array(by_type, name, ())) for name in network.types},
        from_ages=from_ages.astype(np.int64),
        actions=_array(fields, "actions", from_ages.shape, 2**types - 1).astype(np.int16),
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


def _strict(values: NDArray[Any]) -> list[Any]:
    """The values as a list, with infinite and undefined ones spelled as `to_json` spells them."""
    if np.isfinite(values).all():
        return list(values.tolist())
    cells = values.astype(object)
    cells[np.isnan(values)], cells[np.isinf(values)] = None, "inf"
    return list(cells)
