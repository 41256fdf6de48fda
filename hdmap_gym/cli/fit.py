"""`hdmap-gym fit`."""

import shlex
from itertools import islice
from pathlib import Path
from typing import Annotated, Any, cast

import numpy as np
import typer

from hdmap_gym.base.checks import one_of
from hdmap_gym.base.documents import document_kind
from hdmap_gym.base.errors import InputError, brief, explain
from hdmap_gym.base.files import Changes, refuse_to_replace
from hdmap_gym.base.units import HOUR, duration_text, parse_duration
from hdmap_gym.cli.console import print_json, print_table, progress_bar, say
from hdmap_gym.cli.options import JsonOption, LossOption, OverwriteOption, option
from hdmap_gym.cli.reading_options import in_force, say_understood, with_reading_flags
from hdmap_gym.kinds.clock.hours import GROUPINGS, Grouping, mean_by
from hdmap_gym.kinds.site.loss import SQUARE, LossSpec, checked_loss
from hdmap_gym.planner.counts.options import (
    ReadingOptions,
)
from hdmap_gym.planner.counts.reading import TrafficFile, list_columns, read_traffic
from hdmap_gym.planner.fit import (
    UNOBSERVED,
    FitRecord,
    FitSettings,
    Flags,
    fit_problem,
    load_profile,
    read_types,
    save_fit,
    state_rates,
)
from hdmap_gym.planner.network.fit_each import FittedNetwork, fit_network
from hdmap_gym.planner.network.network_file import save_network
from hdmap_gym.planner.tables.cells import listed
from hdmap_gym.planner.tables.table import about, open_table

_MOST_LINES = 20  # of notes on sites, and of sites that could not be fitted
_PATIENCE = 2  # seconds of work before progress is shown
_DATES = ("since", "until")  # the flags that a replay does not take over


@with_reading_flags
def fit(
    flags: Flags,
    file: Annotated[
        Path, typer.Argument(help="Counts per interval, daily flows, or one row per vehicle.")
    ],
    types: Annotated[
        list[str] | None,
        option(
            "NAME:KEY=VALUE,...",
            "One for each vehicle type. column= names its counts (* if each interval of the day "
            "has a column), or class= its value in a column of classes; join several with +. "
            "share= is the part of those vehicles that can be recruited, quality= the chance "
            "that one's data is good enough, and cost= what it is paid. With --each, these "
            "three may name a column.",
            "--type",
        ),
    ] = None,
    slot: Annotated[
        str | None, option("LENGTH", "The time between two decisions, such as 60s.")
    ] = None,
    beta: Annotated[
        float | None,
        option("NUMBER", "The weight of the loss against money, up to 1. More buys a fresher map."),
    ] = None,
    loss: LossOption = None,
    by: Annotated[
        str | None,
        option(
            "GROUPING",
            "What a policy may depend on beside the age: hour for the hour of the day, weekhour "
            "for the hour of the week, or none.  [default: hour, if the file has times]",
        ),
    ] = None,
    unobserved: Annotated[
        str | None,
        option("WHAT", "For hours that were never counted: skip them, or use zero or the mean."),
    ] = None,
    profile: Annotated[
        str | None,
        option("FILE", "Spread daily flows over the hours as in this problem, which `fit` wrote."),
    ] = None,
    each: Annotated[
        str | None, option("COLUMN", "Fit every site that this column names, for `plan`.")
    ] = None,
    out: Annotated[
        Path | None,
        option("FILE", "Save the problem, with a plot beside it; or with --each, the sites."),
    ] = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Turn traffic counts into a problem, or into a network of sites.

    With no --type, it lists the file's columns. The flags from --where on say how to read the
    file. Most files need none of them, and an error names the one that is needed.

    \b
    Example:
      hdmap-gym fit counts.csv --slot 60s --beta 0.001 --out site.toml \\
          --type "car:column=cars_and_taxis,share=0.02,quality=0.5,cost=1" \\
          --type "van:column=lgvs,share=0.1,quality=0.9,cost=3"
      hdmap-gym fit flows.csv --each site --per day --slot 60s --out sites.json \\
          --type "car:column=cars,share=0.02,quality=0.5,cost=1"
    """
    reading = ReadingOptions.model_validate(in_force(flags))
    if not types:
        (print_json if as_json else _print_columns)(list_columns(file, reading))
        return
    lacking = ["--slot 60s"] * (slot is None) + ["--beta 0.001"] * (beta is None and each is None)
    if slot is None or lacking:
        names = " and ".join(example.split()[0] for example in lacking)
        raise InputError(f"{names}: needed, as in {' '.join(lacking)}")
    notes: list[str] = []
    settings = _settings(types, slot, by, unobserved, profile, notes)
    if out and out.exists() and file.exists() and out.samefile(file):
        raise InputError("--out: is the traffic file itself; choose another")
    if each is not None:
        if loss is not None:
            raise InputError("--loss: a file of sites has none; give it to `plan`")
        if beta is not None:
            notes.append("A file of sites has no beta, so --beta is not used: a plan has a budget.")
        _fit_each(file, each, reading, settings, notes, out, overwrite, as_json)
        return
    for vehicle, figure, column in settings.by_site:
        raise InputError(
            f"--type {settings.types[vehicle].name}: {figure}: must be a number, not "
            f"{brief(column)}; only with --each can it name a column"
        )
    assert beta is not None
    try:
        chosen = checked_loss(loss or SQUARE, settings.slot)
    except InputError as error:
        raise InputError(f"--loss: {explain(error)}") from None
    if out:
        with about(out):
            document_kind(out)
        refuse_to_replace([out, out.with_suffix(".png")], overwrite)
    _fit_one(file, in_force(flags), settings, beta, chosen, notes, out, as_json)


def _settings(
    types: list[str],
    slot: str,
    by: str | None,
    unobserved: str | None,
    profile: str | None,
    notes: list[str],
) -> FitSettings:
    specs, by_site, currency = read_types(types)
    names = [spec.name for spec in specs]
    grouping = None if by is None else cast(Grouping, one_of("--by", by, GROUPINGS))
    if profile is not None and unobserved:
        raise InputError("--profile: gives the traffic of all hours, so leave out --unobserved")
    return FitSettings(
        specs,
        parse_duration("--slot", slot),
        grouping,
        one_of("--unobserved", unobserved, UNOBSERVED) if unobserved else None,
        None if profile is None else load_profile(profile, names, notes),
        by_site,
        currency,
    )


def _fit_one(
    file: Path,
    flags: Flags,
    settings: FitSettings,
    beta: float,
    loss: LossSpec,
    notes: list[str],
    out: Path | None,
    as_json: bool,
) -> None:
    traffic = read_traffic(file, settings.types, ReadingOptions.model_validate(flags))
    fitted = state_rates(traffic, settings)
    problem = fit_problem(fitted, settings, beta, loss)
    notes = [*traffic.understood["notes"], *notes, *fitted.notes, *problem.remarks()]
    understood = traffic.understood | {"notes": notes}
    weekly = not np.allclose(fitted.hourly[24:], fitted.hourly[:-24], rtol=1e-10, atol=0)
    lent, plot = settings.profile is not None, out and out.with_suffix(".png")
    if out and plot:
        from hdmap_gym.planner.plots import save_profile_plot

        kept = {name: given for name, given in flags.items() if name not in _DATES} or None
        record = FitRecord(
            slot_seconds=settings.slot, by=fitted.by, types=settings.types, reading=kept
        )
        groupings: list[Grouping] = ["hour", "weekhour"] if weekly else ["hour"]
        profiles = [
            mean_by(by, fitted.hourly) if lent else traffic.rates(by)[0] for by in groupings
        ]
        with Changes() as changes:
            save_fit(changes.draft(out), problem, record)
            save_profile_plot(profiles, problem.names, changes.draft(plot))
    overall = fitted.rates.mean(axis=0) if lent else traffic.mean_rates()
    per_hour = dict(zip(problem.names, overall * HOUR, strict=True))
    if as_json:
        fields = {"vehicles_per_hour": per_hour, "problem": problem.to_dict()}
        print_json({"understood": understood, **fields, "out": out, "plot": plot})
        return
    say_understood(understood)
    say(f"traffic states {problem.state_count}, with slots of {duration_text(settings.slot)}")
    _say_clock(len(fitted.hourly) if weekly else 24 if np.ptp(fitted.hourly, axis=0).any() else 1)
    say()
    rows = [
        (name, f"{per_hour[name]:,.1f}", f"{chances.min():.3g}", f"{chances.max():.3g}")
        for name, chances in zip(problem.names, problem.arrivals.T, strict=True)
    ]
    print_table(("type", "vehicles an hour", "least arrival chance a slot", "greatest"), rows)
    say()
    if out:
        say(f"Profile: {plot}")
        say(f"For the policy: hdmap-gym solve --problem {shlex.quote(str(out))}")
    else:
        say("To save the problem and plot its profile, add --out site.toml.")


def _say_clock(hours: int) -> None:
    """How often the traffic repeats, if it changes at all."""
    if hours > 1:
        lap = "week, with each day's own traffic" if hours > 24 else "day, the same on all seven"
        say(f"clock          a {lap}")


def _print_columns(found: dict[str, Any]) -> None:
    def holds(column: dict[str, Any]) -> str:
        if not column["values"]:
            return ", ".join([*column["examples"], "..."])
        return ", ".join(f"{text or 'empty'} ({rows:,})" for text, rows in column["values"].items())

    families = found["interval_columns"]
    intervals = {title for titles in families for title in titles}
    rows = [(one["name"], holds(one)) for one in found["columns"] if one["name"] not in intervals]
    rows += [(f"{one[0]} to {one[-1]}", f"{len(one)} intervals of the day") for one in families]
    print_table(("column", f"values (in how many of the {found['rows']:,} rows)"), rows)
    say()
    for line in found["notes"]:
        say(line)
    terms = "share=0.05,quality=0.5,cost=1"
    if families:
        say(f'To use all the intervals, add --type "NAME:column=*,{terms}".')
        return
    say(f'For a column of counts, add --type "NAME:column=COLUMN,{terms}".')
    say(f'If each row is one vehicle, add --type "NAME:class=VALUE+VALUE,{terms}".')


def _fit_each(
    path: Path,
    each: str,
    reading: ReadingOptions,
    settings: FitSettings,
    notes: list[str],
    out: Path | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    if out and out.suffix.lower() != ".json":
        raise InputError(f"--out: the name of a file of sites must end in .json, not {out.name}")
    refuse_to_replace([out] if out else [], overwrite)
    with open_table(path, reading.sheet, reading.encoding) as table:
        file = TrafficFile(table, settings.types, reading, each)
        sites = len(file.names_given)
        with progress_bar("fitting sites", after=_PATIENCE) as show:
            fitted = fit_network(file, settings, path.name, lambda done: show(done, sites))
    fitted.understood["notes"] += [*notes, *filter(None, [fitted.network.coordinates_note()])]
    if out:
        save_network(out, fitted.network, fitted.not_fitted, overwrite=True)
    if as_json:
        network = fitted.network
        print_json(
            {
                "understood": fitted.understood,
                "sites": len(network),
                "states": network.arrivals.shape[1],
                "columns": list(network.columns.columns),
                "not_fitted": fitted.not_fitted,
                "site_notes": fitted.site_notes,
                "out": out,
            }
        )
    else:
        _say_fitted(fitted, settings.slot, out)


def _say_fitted(fitted: FittedNetwork, slot: float, out: Path | None) -> None:
    network = fitted.network
    say_understood(fitted.understood)
    for text, names in islice(fitted.site_notes.items(), _MOST_LINES):
        say(f"note           At {listed(names, 5)}: {text}")
    for name, reason in islice(fitted.not_fitted.items(), _MOST_LINES):
        say(f"not fitted     {name}: {reason}")
    if max(len(fitted.site_notes), len(fitted.not_fitted)) > _MOST_LINES:
        say("               There are more, which --json lists.")
    say(f"sites          {len(network):,} fitted of {len(network) + len(fitted.not_fitted):,}")
    say(f"columns kept   {listed(list(network.columns.columns), 40)}")
    say(f"traffic states {network.arrivals.shape[1]}, with slots of {duration_text(slot)}")
    _say_clock(network.hourly_arrivals.shape[1])
    say()
    spreads = np.quantile(fitted.rates * HOUR, [0, 0.5, 1], axis=0).T
    rows = [
        (name, *(f"{rate:,.1f}" for rate in spread))
        for name, spread in zip(network.types, spreads, strict=True)
    ]
    print_table(("type", "vehicles an hour: quietest site", "median", "busiest"), rows)
    say()
    if out:
        say(f"For a plan: hdmap-gym plan {shlex.quote(str(out))} --budget AMOUNT/month")
    else:
        say("To save the sites for `plan`, add --out sites.json.")
