"""`hdmap-gym benchmark`."""

import shlex
import sys
from collections.abc import Callable
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from hdmap_gym.base.checks import whole_number
from hdmap_gym.benchmark.leagues import leagues_of
from hdmap_gym.benchmark.study import StudyConfig, run_study
from hdmap_gym.cli import learner_options as options
from hdmap_gym.cli.console import INTERRUPTED, JsonOption, note, print_json, progress_bar, say
from hdmap_gym.cli.report import print_leagues
from hdmap_gym.reporting.standings import league_fields
from hdmap_gym.solvers.batch import usable_cores


def benchmark(
    file: Annotated[
        Path | None, typer.Argument(help="A TOML, YAML or JSON file. Flags override it.")
    ] = None,
    algo: options.Algos = None,
    problem: Annotated[
        list[str] | None,
        typer.Option(
            help="A scenario, a file or a suite. May be repeated.  [default: standard-v0]"
        ),
    ] = None,
    seeds: Annotated[int | None, typer.Option(help="How many, from 0.  [default: 10]")] = None,
    steps: Annotated[int | None, typer.Option(help="Env steps a run.  [default: 500000]")] = None,
    out: Annotated[Path, typer.Option(help="The benchmark's folder.")] = Path("runs/benchmark"),
    jobs: Annotated[
        int | None, typer.Option(help="Local processes.  [default: one a core]")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")
    ] = None,
    preset: options.Preset = None,
    settings: options.Settings = None,
    reward: options.Reward = None,
    observation: options.Observation = None,
    max_age: options.MaxAge = None,
    max_episode_steps: options.EpisodeSteps = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Discard the folder's runs instead of resuming.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Run algorithms x problems x seeds. The same command again finishes what is missing.

    The exit code is 1 if a run failed.

    \b
    Example:
      hdmap-gym benchmark --algo dqn --algo my_module:my_agent --problem lh \\
          --seeds 10 --steps 200000 --jobs 2 --out runs/study
    """
    base = StudyConfig.load(file) if file else StudyConfig()
    flags = options.given(algos=algo, problems=problem, seeds=seeds, steps=steps, preset=preset)
    flags["settings"] = base.settings | options.parse_settings(settings)
    flags["env"] = options.env_settings(base.env, reward, observation, max_age, max_episode_steps)
    with redirect_stdout(sys.stderr):  # a user's module may print as it loads
        specs = StudyConfig.model_validate(dict(base) | flags).specs()
    jobs = usable_cores() if jobs is None else whole_number("jobs", jobs, 1, 1024)

    with ExitStack() as stack:
        bars: list[Callable[[int], None]] = []

        def show(done: int) -> None:
            if not bars:  # only now, so that a refusal stays one line
                bars.append(stack.enter_context(progress_bar("runs", len(specs))))
            bars[0](done)

        try:
            runs = run_study(
                specs, out, jobs=jobs, scheduler=scheduler, overwrite=overwrite, on_progress=show
            )
        except KeyboardInterrupt:
            stack.close()
            note("Interrupted. The same command finishes the missing runs.")
            raise typer.Exit(INTERRUPTED) from None

    leagues = leagues_of(runs)
    failed = sum(run.result.status != "done" for run in runs)
    if as_json:
        print_json({"out": out, "runs": len(runs), "failed": failed, **league_fields(leagues[0])})
    else:
        print_leagues(leagues)
        say(f"For the page, tables and figures: hdmap-gym report {shlex.quote(str(out))}")
    if failed:
        note(f"{failed} of {len(runs)} runs failed. The same command tries them again.")
        raise typer.Exit(1)
