"""`hdmap-gym benchmark`."""

import shlex
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.units import parse_duration
from hdmap_gym.cli import learner_options as options
from hdmap_gym.cli.console import INTERRUPTED, note, print_json, progress_bar, say
from hdmap_gym.cli.options import JsonOption, LossOption, option
from hdmap_gym.cli.report import print_leagues
from hdmap_gym.kinds.site.solvers.batch import usable_cores
from hdmap_gym.study.config import SUITES, StudyConfig
from hdmap_gym.study.ranking import leagues_of
from hdmap_gym.study.report.tables import league_fields
from hdmap_gym.study.settings import parse_settings, parse_vary
from hdmap_gym.study.study import run_study


def benchmark(
    file: Annotated[
        Path | None,
        typer.Argument(help="The study's settings as TOML, YAML or JSON. Flags override them."),
    ] = None,
    algo: options.Algos = None,
    problem: Annotated[
        list[str] | None,
        option(
            "NAME",
            "A name from `hdmap-gym scenarios`, a problem's file, or a suite of problems: "
            f"{', '.join(SUITES)}. May be repeated.  [default: standard-v1]",
        ),
    ] = None,
    seeds: Annotated[
        int | None, option("N", "How many seeds, counted from 0.  [default: 10]")
    ] = None,
    steps: Annotated[
        int | None, option("N", "Env steps for each run.  [default: the suite's, or 500000]")
    ] = None,
    out: Annotated[Path, option("DIR", "The study's folder.")] = Path("runs/benchmark"),
    jobs: Annotated[
        int | None, option("N", "How many runs go at once.  [default: one for each core]")
    ] = None,
    scheduler: Annotated[
        str | None, option("ADDRESS", "Run on this Dask cluster, and not on this machine.")
    ] = None,
    preset: options.Preset = None,
    settings: options.Settings = None,
    vary: Annotated[
        list[str] | None,
        option("NAME=A,B,C", "Try and rank each of these values of a setting. Repeat for a grid."),
    ] = None,
    label: options.Labels = None,
    loss: LossOption = None,
    guard: options.Guard = None,
    timeout: Annotated[
        str | None,
        option(
            "LENGTH",
            "Fail a run that takes longer, such as 600 (seconds) or 2h. It also limits the "
            "wait for a cluster's workers.",
        ),
    ] = None,
    keep_models: Annotated[
        bool,
        typer.Option("--keep-models", help="Keep the networks and other files that runs save."),
    ] = False,
    action: options.Action = None,
    reward: options.Reward = None,
    observation: options.Observation = None,
    max_age: options.MaxAge = None,
    max_episode_steps: options.EpisodeSteps = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Discard the folder's runs instead of resuming.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Rank algorithms over several problems and seeds.

    The runs are kept in a folder, which is called a study. Finished runs are reused, so the same
    command finishes an interrupted study, and a larger one grows it. Whatever you leave out is
    taken from the study that is there. The exit code is 1 if a run failed.

    \b
    Example:
      hdmap-gym benchmark --algo dqn --algo my_module:learn --problem lh \\
          --seeds 10 --steps 200000 --jobs 2 --out runs/study
    """
    base = StudyConfig.load(file) if file else StudyConfig()
    flags = options.given(
        algos=algo,
        problems=problem,
        seeds=seeds,
        steps=steps,
        preset=preset,
        label=label,
        loss=loss,
        guard=guard,
    )
    flags["settings"] = base.settings | parse_settings(settings)
    flags["vary"] = base.vary | parse_vary(vary)
    flags["env"] = options.env_settings(
        base.env, reward, observation, max_age, max_episode_steps, action
    )
    config = StudyConfig.model_validate(dict(base) | flags)
    jobs = usable_cores() if jobs is None else whole_number("jobs", jobs, 1, 1024)

    again = "The same command does the runs that are missing or failed."
    if overwrite:
        again = "Without --overwrite, the command goes on with the study that is in the folder."
    try:
        # A user's module may print as it loads.
        with redirect_stdout(sys.stderr), progress_bar("runs") as show:
            runs, asked, reused, failed = run_study(
                config,
                out,
                jobs=jobs,
                scheduler=scheduler,
                overwrite=overwrite,
                timeout=None if timeout is None else parse_duration("--timeout", timeout),
                keep_models=keep_models,
                on_note=note,
                on_progress=show,
            )
    except KeyboardInterrupt:
        note(f"Interrupted. {again}")
        raise typer.Exit(INTERRUPTED) from None

    leagues = leagues_of(runs)
    if as_json:
        counts = {"runs": len(runs), "reused": reused, "failed": failed}
        first, *others = map(league_fields, leagues)
        print_json({"out": out, **counts, **first, **({"other_leagues": others} if others else {})})
    else:
        print_leagues(leagues)
        say(f"Reused {reused} of {asked} runs, and ran {asked - reused}.")
        say(f"For the page, tables and figures: hdmap-gym report {shlex.quote(str(out))}")
    if failed:
        note(f"{failed} of {asked} runs failed. {again}")
        raise typer.Exit(1)
