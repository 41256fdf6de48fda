"""`hdmap-gym train`, and what it prints of its runs."""

import math
import shlex
import sys
from collections.abc import Collection, Mapping
from contextlib import redirect_stdout, suppress
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Annotated, Any

import typer

from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.escaping import slug
from hdmap_gym.base.labels import percent
from hdmap_gym.cli import learner_options as options
from hdmap_gym.cli.console import INTERRUPTED, note, print_json, print_table, progress_bar, say
from hdmap_gym.cli.options import JsonOption, LossOption, OverwriteOption, option
from hdmap_gym.kinds import listings_of, load
from hdmap_gym.scoring.kind import EnvSettings
from hdmap_gym.scoring.score import Score
from hdmap_gym.study.agent_code import forget_code
from hdmap_gym.study.algorithms import comparison_score, learner_for
from hdmap_gym.study.arms import plan_runs
from hdmap_gym.study.config import DEFAULT_STEPS
from hdmap_gym.study.report.panel_plots import save_run_plot
from hdmap_gym.study.report.tables import figure_text
from hdmap_gym.study.results import MAX_SEED, Run, RunResult, RunSpec
from hdmap_gym.study.run import seed_globals
from hdmap_gym.study.run_folder import BOARD, PLOT, execute_into, refuse_used_folder
from hdmap_gym.study.settings import parse_settings


def train(
    algo: options.Algos = None,
    problem: Annotated[
        str, option("NAME", "A name from `hdmap-gym scenarios`, or a problem's or a city's file.")
    ] = "default",
    steps: Annotated[
        int, option("N", "How many env steps each learner may take, or a log's length.")
    ] = DEFAULT_STEPS,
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
    guard: options.Guard = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Train learners, and score them against the optimal policy.

    Each trains once, on one problem; `benchmark` does many seeds. Ctrl-C keeps what was learned.

    \b
    Example:
      hdmap-gym train --algo dqn --problem lh --steps 200000 --set gamma=0.99
    """
    loaded = load(problem, loss=loss)
    name, chosen = loaded.name, loaded.problem
    env = options.env_settings(
        EnvSettings(), reward, observation, max_age, max_episode_steps, action
    )
    seed = whole_number("seed", seed, 0, MAX_SEED)
    # A user's module may draw random numbers and print as it loads.
    for one in algo or ():
        seed_globals(one.strip(), seed)
    with redirect_stdout(sys.stderr):
        specs = plan_runs(
            algo or listings_of(chosen)[0].algos,
            {name: chosen},
            [seed],
            steps,
            preset or "tuned",
            parse_settings(settings),
            env,
            guard=bool(guard),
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
        run, kept_in = _execute(spec, folder, overwrite)
        last = run.result
        if last.gap is not None:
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


def _execute(spec: RunSpec, folder: Path, overwrite: bool) -> tuple[Run, Path | None]:
    with progress_bar(spec.label or spec.algo) as show, redirect_stdout(sys.stderr):
        show(0, spec.steps)
        run, kept_in = execute_into(
            spec, folder, overwrite, lambda done: show(done, spec.steps), save_run_plot
        )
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


def print_runs(runs: dict[Path, Run]) -> None:
    first = next(iter(runs.values())).result
    say(f"Problem {first.problem_name}, seed {first.seed}, {first.env.reward} reward")
    (_print_gaps if first.kind.listing.measure.is_gap else _print_figures)(runs, first)
    for folder, run in runs.items():
        _print_details(folder, run.result)


def _print_figures(runs: dict[Path, Run], first: RunResult) -> None:
    """For a problem whose runs are ranked by something other than one policy's gap."""
    measure, for_scale = first.kind.listing.measure, _for_scale(runs, first)
    for line in [*first.kind.about(), ""]:
        say(line)
    entries: list[tuple[str, Any, Mapping[str, float]]] = [
        *((result.label or result.algo, result, result.figures) for result, _ in runs.values()),
        *((name, score, measure.figures_of(score)) for name, (_, score) in for_scale.items()),
    ]
    rows = [
        [algo, _gap_text(score), *(figure_text(one, figures[key]) for key, one in measure.beside)]
        for algo, score, figures in entries
    ]
    print_table(["algorithm", measure.name, *(figure.label for _, figure in measure.beside)], rows)
    say()
    say(measure.about)
    _name_untrained(for_scale)


def _print_gaps(runs: dict[Path, Run], first: RunResult) -> None:
    kind = first.kind
    best = kind.best()
    say(f"The {best.against} is from {kind.reference().note}.")
    entries: list[tuple[str, Any, Any, int | None]] = [
        (result.label or result.algo, result, policy, result.guard_from)
        for result, policy in runs.values()
    ]
    for_scale = _for_scale(runs, first)
    entries += [(name, score, policy, None) for name, (policy, score) in for_scale.items()]

    def rows(cells: list[str], policy: Any, guard_from: int | None = None) -> list[list[str]]:
        words = ([] if policy is None else kind.in_words(policy)) or [""]
        if guard_from is not None:
            words.append(f"(from age {guard_from} on, that is the guard's choice)")
        return [[*cells, words[0]], *([*[""] * len(cells), line] for line in words[1:])]

    optimal = best.against == "optimum"
    cells = ["optimal" if optimal else "lower bound", f"{best.cost:.6g}", percent(0)]
    table = rows([*cells, percent(1 if optimal else None)], best.policy)
    for name, score, policy, guard_from in entries:
        cells = [name, f"{score.average_cost:.6g}", _gap_text(score), percent(score.agreement)]
        table += rows(cells, policy, guard_from)
    say()
    header = ["policy", "average cost", "gap", "agreement", "whom it recruits, by the map's age"]
    columns = len(header) if any(row[-1] for row in table) else len(header) - 1
    print_table(header[:columns], [row[:columns] for row in table])
    say()
    exact = all(score.exact for _, score, _, _ in entries)
    how = "computed exactly" if exact else "exact unless marked; +- is one standard error"
    say(f"The gap is how far the long-run cost lies above the {best.against}, {how}.")
    if optimal:
        say("Agreement is the share of the optimal policy's time in which a policy acts optimally.")
    else:
        say("No policy need reach the bound, so the gap to the optimum may be smaller.")
    _name_untrained(for_scale)


def _for_scale(runs: dict[Path, Run], first: RunResult) -> dict[str, tuple[Any, Score]]:
    """The policy and the score of each usual comparison that is not among the runs."""
    found = {}
    for name in first.kind.for_scale():
        if name not in (run.result.algo for run in runs.values()):
            with suppress(InputError):
                found[name] = comparison_score(first.kind, first.env, name)
    return found


def _name_untrained(names: Collection[str]) -> None:
    if names:
        say(f"Shown for scale, and not trained: {', '.join(names)}.")


def _gap_text(score: Any) -> str:
    if score.exact:
        return percent(score.gap)
    known = score.std_error is not None and math.isfinite(score.gap + score.std_error)
    return f"{percent(score.gap)}{f' +- {percent(score.std_error)}' * known} (estimated)"


def _print_details(folder: Path, result: RunResult) -> None:
    say()
    measure = result.kind.listing.measure
    steps = result.steps if "training" in measure.left_out else result.steps_taken
    say(f"{result.label or result.algo}: {steps:,} {measure.budget} in {result.seconds:.1f} s")
    if result.unranked:
        say(f"  Unranked: it {result.unranked}.")
    if result.guard_from is not None:
        say(f"  It met ages up to {result.oldest_age}. At older ones a guard recruits everybody.")
        say(f"  Without the guard, its gap is {percent(result.unguarded_gap)}.")
    elif result.stall_probability and result.oldest_age and result.kind.has_guard:
        say(f"  It met ages up to {result.oldest_age}, and is scored at older ones too.")
    if result.explanation:
        say(f"  {result.explanation}")
    if result.sampled_gap is not None:
        sampled = f"{result.sampled_cost:.6g}, a gap of {percent(result.sampled_gap)}"
        say(f"  If it draws its actions at random as in training, it costs {sampled}.")
    if result.curve and (last := result.curve[-1]).critic_error is not None:
        bias = "" if last.critic_bias is None else f", with a bias of {last.critic_bias:+.3g}"
        say(f"  Its action values are off by {last.critic_error:.3g} in units of reward{bias}.")
    say(f"  Plot: {folder / PLOT}")
    if (folder / BOARD).exists():
        say(f"  Logs: tensorboard --logdir {shlex.quote(str(folder / BOARD))}")
