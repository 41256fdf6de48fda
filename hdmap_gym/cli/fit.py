"""`hdmap-gym fit`."""

import shlex
from pathlib import Path
from typing import Annotated, Any, cast

import typer

from hdmap_gym.base.checks import one_of
from hdmap_gym.base.documents import document_kind
from hdmap_gym.base.durations import HOUR, duration_text, parse_duration
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.files import refuse_to_replace
from hdmap_gym.cli.console import JsonOption, OverwriteOption, print_json, print_table, say
from hdmap_gym.cli.reading_options import say_understood, with_reading_flags
from hdmap_gym.reporting.traffic_plot import save_profile_plot
from hdmap_gym.tables.table_file import about
from hdmap_gym.traffic.fit_record import save_fit
from hdmap_gym.traffic.fitting import UNOBSERVED, fit_problem
from hdmap_gym.traffic.reading import list_columns, read_traffic
from hdmap_gym.traffic.user_options import (
    GROUPINGS,
    FitRecord,
    Grouping,
    ReadingOptions,
    TypeSpec,
    parse_type,
)


@with_reading_flags
def fit(
    reading: ReadingOptions,
    file: Annotated[Path, typer.Argument(help="Counts per interval, or one row per vehicle.")],
    types: Annotated[
        list[str] | None,
        typer.Option(
            "--type",
            metavar="NAME:KEY=VALUE,...",
            help="One for each vehicle type: column= (counts) or class= (a log), with + between "
            "several; the share that takes part; its quality; its cost.",
        ),
    ] = None,
    slot: Annotated[str | None, typer.Option(help="A slot's length, such as 60s.")] = None,
    beta: Annotated[float | None, typer.Option(help="The weight on the squared age.")] = None,
    by: Annotated[str, typer.Option(help="The traffic states: none, hour or weekhour.")] = "hour",
    unobserved: Annotated[
        str | None, typer.Option(help="For hours never observed: skip, zero or mean.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="The problem's file. The plot goes beside it.")
    ] = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Turn a traffic file into a problem. With no --type, list the file's columns and classes.

    \b
    Example:
      hdmap-gym fit counts.csv --slot 60s --beta 0.001 --out site.toml \\
          --type "car:column=cars_and_taxis,share=0.02,quality=0.5,cost=1" \\
          --type "van:column=lgvs,share=0.1,quality=0.9,cost=3"
    """
    if not types:
        (print_json if as_json else _print_columns)(list_columns(file, reading.sheet))
        return
    if slot is None or beta is None:
        raise InputError("--slot and --beta: both are needed, as in --slot 60s --beta 0.001")
    specs = tuple(parse_type(text, TypeSpec) for text in types)
    grouping = cast(Grouping, one_of("--by", by, GROUPINGS))
    record = FitRecord(slot_seconds=parse_duration("--slot", slot), by=grouping, types=specs)
    unobserved = unobserved and one_of("--unobserved", unobserved, UNOBSERVED)
    plot = out and out.with_suffix(".png")
    if out and plot:
        with about(out):
            document_kind(out)
        refuse_to_replace([out, plot], overwrite)

    flows = read_traffic(file, specs, reading)
    problem = fit_problem(flows, specs, record.slot_seconds, beta, grouping, unobserved)
    if out and plot:
        save_fit(out, problem, record, overwrite=True)
        save_profile_plot(flows, problem.names, grouping == "weekhour", plot)
    per_hour = dict(zip(problem.names, flows.rates("none")[0][0] * HOUR, strict=True))
    if as_json:
        fields = {"vehicles_per_hour": per_hour, "problem": problem.to_dict()}
        print_json({"understood": flows.understood, **fields, "out": out, "plot": plot})
        return
    say_understood(flows.understood)
    say(f"traffic states {problem.state_count}, with slots of {duration_text(record.slot_seconds)}")
    say()
    rows = [
        (name, f"{per_hour[name]:,.1f}", f"{chances.min():.3g}", f"{chances.max():.3g}")
        for name, chances in zip(problem.names, problem.arrivals.T, strict=True)
    ]
    print_table(("type", "vehicles an hour", "least arrival chance", "greatest"), rows)
    say()
    if out:
        say(f"Daily profile: {plot}")
        say(f"For the rule: hdmap-gym solve --problem {shlex.quote(str(out))}")
    else:
        say("To save the problem and plot the daily profile, add --out site.toml.")


def _print_columns(found: dict[str, Any]) -> None:
    def holds(column: dict[str, Any]) -> str:
        if not column["values"]:
            return ", ".join([*column["examples"], "..."])
        return ", ".join(f"{text or 'empty'} ({rows:,})" for text, rows in column["values"].items())

    rows = [(column["name"], holds(column)) for column in found["columns"]]
    print_table(("column", f"values (in how many of the {found['rows']:,} rows)"), rows)
    say()
    say('Map counts with --type "NAME:column=COLUMN,share=0.05,quality=0.5,cost=1",')
    say('or a log\'s classes with --type "NAME:class=VALUE+VALUE,share=0.05,quality=0.5,cost=1".')
