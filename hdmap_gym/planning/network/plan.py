"""A finished plan: a policy for each site, and what it costs and achieves."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.files import PathLike
from hdmap_gym.core.policy import Policy
from hdmap_gym.planning.choices import weighted
from hdmap_gym.planning.network.terms import Promise, Terms
from hdmap_gym.planning.network.weights import class_labels
from hdmap_gym.traffic.network import Network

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
        """The policy of the site at that position, counting from 0. Its states are the hours."""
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
            "hourly": bool(self.network.states),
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
        from hdmap_gym.planning.network.plan_file import save_plan

        save_plan(self, path, overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "Plan":
        """Read what `save` or `plan --out` wrote."""
        from hdmap_gym.planning.network.plan_file import load_plan

        return load_plan(path)

    @property
    def never_updated(self) -> Mask:
        return np.asarray(np.isinf(self.figures["mean_age"]))


def _same_numbers(cells: "pd.Series[Any]", numbers: Floats) -> bool:
    return bool(np.array_equal(pd.to_numeric(cells, errors="coerce").to_numpy(float), numbers))
