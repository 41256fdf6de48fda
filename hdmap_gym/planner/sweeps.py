"""What-ifs: the optimum over a grid of parameters, and the loss from planning with wrong ones."""

import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

from hdmap_gym.base.checks import one_of
from hdmap_gym.base.errors import InputError, brief, explain
from hdmap_gym.base.labels import action_label, policy_lines
from hdmap_gym.kinds import as_policy, kind_of, load
from hdmap_gym.kinds.api import evaluate, solve
from hdmap_gym.kinds.site.policy import PolicyLike
from hdmap_gym.kinds.site.problem import SYMBOLS, Problem, ProblemLike
from hdmap_gym.kinds.site.solvers.solution import Solution
from hdmap_gym.scoring.score import Score

MAX_POINTS = 100_000


class SweepPoint(NamedTuple):
    """One point of the grid: the parameters' values, the optimum, and each policy's score."""

    values: tuple[float, ...]
    solution: Solution
    scores: dict[str, Score]

    def thresholds(self) -> dict[int, int]:
        """The first age of each action that the optimum takes. Empty with changing traffic."""
        if self.solution.problem.state_count > 1:
            return {}
        return {action: age for age, action in self.solution.policy.switches_in(0)}


@dataclass(frozen=True)
class Sweep:
    """A grid's points, with the last parameter changing fastest."""

    parameters: tuple[str, ...]
    grids: tuple[tuple[float, ...], ...]
    points: tuple[SweepPoint, ...]

    @property
    def actions(self) -> list[int]:
        """The actions that have a threshold at some point."""
        return sorted({action for point in self.points for action in point.thresholds()} - {0})

    def records(self) -> list[dict[str, Any]]:
        """One flat row for each point, as `pandas.DataFrame` takes them."""
        rows, actions = [], self.actions
        for point in self.points:
            best, names = point.solution, point.solution.problem.names
            row: dict[str, Any] = dict(zip(self.parameters, point.values, strict=True))
            row["structure"] = best.structure
            row |= {key: getattr(best, key) for key in ("average_cost", "mean_age", "mean_payment")}
            if hasattr(best, "lower_bound"):  # the policy is then only the best that was found
                row["lower_bound"] = best.lower_bound
            thresholds = point.thresholds()
            if len(names) <= 4:  # past that, the sets are too many for a column each
                row |= {f"threshold {action_label(a, names)}": thresholds.get(a) for a in actions}
            for name, score in point.scores.items():
                row |= {f"cost {name}": score.average_cost, f"gap {name}": score.gap}
            row["rule"] = " | ".join(policy_lines(best.policy.switches, names, whole=True))
            rows.append(row)
        return rows


def sweep(
    problem: ProblemLike,
    vary: Mapping[str, Iterable[float]],
    policies: Iterable[str] | Mapping[str, PolicyLike] = (),
) -> Sweep:
    """Solve the problem at every point of a grid.

    Args:
        problem: A problem, a scenario's name or a file's path.
        vary: The values of one or two parameters. A parameter is "beta", or a type's name and a
            field as in "L.arrival", "L.quality", "L.cost", or the paper's "p_L", "r_L", "c_L".
            With changing traffic, an arrival also names its state: "L.arrival[rush]".
        policies: To score at each point: names or files, or a dict of policies by label. A
            comparison policy is made afresh for each point.
    """
    problem = load(problem, Problem).problem
    grids = tuple(_grid(name, values) for name, values in vary.items())
    if not 1 <= len(grids) <= 2:
        raise InputError(f"vary: takes one or two parameters, not {len(grids)}")
    if not 1 <= (count := math.prod(map(len, grids))) <= MAX_POINTS:
        raise InputError(f"vary: the grid must have from 1 to {MAX_POINTS:,} points, not {count:,}")
    places = [_place(problem, parameter) for parameter in vary]
    if len(set(places)) < len(places):
        raise InputError(f"vary: {' and '.join(vary)} are one parameter")
    if not isinstance(policies, Mapping):
        policies = {name: name for name in ([policies] if isinstance(policies, str) else policies)}

    points, fields = [], problem.to_dict()
    for values in product(*grids):
        for place, value in zip(places, values, strict=True):
            _put(fields, place, value)
        try:
            kind = kind_of(load(fields).problem)
            scores = {
                name: kind.score(as_policy(policies[name], kind.problem)) for name in policies
            }
            points.append(SweepPoint(values, kind.solution(), scores))
        except InputError as error:
            at = ", ".join(f"{name} = {value:g}" for name, value in zip(vary, values, strict=True))
            raise InputError(f"at {at}: {explain(error)}") from None
    return Sweep(tuple(vary), grids, tuple(points))


def planning_loss(assumed: ProblemLike, true: ProblemLike) -> Score:
    """The score, on the true problem, of the policy that is optimal for the assumed one."""
    return evaluate(load(true, Problem).problem, solve(assumed).policy)


def _grid(name: str, values: Iterable[float]) -> tuple[float, ...]:
    if not isinstance(values, str | bytes):  # or "12" would be swept as 1 and 2
        with suppress(TypeError, ValueError):
            return tuple(map(float, values))
    raise InputError(f"vary: {name} must be a list of numbers, not {brief(values)}")


def _place(problem: Problem, parameter: str) -> tuple[str | int, ...]:
    """The path to a parameter in the problem's fields."""
    text = parameter.strip()
    if text.casefold() == "beta":
        return ("beta",)
    state_part = r"(?:\[(?P<state>.+)\])?"
    found = re.fullmatch(
        rf"(?P<name>.+)[._](?P<field>arrival|quality|cost){state_part}", text, re.IGNORECASE
    ) or re.fullmatch(rf"(?P<field>[prc])_(?P<name>.+?){state_part}", text, re.IGNORECASE)
    if not found:
        raise InputError(
            f"vary: {brief(parameter)} is no parameter; use beta, or a type's name with .arrival, "
            f".quality or .cost, as in {problem.names[0]}.cost"
        )
    field = SYMBOLS.get(found["field"].lower(), found["field"].lower())
    index = problem.names.index(one_of("vary: type", found["name"], problem.names))
    states = problem.state_names or ()
    if field == "arrival" and isinstance(problem.vehicles[index].arrival, tuple):
        if not found["state"]:
            raise InputError(f"vary: name the traffic state too, as in {text}[{states[0]}]")
        return "vehicles", index, field, states.index(one_of("vary: state", found["state"], states))
    if found["state"]:
        raise InputError(f"vary: {brief(parameter)} does not depend on a traffic state")
    return "vehicles", index, field


def _put(fields: Any, place: tuple[str | int, ...], value: float) -> None:
    for key in place[:-1]:
        fields = fields[key]
    fields[place[-1]] = value
