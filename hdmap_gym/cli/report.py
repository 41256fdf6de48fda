"""`hdmap-gym report`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from hdmap_gym.cli.console import note, print_json, print_table, say
from hdmap_gym.cli.options import JsonOption, OverwriteOption, option
from hdmap_gym.study.loading import load_runs
from hdmap_gym.study.ranking import League, leagues_of
from hdmap_gym.study.report import tables

_MOST_CAUTIONS = 10


def report(
    folders: Annotated[
        list[Path],
        typer.Argument(metavar="DIR", help="What `benchmark`, `train` or a Recorder wrote."),
    ],
    out: Annotated[
        Path | None, option("DIR", "The report's folder.  [default: report in the first DIR]")
    ] = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Turn finished runs into a web page, tables and figures.

    The page works offline. The tables are CSV, Markdown and LaTeX, and the figures PDF.

    \b
    Example:
      hdmap-gym report runs/study runs/mine --out runs/report
    """
    # Imported here since `benchmark`, which prints leagues too, needs no plots.
    from hdmap_gym.study.report.page import PAGE, write_report

    runs, warnings = load_runs(folders)
    leagues = leagues_of(runs)
    out = out or folders[0] / "report"
    files = write_report(leagues, warnings, out, overwrite)
    for warning in warnings:
        note(f"warning: {warning}")
    if as_json:
        fields = [tables.league_fields(league) for league in leagues]
        print_json({"page": out / PAGE, "files": files, "warnings": warnings, "leagues": fields})
    else:
        print_leagues(leagues)
        say(f"Page: {out / PAGE}")


def print_leagues(leagues: Sequence[League]) -> None:
    for league in leagues:
        say(tables.league_title(league))
        say()
        print_table(*tables.ranking_table(league.ranking, league.measure))
        if len(league.runs) > 1:
            say()
            print_table(*tables.gap_table(league))
        say()
        for line in tables.how_scored(league):
            say(line)
        cautions = tables.cautions(league)
        for caution in cautions[:_MOST_CAUTIONS]:
            say(caution)
        if len(cautions) > _MOST_CAUTIONS:
            say(f"and {len(cautions) - _MOST_CAUTIONS} more, which the report lists")
