"""`hdmap-gym train`."""

import shlex
import sys
from contextlib import redirect_stdout
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from hdmap_gym.base.errors import InputError
from hdmap_gym.base.escaping import slug
from hdmap_gym.benchmark.learning_curve import reference_for
from hdmap_gym.benchmark.results import Run
from hdmap_gym.benchmark.run import (
    PLOT,
    execute_into,
    named_problem,
    plan_runs,
    refuse_used_folder,
)
from hdmap_gym.cli import learner_options as options
from hdmap_gym.cli.console import (
    INTERRUPTED,
    JsonOption,
    OverwriteOption,
    ProblemOption,
    note,
    print_json,
    print_table,
    progress_bar,
    say,
)
from hdmap_gym.core.labels import percent, rule_lines
from hdmap_gym.learners.task import EnvSettings
from hdmap_gym.reporting.run_plots import save_run_plot
from hdmap_gym.scoring.exact import as_policy, evaluate


def train(
    algo: options.Algos = None,
    problem: ProblemOption = "default",
    steps: Annotated[int, typer.Option(help="The budget of env steps.")] = 500_000,
    seed: Annotated[int, typer.Option(help="One seed gives one result.")] = 0,
    out: Annotated[
        Path | None,
        typer.Option(help="The run's folder; with several algorithms, the folder above theirs."),
    ] = None,
    preset: options.Preset = None,
    settings: options.Settings = None,
    reward: options.Reward = None,
    observation: options.Observation = None,
    max_age: options.MaxAge = None,
    max_episode_steps: options.EpisodeSteps = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Train learners, and score them exactly against the optimum. Ctrl-C keeps what was learned.

    \b
    Example:
      hdmap-gym train --algo dqn --problem lh --steps 200000 --set gamma=0.99
    """
    name, chosen = named_problem(problem)
    env = options.env_settings(EnvSettings(), reward, observation, max_age, max_episode_steps)
    with redirect_stdout(sys.stderr):  # a user's agent may print
        specs = plan_runs(
            algo or ["dqn", "ppo"],
            {name: chosen},
            [seed],
            steps,
            preset or "tuned",
            options.parse_settings(settings),
            env,
        )
    out = out or _new_folder(name)
    folders = [out / slug(spec.algo) if len(specs) > 1 else out for spec in specs]
    for folder in folders:
        refuse_used_folder(folder, overwrite)
    note(f"Reference: {reference_for(chosen)[1].note}.")

    runs: dict[Path, Run] = {}
    for spec, folder in zip(specs, folders, strict=True):
        with progress_bar(spec.algo, steps) as show, redirect_stdout(sys.stderr):
            last = execute_into(spec, folder, show)
            show(steps if last.result.status == "done" else last.result.steps_taken)
        if last.policy is not None:
            save_run_plot(last, folder / PLOT)
            runs[folder] = last
        if last.result.status != "done":
            break

    if runs and as_json:
        results = [run.result.to_dict() for run in runs.values()]
        print_json(results[0] if len(specs) == 1 else {"runs": results})
    elif runs:
        _print_runs(runs)
    if last.result.status == "interrupted":
        kept = "What was learned is saved" if last.policy else "Nothing had been recorded yet"
        note(f"Interrupted after {last.result.steps_taken:,} steps. {kept}.")
        raise typer.Exit(INTERRUPTED)
    if last.result.status == "failed":
        if ":" not in last.result.algo:
            raise InputError(f"{last.result.algo}: {last.result.error}")
        for line in (last.result.traceback or "").splitlines():  # it is the user's own code
            note(line)
        raise typer.Exit(1)


def _print_runs(runs: dict[Path, Run]) -> None:
    first = next(iter(runs.values())).result
    problem = first.problem
    best, reference = reference_for(problem)
    say(f"{first.problem_name}, seed {first.seed}, {first.env.reward} reward")
    say(f"The optimum is from {reference.note}.")
    policies = {"optimal": best.policy, **{run.result.algo: run.policy for run in runs.values()}}
    rows = []
    for name, policy in (policies | {"single-threshold": None}).items():
        policy = policy or as_policy(name, problem)
        score = evaluate(problem, policy)
        rule = rule_lines(policy.switches, problem.names) if policy.is_deterministic else ["random"]
        figures = f"{score.average_cost:.6g}", percent(score.gap), percent(score.agreement)
        rows += [(name, *figures, rule[0]), *(("", "", "", "", line) for line in rule[1:])]
    say()
    print_table(("policy", "average cost", "gap", "agreement", "rule"), rows)
    for folder, (result, _) in runs.items():
        say()
        say(f"{result.algo}: {result.steps_taken:,} steps in {result.seconds:.0f} s")
        if result.oldest_age is not None:
            guard = f"It met ages up to {result.oldest_age}; after that its rule recruits everybody"
            say(f"  {guard}. Unguarded, its gap is {percent(result.unguarded_gap)}.")
        if result.sampled_gap is not None:
            sampled = f"{result.sampled_cost:.6g}, a gap of {percent(result.sampled_gap)}"
            say(f"  Its sampled policy costs {sampled}.")
        say(f"  Plot: {folder / PLOT}")
        if (folder / "tensorboard").exists():
            say(f"  Logs: tensorboard --logdir {shlex.quote(str(folder / 'tensorboard'))}")


def _new_folder(problem_name: str) -> Path:
    stem = f"runs/{slug(problem_name)}-{datetime.now():%Y%m%d-%H%M%S}"
    names = (Path(f"{stem}-{number}" if number else stem) for number in count())
    return next(name for name in names if not name.exists())
