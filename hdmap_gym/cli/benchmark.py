"""`hdmap-gym benchmark`."""

import shlex
import sys
from collections.abc import Callable
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.durations import parse_duration
from hdmap_gym.benchmark.leagues import leagues_of
from hdmap_gym.benchmark.setting_text import parse_settings, parse_vary
from hdmap_gym.benchmark.study import run_study
from hdmap_gym.benchmark.study_config import StudyConfig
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
            help="A scenario, a city, a file, or the suite standard-v0, standard-v1 or cities-v0. "
            "May be repeated.  [default: standard-v0]"
        ),
    ] = None,
    seeds: Annotated[int | None, typer.Option(help="How many, from 0.  [default: 10]")] = None,
    steps: Annotated[
        int | None, typer.Option(help="Env steps a run.  [default: the suite's, or 500000]")
    ] = None,
    out: Annotated[Path, typer.Option(help="The benchmark's folder.")] = Path("runs/benchmark"),
    jobs: Annotated[
        int | None, typer.Option(help="Local processes.  [default: one a core]")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")
    ] = None,
    preset: options.Preset = None,
    settings: options.Settings = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=A,B,C", help="One arm for each value of a setting. Repeat it for a grid."
        ),
    ] = None,
    label: options.Labels = None,
    loss: options.Loss = None,
    no_guard: options.NoGuard = False,
    timeout: Annotated[
        str | None,
        typer.Option(metavar="SECONDS", help="Fail a run that takes longer, such as 600 or 2h."),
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
    """Run algorithms x problems x seeds. A folder's finished runs are reused.

    So the same command finishes a study, and a larger one grows it. What is not given is taken
    from the study that is there. The exit code is 1 if a run failed.

    \b
    Example:
      hdmap-gym benchmark --algo dqn --algo my_module:my_agent --problem lh \\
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
    )
    flags["settings"] = base.settings | parse_settings(settings)
    flags["vary"] = base.vary | parse_vary(vary)
    flags["guard"] = False if no_guard else base.guard
    flags["env"] = options.env_settings(
        base.env, reward, observation, max_age, max_episode_steps, action
    )
    config = StudyConfig.model_validate(dict(base) | flags)
    jobs = usable_cores() if jobs is None else whole_number("jobs", jobs, 1, 1024)

    with ExitStack() as stack:
        stack.enter_context(redirect_stdout(sys.stderr))  # a user's module may print as it loads
        bars: list[Callable[[int], None]] = []

        def show(done: int, total: int) -> None:
            if not bars:  # only now, so that a refusal stays one line
                bars.append(stack.enter_context(progress_bar("runs", total)))
            bars[0](done)

        try:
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
            stack.close()
            note("Interrupted. The same command finishes the missing runs.")
            raise typer.Exit(INTERRUPTED) from None

    leagues = leagues_of(runs)
    if as_json:
        counts = {"runs": len(runs), "reused": reused, "failed": failed}
        print_json({"out": out, **counts, **league_fields(leagues[0])})
    else:
        print_leagues(leagues)
        say(f"Reused {reused} of {asked} runs, and ran {asked - reused}.")
        say(f"For the page, tables and figures: hdmap-gym report {shlex.quote(str(out))}")
    if failed:
        note(f"{failed} of {asked} runs failed. The same command tries them again.")
        raise typer.Exit(1)
