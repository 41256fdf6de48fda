"""The optimal policy of each site in a table. A bad row keeps its place, with its fault."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from hdmap_gym.base.errors import InputError, explain
from hdmap_gym.core.labels import loss_text, policy_text
from hdmap_gym.core.loss import LossSpec, spelled_loss
from hdmap_gym.core.problem import Problem
from hdmap_gym.core.scenarios import scenario
from hdmap_gym.solvers.solution import Solution
from hdmap_gym.traffic.site_table import Site, read_sites

Solver = Callable[[Problem], Solution]
Record = dict[str, Any]

_FIGURES = ("structure", "average_cost", "mean_age", "mean_payment")
_COLUMNS = ("rule", *_FIGURES, "error")  # "rule" is the released name for the policy in words


def solve_rows(
    path: Path, solver: Solver, loss: str | None, sheet: str | None, decimal: str | None
) -> list[Record]:
    solver(scenario("default"))  # a bad setting is one mistake, not one for each row
    spelled = None if loss is None else spelled_loss(loss)
    records = [_record(site, spelled, solver) for site in read_sites(path, sheet, decimal)]
    if not records:
        raise InputError(f"{path}: holds no site")
    return records


def as_table(records: list[Record]) -> tuple[list[str], list[list[Any]]]:
    """A header and rows, with the user's own columns before ours."""
    header = ["row", *_apart_from_ours(records[0]["labels"]), *_COLUMNS]
    rows = [[one["row"], *one["labels"].values(), *map(one.get, _COLUMNS)] for one in records]
    return header, rows


def _apart_from_ours(titles: Collection[str]) -> list[str]:
    """The user's headers, with "input_" before any that one of ours would repeat."""
    ours = {"row", *_COLUMNS}
    taken, renamed = {title.casefold() for title in titles} | ours, []
    for title in titles:
        if title.casefold() in ours:
            while title.casefold() in taken:
                title = f"input_{title}"
            taken.add(title.casefold())
        renamed.append(title)
    return renamed


def _record(site: Site, loss: LossSpec | None, solver: Solver) -> Record:
    # A table's own column of losses would misname what was solved.
    labels = {
        title: loss_text(loss) if loss and title.casefold() == "loss" else cell
        for title, cell in site.labels.items()
    }
    record = {"row": site.row, "labels": labels, "error": site.error}
    if site.problem is None:
        return record
    try:
        best = solver(site.problem.with_loss(loss))
    except InputError as error:
        return record | {"error": explain(error)}
    switches = best.policy.to_dict()["switches"]
    policy = {"rule": policy_text(best.policy.switches, site.problem.names), "switches": switches}
    return record | policy | {name: getattr(best, name) for name in _FIGURES}
