"""`hdmap-gym train`."""

import shlex
import sys
from contextlib import redirect_stdout, suppress
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Annotated, Any

import typer

from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.escaping import slug
from hdmap_gym.benchmark.agent_code import forget_code
from hdmap_gym.benchmark.arms import plan_runs
from hdmap_gym.benchmark.results import MAX_SEED, Run, RunResult
from hdmap_gym.benchmark.run_folder import BOARD, PLOT, execute_into, refuse_used_folder
from hdmap_gym.benchmark.seeding import seeded
from hdmap_gym.benchmark.setting_text import parse_settings
from hdmap_gym.benchmark.yardsticks import comparison_score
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
from hdmap_gym.core.labels import percent
from hdmap_gym.learners.task import EnvSettings
from hdmap_gym.reporting.run_plots import save_run_plot
from hdmap_gym.scoring.kinds.registry import read_problem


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
    action: options.Action = None,
    loss: options.Loss = None,
    label: options.Labels = None,
    no_guard: options.NoGuard = False,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Train learners, and score them against the optimum. Ctrl-C keeps what was learned.

    \b
    Example:
      hdmap-gym train --algo dqn --problem lh --steps 200000 --set gamma=0.99
    """
    name, chosen = read_problem(problem, loss)
    env = options.env_settings(
        EnvSettings(), reward, observation, max_age, max_episode_steps, action
    )
    seed = whole_number("seed", seed, 0, MAX_SEED)
    with (
        seeded(seed),
        redirect_stdout(sys.stderr),
    ):  # a user's module may draw and print as it loads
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
        with progress_bar(spec.label or spec.algo, steps) as show, redirect_stdout(sys.stderr):
            run, kept_in = execute_into(spec, folder, show)
            last = run.result
            show(steps if last.status == "done" else last.steps_taken)
        if last.gap is not None:
            save_run_plot(run, folder / PLOT)
            runs[folder] = run
        elif kept_in:
            note(f"The files that {last.algo} saved are in {kept_in}.")
        if last.unranked:
            note(f"warning: no report will rank this run, as {last.algo} {last.unranked}.")
        if last.status == "not applicable":
            refusals.append(f"{last.algo} is not applicable to {name}: {last.error}")
        elif last.status != "done":
            break

    if len(refusals) == len(specs):
        raise InputError("; ".join(refusals))
    for refusal in refusals:
        note(refusal)
    if runs and as_json:
        results = [run.result.to_dict() for run in runs.values()]
        print_json(results[0] if len(specs) == 1 else {"runs": results})
    elif runs:
        _print_runs(runs)
    _exit_as(last)


def _exit_as(last: RunResult) -> None:
    if last.status == "interrupted":
        kept = "Nothing had been recorded yet" if last.gap is None else "What was learned is saved"
        note(f"Interrupted after {last.steps_taken:,} steps. {kept}.")
        raise typer.Exit(INTERRUPTED)
    if last.status == "failed":
        cause, _, message = (last.error or "").partition(": ")
        if cause == InputError.__name__ and (":" not in last.algo or not last.steps_taken):
            raise InputError(f"{last.algo}: {message}")
        for line in (last.traceback or "").splitlines():
            note(line)
        raise typer.Exit(1)


def _print_runs(runs: dict[Path, Run]) -> None:
    first = next(iter(runs.values())).result
    kind = first.kind
    best = kind.best()
    say(f"{first.problem_name}, seed {first.seed}, {first.env.reward} reward")
    say(f"The {best.against} is from {kind.reference().note}.")
    entries: list[tuple[str, Any, Any, int | None]] = [
        (result.label or result.algo, result, policy, result.guard_from)
        for result, policy in runs.values()
    ]
    for name in kind.for_scale():
        if name not in (run.result.algo for run in runs.values()):
            with suppress(InputError):
                policy, score = comparison_score(kind, first.env, name)
                entries.append((name, score, policy, None))

    def rows(cells: list[str], policy: Any, guard_from: int | None = None) -> list[list[str]]:
        words = ([] if policy is None else kind.in_words(policy, guard_from)) or [""]
        return [[*cells, words[0]], *([*[""] * len(cells), line] for line in words[1:])]

    optimal = best.against == "optimum"
    cells = ["optimal" if optimal else "lower bound", f"{best.cost:.6g}", percent(0)]
    table = rows([*cells, percent(1 if optimal else None)], best.policy)
    for name, score, policy, guard_from in entries:
        gap = percent(score.gap)
        if not score.exact:
            gap += f" +- {percent(score.std_error)} (estimated)"
        cells = [name, f"{score.average_cost:.6g}", gap, percent(score.agreement)]
        table += rows(cells, policy, guard_from)
    say()
    header = ["policy", "average cost", "gap", "agreement", "whom it recruits"]
    columns = len(header) if any(row[-1] for row in table) else len(header) - 1
    print_table(header[:columns], [row[:columns] for row in table])
    say()
    exact = all(score.exact for _, score, _, _ in entries)
    how = "computed exactly" if exact else "exact unless marked; +- is one standard error"
    say(f"The gap is the long-run cost above the {best.against}, {how}.")
    if optimal:
        say("Agreement is the share of the optimal policy's time in which a policy acts as well.")
    else:
        say("No policy need reach the bound, so the gap to the optimum may be smaller.")
    for folder, run in runs.items():
        _print_details(folder, run.result)


def _print_details(folder: Path, result: RunResult) -> None:
    say()
    say(f"{result.label or result.algo}: {result.steps_taken:,} steps in {result.seconds:.0f} s")
    if result.unranked:
        say(f"  Unranked: it {result.unranked}.")
    if result.guard_from is not None:
        say(f"  It met ages up to {result.oldest_age}. At older ones a guard recruits everybody.")
        say(f"  Unguarded, its gap is {percent(result.unguarded_gap)}.")
    if result.explanation:
        say(f"  {result.explanation}")
    if result.sampled_gap is not None:
        sampled = f"{result.sampled_cost:.6g}, a gap of {percent(result.sampled_gap)}"
        say(f"  Its sampled policy costs {sampled}.")
    say(f"  Plot: {folder / PLOT}")
    if (folder / BOARD).exists():
        say(f"  Logs: tensorboard --logdir {shlex.quote(str(folder / BOARD))}")


def _new_folder(problem_name: str) -> Path:
    stem = f"runs/{slug(problem_name)}-{datetime.now():%Y%m%d-%H%M%S}"
    names = (Path(f"{stem}-{number}" if number else stem) for number in count())
    return next(name for name in names if not name.exists())
