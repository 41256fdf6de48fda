"""What every method of solving one site returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.labels import policy_lines
from hdmap_gym.base.limits import MAX_AGE, MAX_LISTED_TYPES
from hdmap_gym.kinds.site.loss import loss_of
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.problem import Problem
from hdmap_gym.kinds.site.solvers.hull import Hull, hulls, structure, threshold_bounds

Record = TypeVar("Record")

OUT_OF_RANGE = (
    f"its best policy depends on ages past {MAX_AGE:,}, the last that is listed, or its cost "
    "overflows; raise beta, lower the costs or use longer slots"
)


@dataclass(frozen=True)
class Solution:
    """An optimal policy, and what is known about it.

    Attributes:
        policy: The optimal policy. Ties go to the lower pay, then to the lower mask.
        average_cost: Its exact long-run cost per slot, also when it was found with a discount.
        cost_bounds: A certified (lower, upper) on the optimum; None with a discount.
        mean_age: The map's long-run mean age, in slots; inf if it is best never to recruit.
        mean_payment: The money paid per slot, before weighting by 1 - beta.
        iterations: Passes over the ages.
        action_evaluations: Pairs of age and action that the RVI family tried; else None.
    """

    problem: Problem = field(repr=False)
    method: str
    discount: float | None
    policy: Policy
    average_cost: float
    cost_bounds: tuple[float, float] | None
    mean_age: float
    mean_payment: float
    iterations: int
    action_evaluations: int | None
    _hulls: list[Hull] | None = field(repr=False, compare=False)
    # With changing traffic, the gains of `markov_renewal`. Stored pickles fix the field's name.
    _start_values: Floats | None = field(repr=False, compare=False)

    @property
    def structure(self) -> str | None:
        """Theorem 1's "LH", "HL", "None-L" or "None-H"; None for any other order or problem."""
        found = self._hulls or hulls(self.problem)
        return structure(self.problem, found[0]) if len(found) == 1 else None

    @property
    def never_recruits(self) -> bool:
        """Whether the map is best left to age for ever, as it can be under a bounded loss."""
        return math.isinf(self.mean_age)

    @property
    def threshold_bounds(self) -> Any:
        """The paper's upper bounds as (age, action), laid out like `policy.switches`."""
        beta, loss = self.problem.beta, loss_of(self.problem.loss)
        bounds = [threshold_bounds(beta, loss, hull) for hull in self._hulls or hulls(self.problem)]
        states = self.problem.state_names
        return bounds[0] if states is None else dict(zip(states, bounds, strict=True))

    def to_dict(self) -> dict[str, Any]:
        """What `hdmap-gym solve --json` prints."""
        names = (
            *("method", "discount", "average_cost", "cost_bounds", "mean_age", "mean_payment"),
            *("never_recruits", "structure", "iterations", "action_evaluations"),
        )
        listable = len(self.problem.vehicles) <= MAX_LISTED_TYPES  # else masks outgrow JSON
        return {
            **{name: getattr(self, name) for name in names},
            "threshold_bounds": self.threshold_bounds if listable else None,
            "rule": " | ".join(policy_lines(self.policy.switches, self.problem.names, whole=True)),
            **self.policy.to_dict(),
            "problem": self.problem.to_dict(),
        }


def solution_from(
    problem: Problem,
    method: str,
    discount: float | None,
    policy: Policy,
    figures: Sequence[float],
    work: int | None = None,
    found: list[Hull] | None = None,
    gains: Floats | None = None,
) -> Solution:
    """A solver's figures as a solution. A cost of NaN was not certified, and is refused."""
    cost, lower, upper, mean_age, mean_payment, passes = figures
    if math.isnan(cost):
        raise InputError(f"problem: {OUT_OF_RANGE}")
    fields = {
        "problem": problem,
        "method": method,
        "discount": discount,
        "policy": policy,
        "average_cost": cost,
        "cost_bounds": (lower, upper) if discount is None else None,
        "mean_age": mean_age,
        "mean_payment": mean_payment,
        "iterations": int(passes),
        "action_evaluations": work,
        "_hulls": found,
        "_start_values": gains,
    }
    return frozen(Solution, fields)


def frozen(kind: type[Record], fields: dict[str, Any]) -> Record:
    """A frozen dataclass without its `__init__`, which would take longer than solving."""
    record = object.__new__(kind)
    object.__setattr__(record, "__dict__", fields)
    return record
