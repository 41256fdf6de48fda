"""`hdmap-gym replay`."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from hdmap_gym.base.errors import InputError, explain
from hdmap_gym.base.labels import percent
from hdmap_gym.base.units import HOUR, age_text, duration_text, per_month, time_text
from hdmap_gym.cli.console import print_json, print_table, say
from hdmap_gym.cli.figures import slot_length
from hdmap_gym.cli.options import (
    JsonOption,
    LossOption,
    OverdueOption,
    SlotOption,
    option,
    overdue_age,
)
from hdmap_gym.cli.reading_options import flags_text, in_force, say_understood, with_reading_flags
from hdmap_gym.kinds import as_policy
from hdmap_gym.kinds.site.loss import loss_lines
from hdmap_gym.planner.counts.observed import ObservedTraffic
from hdmap_gym.planner.counts.options import ReadingOptions, TypeSource, parse_type
from hdmap_gym.planner.counts.reading import read_traffic
from hdmap_gym.planner.fit import Flags, load_fit, replay_sources
from hdmap_gym.planner.replay import compare_on, slots_of
from hdmap_gym.scoring.score import relative_gap

_LEGEND = (
    "ignore-the-hour is optimal for the mean traffic, and zero-wait always recruits all.",
    "hindsight knows this file's traffic in advance, so no policy can cost less.",
)


@with_reading_flags
def replay(
    flags: Flags,
    file: Annotated[Path, typer.Argument(help="Counts per interval, or one row per vehicle.")],
    problem: Annotated[str, option("FILE", "The problem's file, as `fit` wrote it.")],
    policy: Annotated[
        str, option("POLICY", "A policy's file, or a name that `evaluate` takes.", "--policy")
    ] = "optimal",
    types: Annotated[
        list[str] | None,
        option("NAME:KEY=VALUE,...", "As in `fit`, if this file has other columns.", "--type"),
    ] = None,
    slot: SlotOption = None,
    as_json: JsonOption = False,
    loss: LossOption = None,
    overdue_after: OverdueOption = None,
) -> None:
    """Try a policy on the traffic that really came.

    It runs on the file's own clock, beside three other policies for scale. The file is read as
    `fit` read its own, but for the dates. The flags from --where on change that; "" takes one back.

    \b
    Example:
      hdmap-gym replay counts.csv --problem site.toml --since 2024-07-01 --overdue-after 2h
    """
    chosen, record, fitted = load_fit(problem)
    seconds = slot_length(slot, fitted)
    if seconds is None:
        raise InputError("--slot: is needed, as is --type, since `fit` did not make this problem")
    sources = replay_sources(chosen, record, [parse_type(text, TypeSource) for text in types or ()])
    chosen = chosen.with_loss(loss, seconds)
    late = overdue_age(overdue_after, seconds)
    given = as_policy(policy, chosen)
    traffic = _read_as_fit_did(file, sources, flags, record.reading or {} if record else {})
    slots = slots_of(traffic, chosen, [source.share for source in sources], seconds)
    understood = traffic.understood | {"notes": [*traffic.understood["notes"], *slots.notes]}
    outcomes = compare_on(slots, chosen, given, late)
    best = outcomes["hindsight"].average_cost
    results = {
        name: outcome._asdict()
        | {"total_payment": outcome.mean_payment * len(slots.states)}
        | {"gap": relative_gap(outcome.average_cost, best)}
        for name, outcome in outcomes.items()
    }
    if as_json:
        counts = {"slots": len(slots.states), "slots_left_out": slots.left_out}
        counts["slots_filled_in"] = slots.filled_in
        asked = {"slot_seconds": seconds, "loss": chosen.loss, "overdue_after": late}
        print_json({"understood": understood, **counts, **asked, "policies": results})
        return
    say_understood(understood)
    say(f"slots          {len(slots.states):,} of {duration_text(seconds)}")
    if slots.left_out:
        say(f"slots left out {slots.left_out:,} that lack a count")
    if slots.filled_in:
        say(f"filled in      {slots.filled_in:,} that were not counted, with the problem's traffic")
    say(f"this policy    {policy}")
    for line in loss_lines(chosen.loss):
        say(line)
    if late is not None:
        say(f"overdue        older than {age_text(late, seconds)}")
    say()
    rows = [_cells(name, figures, seconds) for name, figures in results.items()]
    print_table(list(rows[0]), [list(row.values()) for row in rows])
    say()
    for line in _LEGEND:
        say(line)


def _read_as_fit_did(
    file: Path, sources: list[TypeSource], given: Flags, recorded: Flags
) -> ObservedTraffic:
    kept = flags_text({name: one for name, one in recorded.items() if name not in given})
    try:
        reading = ReadingOptions.model_validate(in_force(recorded | given))
        traffic = read_traffic(file, sources, reading)
    except InputError as error:
        if not kept:
            raise
        advice = f'it was read with {kept}, as `fit` was told; give a flag as "" to leave it out'
        raise InputError(f"{explain(error)} ({advice})") from None
    if kept:
        traffic.understood["notes"].insert(0, f"It is read with {kept}, as `fit` was told.")
    return traffic


def _cells(name: str, figures: dict[str, Any], slot_seconds: float) -> dict[str, str]:
    payment, age = figures["mean_payment"], figures["mean_age"]
    cells = {
        "policy": "this policy" if name == "rule" else name,  # JSON keeps its released key
        "cost a slot": f"{figures['average_cost']:.5g}",
        "over hindsight": percent(figures["gap"]),
        "spending an hour": f"{payment * HOUR / slot_seconds:,.2f}",
        "a month": f"{per_month(payment, slot_seconds):,.2f}",
        "mean age (slots)": f"{age:.4g} ({time_text(age * slot_seconds)})"
        if math.isfinite(age)
        else "infinite",
    }
    return cells if figures["overdue"] is None else cells | {"overdue": percent(figures["overdue"])}
