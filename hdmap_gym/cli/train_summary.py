"""What `hdmap-gym train` prints of its runs."""

import shlex
from contextlib import suppress
from pathlib import Path
from typing import Any

from hdmap_gym.base.errors import InputError
from hdmap_gym.benchmark.results import Run, RunResult
from hdmap_gym.benchmark.run_folder import BOARD, PLOT
from hdmap_gym.benchmark.yardsticks import comparison_score
from hdmap_gym.cli.console import print_table, say
from hdmap_gym.core.labels import percent


def print_runs(runs: dict[Path, Run]) -> None:
    first = next(iter(runs.values())).result
    kind = first.kind
    best = kind.best()
    say(f"Problem {first.problem_name}, seed {first.seed}, {first.env.reward} reward")
    say(f"The {best.against} is from {kind.reference().note}.")
    entries: list[tuple[str, Any, Any, int | None]] = [
        (result.label or result.algo, result, policy, result.guard_from)
        for result, policy in runs.values()
    ]
    for_scale = []
    for name in kind.for_scale():
        if name not in (run.result.algo for run in runs.values()):
            with suppress(InputError):
                policy, score = comparison_score(kind, first.env, name)
                entries.append((name, score, policy, None))
                for_scale.append(name)

    def rows(cells: list[str], policy: Any, guard_from: int | None = None) -> list[list[str]]:
        words = ([] if policy is None else kind.in_words(policy, guard_from)) or [""]
        return [[*cells, words[0]], *([*[""] * len(cells), line] for line in words[1:])]

    optimal = best.against == "optimum"
    cells = ["optimal" if optimal else "lower bound", f"{best.cost:.6g}", percent(0)]
    table = rows([*cells, percent(1 if optimal else None)], best.policy)
    for name, score, policy, guard_from in entries:
        gap = percent(score.gap)
        if not score.exact:
            error = f" +- {percent(score.std_error)}" if score.gap < float("inf") else ""
            gap += f"{error} (estimated)"
        cells = [name, f"{score.average_cost:.6g}", gap, percent(score.agreement)]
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
    if for_scale:
        say(f"Shown for scale, and not trained: {', '.join(for_scale)}.")
    for folder, run in runs.items():
        _print_details(folder, run.result)


def _print_details(folder: Path, result: RunResult) -> None:
    say()
    say(f"{result.label or result.algo}: {result.steps_taken:,} steps in {result.seconds:.1f} s")
    if result.unranked:
        say(f"  Unranked: it {result.unranked}.")
    if result.guard_from is not None:
        say(f"  It met ages up to {result.oldest_age}. At older ones a guard recruits everybody.")
        say(f"  Without the guard, its gap is {percent(result.unguarded_gap)}.")
    if result.explanation:
        say(f"  {result.explanation}")
    if result.sampled_gap is not None:
        sampled = f"{result.sampled_cost:.6g}, a gap of {percent(result.sampled_gap)}"
        say(f"  If it draws its actions at random as in training, it costs {sampled}.")
    say(f"  Plot: {folder / PLOT}")
    if (folder / BOARD).exists():
        say(f"  Logs: tensorboard --logdir {shlex.quote(str(folder / BOARD))}")
