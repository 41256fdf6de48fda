"""`hdmap-gym replay`."""

from pathlib import Path
from typing import Annotated

import typer

from hdmap_gym.base.durations import HOUR, duration_text, parse_duration
from hdmap_gym.cli.console import JsonOption, print_json, print_table, say
from hdmap_gym.cli.reading_options import say_understood, with_reading_flags
from hdmap_gym.core.labels import percent
from hdmap_gym.planning.replay import compare_on, slots_of
from hdmap_gym.scoring.exact import as_policy, relative_gap
from hdmap_gym.traffic.fitting import load_fit, replay_settings
from hdmap_gym.traffic.reading import read_flows
from hdmap_gym.traffic.user_options import Reading, TypeSource, parse_type


@with_reading_flags
def replay(
    reading: Reading,
    file: Annotated[Path, typer.Argument(help="Counts per interval, or one row per vehicle.")],
    problem: Annotated[str, typer.Option(help="The problem's file, as `fit` wrote it.")],
    policy: Annotated[
        str, typer.Option(help="The rule: a policy's file or a comparison policy's name.")
    ] = "optimal",
    types: Annotated[
        list[str] | None,
        typer.Option(
            "--type", metavar="NAME:KEY=VALUE,...", help="As in `fit`, if this file's differ."
        ),
    ] = None,
    slot: Annotated[
        str | None, typer.Option(help="A slot's length, if `fit` did not make the problem.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Run a rule over a traffic file on the file's own clock, beside three others.

    \b
    Example:
      hdmap-gym replay counts.csv --problem site.toml --since 2024-07-01
    """
    chosen, record = load_fit(problem)
    rule = as_policy(policy, chosen)
    sources, seconds = replay_settings(
        chosen,
        record,
        [parse_type(text, TypeSource) for text in types or ()],
        parse_duration("--slot", slot) if slot else None,
    )
    flows = read_flows(file, sources, reading)
    slots = slots_of(flows, chosen, [source.share for source in sources], seconds)
    outcomes = compare_on(slots, chosen, rule)
    best = outcomes["hindsight"].average_cost
    results = {
        name: outcome._asdict()
        | {"total_payment": outcome.mean_payment * len(slots.states)}
        | {"gap": relative_gap(outcome.average_cost, best)}
        for name, outcome in outcomes.items()
    }
    if as_json:
        counts = {"slots": len(slots.states), "slots_left_out": slots.left_out}
        print_json({"understood": flows.understood, **counts, "policies": results})
        return
    say_understood(flows.understood)
    say(f"slots          {len(slots.states):,} of {duration_text(seconds)}")
    if slots.left_out:
        say(f"slots left out {slots.left_out:,} that lack a count, or an hour of the problem")
    say()
    rows = [
        (
            name,
            f"{one['average_cost']:.5g}",
            percent(one["gap"]),
            f"{one['mean_payment'] * HOUR / seconds:,.2f}",
            f"{one['mean_age']:.4g}",
        )
        for name, one in results.items()
    ]
    header = ("policy", "cost a slot", "over hindsight", "spending an hour", "mean age (slots)")
    print_table(header, rows)
