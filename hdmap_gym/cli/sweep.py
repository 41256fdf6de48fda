"""`hdmap-gym sweep`."""

import re
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.files import Changes, refuse_to_replace
from hdmap_gym.base.labels import percent, policy_lines
from hdmap_gym.base.pages import records_csv
from hdmap_gym.base.units import age_text, money_text, number_or_percent, slots_in
from hdmap_gym.cli.console import print_json, print_table, say
from hdmap_gym.cli.figures import note_remarks
from hdmap_gym.cli.options import JsonOption, LossOption, OverwriteOption, option
from hdmap_gym.kinds import load
from hdmap_gym.kinds.api import solve
from hdmap_gym.kinds.site.policy import PolicyLike
from hdmap_gym.kinds.site.problem import Problem
from hdmap_gym.planner import sweeps
from hdmap_gym.planner.age_target import cheapest_rule
from hdmap_gym.planner.plots import save_sweep_plot

_MOST_ROWS = 200
_TITLES = {  # of the keys that JSON and the CSV have
    "rule": "optimal policy",
    "average_cost": "average cost",
    "lower_bound": "lower bound",
    "mean_age": "mean age",
    "mean_payment": "mean payment",
}


def sweep(
    problem: Annotated[
        str, option("NAME", "One site: a name from `hdmap-gym scenarios`, or a problem's file.")
    ] = "default",
    vary: Annotated[
        list[str] | None,
        option(
            "NAME=VALUES",
            "Solve for each value; give it twice for a grid. NAME is beta, or a vehicle type's "
            "figure such as L.arrival, L.quality or L.cost. VALUES is a,b,c or FIRST:LAST:COUNT "
            "or FIRST:LAST:COUNT:log.",
        ),
    ] = None,
    policy: Annotated[
        list[str] | None,
        option("NAME", "Also score this comparison policy or policy's file. May be repeated."),
    ] = None,
    planned_for: Annotated[
        str | None,
        option("PROBLEM", "Also score the policy that is optimal for this other problem."),
    ] = None,
    target_age: Annotated[
        str | None,
        option(
            "AGE",
            "Instead, find the cheapest policy with this mean age: in slots or, for a fitted "
            "problem, a length of time such as 12h.",
        ),
    ] = None,
    loss: LossOption = None,
    out: Annotated[
        Path | None, option("DIR", "A folder for the CSV and the plot, or for the policy.")
    ] = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Ask what-if questions about one site.

    Vary a figure, see what planning with wrong estimates costs, or set a target for the age.

    \b
    Example:
      hdmap-gym sweep --vary beta=1e-4:0.5:20:log --policy zero-wait --out runs/beta
      hdmap-gym sweep --problem fig4 --planned-for table1-1e-4
      hdmap-gym sweep --target-age 4
    """
    loaded = load(problem, Problem, loss=loss)
    chosen, slot_seconds = loaded.problem, loaded.slot_seconds
    if target_age is not None:
        if vary or policy or planned_for or loss:
            raise InputError(
                "--target-age: goes without --vary, --policy, --planned-for and --loss"
            )
        age = slots_in("--target-age", target_age, slot_seconds)
        _meet_target(chosen, age, slot_seconds, out, overwrite, as_json)
        return
    if not (vary or planned_for or policy):
        raise InputError(
            "give --vary, as in --vary beta=0.01,0.1; or --target-age or --planned-for"
        )
    grids = dict(map(_parse_grid, vary or [f"beta={chosen.beta!r}"]))
    if vary and len(grids) < len(vary):
        raise InputError("--vary: names one parameter twice")
    policies: dict[str, PolicyLike] = {name: name for name in policy or ()}
    if planned_for:
        policies["planned"] = solve(load(planned_for, Problem, loss=loss).problem).policy
    files = [out / name for name in ("sweep.csv", "sweep.png", "sweep.pdf")] if out else []
    refuse_to_replace(files, overwrite)

    found = sweeps.sweep(chosen, grids, policies)
    records = found.records()
    if files:
        with Changes() as changes:
            changes.write(files[0], records_csv(records))
            for path in files[1:]:
                save_sweep_plot(found, changes.draft(path))
    note_remarks(chosen)
    if as_json:
        for record, point in zip(records, found.points, strict=True):
            record["switches"] = point.solution.policy.to_dict()["switches"]
        print_json({"parameters": found.parameters, "points": records, "files": files})
        return
    _print_records(records)
    say()
    if "lower_bound" in records[0]:
        say("No policy costs less than the lower bound, from which each gap is measured.")
    say(f"Data: {files[0]}   Plot: {files[1]}" if files else "For a CSV and a plot, add --out.")


def _parse_grid(text: str) -> tuple[str, list[float]]:
    name, _, values = text.rpartition("=")
    span = re.fullmatch(r"([^:]+):([^:]+):([^:]+)(:log)?", values.strip().lower())
    numbers = list(map(number_or_percent, span.groups()[:3] if span else values.split(",")))
    if not (name.strip() and numbers and np.isfinite(numbers).all()):
        raise InputError(f"--vary: must be NAME=a,b,c or NAME=FIRST:LAST:COUNT, not {brief(text)}")
    if span:
        first, last, count = numbers
        if span[4] and min(first, last) <= 0:
            raise InputError(f"--vary: a log range must be above 0, not {brief(values)}")
        spaced = np.geomspace if span[4] else np.linspace
        grid = spaced(first, last, whole_number("--vary: COUNT", count, 2, sweeps.MAX_POINTS))
        numbers = [float(f"{value:.12g}") for value in grid]
    return name.strip(), numbers


def _print_records(records: list[dict[str, Any]]) -> None:
    def cell(key: str, value: Any) -> str:
        if key.startswith("gap "):
            return percent(value)
        if isinstance(value, float):
            return f"{value:.5g}"
        return "-" if value is None else str(value)[:160]

    # Where there are columns of thresholds, the policy in words would only repeat them.
    in_words = not any(key.startswith("threshold") for key in records[0])
    keys = [key for key in records[0] if in_words or key != "rule"]
    rows = ([cell(key, one[key]) for key in keys] for one in records[:_MOST_ROWS])
    print_table([_TITLES.get(key, key) for key in keys], rows)
    if len(records) > _MOST_ROWS:
        say(f"and {len(records) - _MOST_ROWS:,} more rows, which the CSV and --json have")


def _meet_target(
    problem: Problem,
    age: float,
    slot: float | None,
    out: Path | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    refuse_to_replace([out / "policy.json"] if out else [], overwrite)
    found = cheapest_rule(problem, age)
    if out:
        found.policy.save(out / "policy.json", overwrite=overwrite)
    note_remarks(problem)
    if as_json:
        fields = {key: value for key, value in asdict(found).items() if key != "policy"}
        print_json({"target_age": age, **fields, **found.policy.to_dict()})
        return
    for line in policy_lines(found.policy.switches, problem.names, True, slot):
        say(line)
    say()
    say(f"mean age       {age_text(found.mean_age, slot)}, for a target of {age:g}")
    say(f"mean payment   {money_text(found.mean_payment, slot)}")
    say(
        f"No policy that meets the target, even a random one, pays under {found.least_payment:.6g}."
    )
