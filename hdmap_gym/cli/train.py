"""`hdmap-gym train`."""

import sys
from contextlib import redirect_stdout
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.escaping import slug
from hdmap_gym.benchmark.agent_code import forget_code
from hdmap_gym.benchmark.algorithms import learner_for
from hdmap_gym.benchmark.arms import plan_runs
from hdmap_gym.benchmark.results import MAX_SEED, Run, RunResult, RunSpec
from hdmap_gym.benchmark.run_folder import PLOT, execute_into, refuse_used_folder
from hdmap_gym.benchmark.seeding import seeded
from hdmap_gym.benchmark.setting_text import parse_settings
from hdmap_gym.cli import learner_options as options
from hdmap_gym.cli.console import INTERRUPTED, note, print_json
from hdmap_gym.cli.options import (
    JsonOption,
    LossOption,
    OverwriteOption,
    option,
)
from hdmap_gym.cli.progress import progress_bar
from hdmap_gym.cli.train_summary import print_runs
from hdmap_gym.reporting.run_plots import save_run_plot
from hdmap_gym.scoring.kinds.env_settings import EnvSettings
from hdmap_gym.scoring.kinds.registry import read_problem


def train(
    algo: options.Algos = None,
    problem: Annotated[
        str, option("NAME", "A name from `hdmap-gym scenarios`, or a problem's or a city's file.")
    ] = "default",
    steps: Annotated[int, option("N", "How many env steps each learner may take.")] = 500_000,
    seed: Annotated[int, option("N", "The same seed gives the same result.")] = 0,
    out: Annotated[
        Path | None,
        option(
            "DIR",
            "The run's folder. Several algorithms each get one inside it.  "
            "[default: a new one under runs/]",
        ),
    ] = None,
    preset: options.Preset = None,
    settings: options.Settings = None,
    reward: options.Reward = None,
    observation: options.Observation = None,
    max_age: options.MaxAge = None,
    max_episode_steps: options.EpisodeSteps = None,
    action: options.Action = None,
    loss: LossOption = None,
    label: options.Labels = None,
    no_guard: options.NoGuard = False,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Train learners, and score them against the optimal policy.

    Each trains once, on one problem; `benchmark` does many seeds. Ctrl-C keeps what was learned.

    \b
    Example:
      hdmap-gym train --algo dqn --problem lh --steps 200000 --set gamma=0.99
    """
    name, chosen = read_problem(problem, loss)
    env = options.env_settings(
        EnvSettings(), reward, observation, max_age, max_episode_steps, action
    )
    seed = whole_number("seed", seed, 0, MAX_SEED)
    # A user's module may draw random numbers and print as it loads.
    with seeded(seed), redirect_stdout(sys.stderr):
        specs = plan_runs(
            algo or ["dqn", "ppo"],
            {name: chosen},
            [seed],
            steps,
            preset or "tuned",
            parse_settings(settings),
            env,
            guard=not no_guard,
            labels=label or (),
        )
    out = out or _new_folder(name)
    folders = [out / slug(spec.label or spec.algo) if len(specs) > 1 else out for spec in specs]
    if len(set(folders)) < len(folders):
        raise InputError("label: each algorithm needs its own")
    for folder in folders:
        refuse_used_folder(folder, overwrite)

    runs: dict[Path, Run] = {}
    refusals = []
    for spec, folder in zip(specs, folders, strict=True):
        if len(specs) > 1:
            forget_code(spec.algo)  # so that no run sees what another did to its module
        run, kept_in = _execute(spec, folder)
        last = run.result
        if last.gap is not None:
            save_run_plot(run, folder / PLOT)
            runs[folder] = run
        elif kept_in:
            note(f"The files that {last.algo} saved are in {kept_in}.")
        if last.unranked:
            note(f"warning: no report will rank this run, as {last.algo} {last.unranked}.")
        if last.status == "not applicable":
            refusals.append(f"{last.algo} is not applicable to {name}: {last.error}")
        elif not last.finished:
            break

    if len(refusals) == len(specs):
        raise InputError("; ".join(refusals))
    for refusal in refusals:
        note(refusal)
    if runs and as_json:
        results = [run.result.to_dict() for run in runs.values()]
        print_json(results[0] if len(specs) == 1 else {"runs": results})
    elif runs:
        print_runs(runs)
    _exit_as(last)


def _execute(spec: RunSpec, folder: Path) -> tuple[Run, Path | None]:
    with progress_bar(spec.label or spec.algo) as show, redirect_stdout(sys.stderr):
        show(0, spec.steps)
        run, kept_in = execute_into(spec, folder, lambda done: show(done, spec.steps))
        show(spec.steps if run.result.finished else run.result.steps_taken, spec.steps)
    return run, kept_in


def _exit_as(last: RunResult) -> None:
    if last.status == "interrupted":
        kept = "Nothing had been recorded yet" if last.gap is None else "What was learned is saved"
        note(f"Interrupted after {last.steps_taken:,} steps. {kept}.")
        raise typer.Exit(INTERRUPTED)
    if last.status == "failed":
        cause, _, message = (last.error or "").partition(": ")
        ours = learner_for(last.algo, last.preset, last.kind, last.env).names is not None
        if ours and cause == InputError.__name__:  # a bad setting, and no bug
            raise InputError(f"{last.algo}: {message}")
        for line in (last.traceback or "").splitlines():
            note(line)
        raise typer.Exit(1)


def _new_folder(problem_name: str) -> Path:
    stem = f"runs/{slug(problem_name)}-{datetime.now():%Y%m%d-%H%M%S}"
    names = (Path(f"{stem}-{number}" if number else stem) for number in count())
    return next(name for name in names if not name.exists())
